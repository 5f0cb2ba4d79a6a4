"""
How do I choose a test and keep the guarantee?
==============================================

Choose on one half of the rows, by the error in the worst environment, and test on the other.
Choosing and testing on the same rows would void the guarantee.
"""

import warnings

import pandas as pd
from skicp import NonlinearICP
from skicp.datasets import make_scenario
from skicp.exceptions import ModelRejectedWarning
from skicp.metrics import make_worst_environment_scorer
from skicp.plotting import SetPValueDisplay
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, train_test_split

data = make_scenario("heteroscedastic", 3000, random_state=0)
X = pd.DataFrame(data.data, columns=["a", "b"]).assign(site=data.environment)
X_choose, X_test, y_choose, y_test = train_test_split(
    X, data.target, test_size=0.5, stratify=X.site, random_state=0
)

icp = NonlinearICP(environment="site", random_state=0)
grid = {"test": ["residual_covariance", "kernel"], "regressor__n_knots": [4, 20]}
scorer = make_worst_environment_scorer(environment="site")
search = GridSearchCV(icp, grid, scoring=scorer, cv=3, refit=False)
with warnings.catch_warnings():
    # A setting that rejects every set still predicts, from the closest one.
    warnings.simplefilter("ignore", ModelRejectedWarning)
    search.fit(X_choose, y_choose)
pd.DataFrame(search.cv_results_["params"]).assign(
    score=search.cv_results_["mean_test_score"]
)

# %%
# The score measures prediction, not a test's level, so list only tests that suit the data.
final = clone(icp).set_params(**search.best_params_).fit(X_test, y_test)
display = SetPValueDisplay.from_estimator(final)

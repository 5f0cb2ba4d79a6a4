"""
How do I choose a test and keep the guarantee?
==============================================

Let placebos choose, and give each test its share of ``alpha``. No rows need to be held out. In
these data the noise grows with a column, which only the default test allows.
"""

import warnings

import numpy as np
import pandas as pd
from skicp import NonlinearICP
from skicp.datasets import make_scenario
from skicp.exceptions import ModelRejectedWarning
from skicp.metrics import make_placebo_scorer
from skicp.plotting import SetPValueDisplay
from sklearn.model_selection import GridSearchCV

data = make_scenario("heteroscedastic", 2000, random_state=0)
X = pd.DataFrame(data.data, columns=["a", "b"]).assign(site=data.environment)

tests = ["residual_covariance", "residual_distribution", "linear"]
icp = NonlinearICP(environment="site", alpha=0.05 / len(tests))
rows = np.arange(len(X))
search = GridSearchCV(
    icp, {"test": tests}, scoring=make_placebo_scorer(), cv=[(rows, rows)]
)
with warnings.catch_warnings():
    # A test that does not suit the data may reject every set.
    warnings.simplefilter("ignore", ModelRejectedWarning)
    search.fit(X, data.target)
pd.Series(search.cv_results_["mean_test_score"], tests, name="score")

# %%
# A positive score is a test's power. A negative one says that it rejects placebos too often.
display = SetPValueDisplay.from_estimator(search.best_estimator_)

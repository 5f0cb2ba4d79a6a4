"""
What drives fertility?
======================

The environments are every tenth year of the Gapminder data (CC BY 4.0). No set is exactly
invariant, so nothing is guaranteed, but the fit says how close each one comes.
"""

import warnings

import numpy as np
from skicp import NonlinearICP
from skicp.datasets import load_fertility_example
from skicp.exceptions import ModelRejectedWarning
from skicp.plotting import EffectCurveDisplay, ResidualDisplay, RobustnessDisplay

data = load_fertility_example(years=range(1960, 2011, 10))
with warnings.catch_warnings(action="ignore", category=ModelRejectedWarning):
    icp = NonlinearICP().fit(
        data.data, data.target, environment=data.year, groups=data.country
    )
icp.summary()

# %%
# Over a wide range of tolerance, infant mortality alone would be a parent.
display = RobustnessDisplay.from_estimator(icp)

# %%
# Without it, the residuals drift from year to year.
display = ResidualDisplay.from_estimator(icp, ["log_gdp_per_capita"])

# %%
# With it, far less is left.
display = ResidualDisplay.from_estimator(icp, ["infant_mortality"])

# %%
# If you are willing to *assume* that infant mortality is the one parent, this is what other
# rates would do to log fertility in a country with the median values of 2010.
typical = {
    name: [np.median(values[data.year == 2010])]
    for name, values in data.data.items()
}
display = EffectCurveDisplay.from_estimator(
    icp, typical, "infant_mortality", sets=[["infant_mortality"]]
)

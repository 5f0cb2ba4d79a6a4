"""
What drives fertility?
======================

The environments are three years of Gapminder data (CC BY 4.0). This is an illustration: the
years were chosen after trying several, and others give no invariant set.
"""

from skicp import NonlinearICP
from skicp.datasets import load_fertility_example
from skicp.plotting import ResidualDisplay, SetPValueDisplay, VariablePValueDisplay

data = load_fertility_example(as_frame=True)
icp = NonlinearICP().fit(data.data, data.target, environment=data.year, groups=data.country)
icp.summary()

# %%
# Every accepted set holds infant mortality.
display = SetPValueDisplay.from_estimator(icp)

# %%
# So it alone has a small p-value. The others are undecided, not ruled out.
display = VariablePValueDisplay.from_estimator(icp)

# %%
# Without it, the residuals drift from year to year.
display = ResidualDisplay.from_estimator(icp, ["log_gdp_per_capita"])

# %%
# With it, they do not.
display = ResidualDisplay.from_estimator(icp, ["infant_mortality"])

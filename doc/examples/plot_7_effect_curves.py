"""
What would an intervention do?
==============================

The effect on log fertility of changing Nigeria's infant mortality from its value in 1990. As
in the first example, this is an illustration.
"""

from skicp import NonlinearICP
from skicp.datasets import load_fertility_example
from skicp.plotting import EffectCurveDisplay, EffectIntervalDisplay

data = load_fertility_example(as_frame=True)
icp = NonlinearICP(random_state=0)
icp.fit(data.data, data.target, environment=data.year, groups=data.country)

nigeria = data.data[(data.country == "Nigeria") & (data.year == 1990)]
display = EffectCurveDisplay.from_estimator(icp, nigeria, "infant_mortality")

# %%
# Some accepted sets lack life expectancy, so its band always holds 0.
display = EffectCurveDisplay.from_estimator(icp, nigeria, "life_expectancy")

# %%
# What if each country of the Americas had had an infant mortality of 10 in 2010?
rows = (data.continent == "Americas") & (data.year == 2010)
display = EffectIntervalDisplay.from_estimator(
    icp, data.data[rows], {"infant_mortality": 10}, row_labels=data.country[rows]
)

"""
What would an intervention do?
==============================

The effect on log fertility of changing Indonesia's infant mortality from its value in 1990. As
in the first example, this is an illustration.
"""

from skicp import NonlinearICP
from skicp.datasets import load_fertility_example
from skicp.plotting import EffectCurveDisplay, EffectIntervalDisplay

data = load_fertility_example(as_frame=True)
icp = NonlinearICP(random_state=0)
icp.fit(data.data, data.target, environment=data.year, groups=data.country)

indonesia = data.data[(data.country == "Indonesia") & (data.year == 1990)]
display = EffectCurveDisplay.from_estimator(icp, indonesia, "infant_mortality")

# %%
# One accepted set lacks life expectancy, so the band for it always holds 0.
display = EffectCurveDisplay.from_estimator(icp, indonesia, "life_expectancy")

# %%
# What if each European country had had a fifth less infant mortality in 1990?
rows = (data.continent == "Europe") & (data.year == 1990)
do = {"infant_mortality": lambda rate: 0.8 * rate}
display = EffectIntervalDisplay.from_estimator(
    icp, data.data[rows], do, row_labels=data.country[rows]
)

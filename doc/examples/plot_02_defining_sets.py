"""
What if two candidates are nearly the same?
===========================================

Rainfall causes the yield, and a second gauge measures almost the same thing. Either can stand
in for the other, so neither is in every accepted set.
"""

import numpy as np
from skicp import NonlinearICP
from skicp.plotting import SetPValueDisplay, VariablePValueDisplay

rng = np.random.default_rng(0)
farm = np.arange(900) % 3
rain = farm + rng.normal(size=900)
X = {
    "rain": rain,
    "gauge": rain + 0.05 * rng.normal(size=900),
    "wind": rng.normal(size=900),
}
y = 2 * np.tanh(rain) + rng.normal(size=900)

icp = NonlinearICP().fit(X, y, environment=farm)
display = SetPValueDisplay.from_estimator(icp)

# %%
# So no single candidate has a small p-value. They are undecided, not ruled out.
display = VariablePValueDisplay.from_estimator(icp)

# %%
# No single parent is identified, but the defining set says that one of the two is.
print("Parents:", icp.causal_parents_)
print("Defining sets:", icp.defining_sets_)
print("Parents among rain and gauge: at least", icp.min_parents(["rain", "gauge"]))

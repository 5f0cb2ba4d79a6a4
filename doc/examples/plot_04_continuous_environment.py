"""
Can the environment be continuous?
==================================

Altitude moves the temperature, which drives growth. It also moves a reading that growth causes.
The test takes the altitude as it is, without bins.
"""

import numpy as np
import pandas as pd
from skicp import NonlinearICP
from skicp.plotting import ResidualDisplay

rng = np.random.default_rng(0)
altitude = rng.uniform(0, 2000, 1000)
temperature = 20 - altitude / 200 + 2 * rng.normal(size=1000)
growth = np.exp(-((temperature - 18) ** 2) / 40) + 0.1 * rng.normal(size=1000)
reading = growth + altitude / 4000 + 0.1 * rng.normal(size=1000)

X = {"temperature": temperature, "reading": reading}
icp = NonlinearICP().fit(
    X, growth, environment=pd.Series(altitude, name="altitude")
)
print(icp.environment_type_, icp.causal_parents_)

# %%
# Given the reading alone, the residuals still depend on altitude. Only this picture cuts it
# into fifths.
display = ResidualDisplay.from_estimator(icp, ["reading"])

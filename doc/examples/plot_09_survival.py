"""
What makes a machine fail sooner?
=================================

In these simulated plants, load shortens a machine's life. The noise of the hall rises
with the load and does nothing. Machines that still run at the end are censored.
"""

import numpy as np
import pandas as pd
from skicp import NonlinearICPSurvival
from skicp.plotting import EffectCurveDisplay

rng = np.random.default_rng(0)
plant = np.arange(1500) % 3
load = plant + rng.normal(size=1500)
noise = load + 2 * (plant == 1) + rng.normal(size=1500)
life = rng.exponential(8 * np.exp(-0.7 * load))
watched = rng.uniform(2, 10, 1500)
y = np.rec.fromarrays(
    [life <= watched, np.minimum(life, watched)], names="event,time"
)
X = pd.DataFrame({"load": load, "noise": noise})

icp = NonlinearICPSurvival(horizon=3, random_state=0).fit(X, y, environment=plant)
icp.summary()

# %%
# The effect of one machine's load on its chance of lasting three years.
display = EffectCurveDisplay.from_estimator(icp, X[:1], "load")

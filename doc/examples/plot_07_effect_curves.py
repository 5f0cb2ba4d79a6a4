"""
What would an intervention do?
==============================

Fertiliser drives a crop's yield. The price follows the yield, and predicts it well.
These are the simulated data of "Getting started".
"""

import numpy as np
import pandas as pd
from skicp import NonlinearICP
from skicp.plotting import (
    EffectCurveDisplay,
    EffectIntervalDisplay,
    SetPValueDisplay,
)

rng = np.random.default_rng(0)
farm = rng.integers(3, size=1200)
fertiliser = 3 + farm + rng.normal(size=1200)
crop = 5 * np.tanh(fertiliser / 3) + 0.3 * rng.normal(size=1200)
price = 10 - crop + (farm == 1) + 0.3 * rng.normal(size=1200)
X = pd.DataFrame(
    {"fertiliser": fertiliser, "price": price, "wind": rng.normal(size=1200)}
)

icp = NonlinearICP(random_state=0).fit(X, crop, environment=farm)
display = SetPValueDisplay.from_estimator(icp)

# %%
# The effect of setting the first field's fertiliser to other values.
display = EffectCurveDisplay.from_estimator(icp, X[:1], "fertiliser")

# %%
# One accepted set lacks the wind, so the band for it always holds 0.
display = EffectCurveDisplay.from_estimator(icp, X[:1], "wind")

# %%
# What if each of eight fields had had half a unit more?
do = {"fertiliser": lambda amount: amount + 0.5}
display = EffectIntervalDisplay.from_estimator(icp, X[:8], do)

"""
What would an intervention do?
==============================

Fertiliser drives a crop's yield. The price follows the yield, and predicts it well.
The data are simulated.
"""

# sphinx_gallery_thumbnail_number = 2
import warnings

import pandas as pd
from skicp import NonlinearICP
from skicp.datasets import make_farms
from skicp.exceptions import UndecidedEffectWarning
from skicp.plotting import (
    EffectCurveDisplay,
    EffectIntervalDisplay,
    SetPValueDisplay,
)

data = make_farms(random_state=0)
X = pd.DataFrame(data.data)

icp = NonlinearICP(random_state=0).fit(X, data.target, environment=data.farm)
display = SetPValueDisplay.from_estimator(icp)

# %%
# How would the first field's yield change if its fertiliser were set to other values? At the
# field's own value nothing changes, so the band closes there.
display = EffectCurveDisplay.from_estimator(icp, X[:1], "fertiliser")

# %%
# One accepted set lacks the wind, so the band for it always holds 0. The effect is undecided,
# which a warning would say too.
with warnings.catch_warnings(action="ignore", category=UndecidedEffectWarning):
    display = EffectCurveDisplay.from_estimator(icp, X[:1], "wind")

# %%
# What if each of eight fields had had half a unit more?
do = {"fertiliser": lambda amount: amount + 0.5}
fields = [f"Field {k}" for k in range(1, 9)]
display = EffectIntervalDisplay.from_estimator(icp, X[:8], do, row_labels=fields)

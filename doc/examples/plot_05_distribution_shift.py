"""
Do causes predict better under distribution shift?
==================================================

A symptom predicts the target well, until a new site measures it differently. A pipeline that
keeps only the causes is worse at home, and unharmed by the shift.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot
from skicp import NonlinearICP
from skicp.regression import SplineRegressor
from sklearn.metrics import mean_squared_error
from sklearn.pipeline import make_pipeline

rng = np.random.default_rng(0)


def draw(cause_shift, symptom_shift):
    cause = cause_shift + rng.normal(size=1500)
    y = cause + np.sin(2 * cause) + rng.normal(size=1500)
    return pd.DataFrame(
        {"cause": cause, "symptom": y + symptom_shift + rng.normal(size=1500)}
    ), y


site = np.arange(1500) % 3
X, y = draw(site, site == 1)
causal = make_pipeline(NonlinearICP(), SplineRegressor())
models = {
    "causes only": causal.fit(X, y, nonlinearicp__environment=site),
    "all columns": SplineRegressor().fit(X, y),
}

shifts = np.linspace(0, 4, 9)
new_sites = [draw(1, shift) for shift in shifts]
figure, ax = pyplot.subplots(layout="constrained")
for name, model in models.items():
    errors = [mean_squared_error(y, model.predict(X)) for X, y in new_sites]
    ax.plot(shifts, errors, marker="o", label=name)
ax.set(xlabel="Shift of the symptom at the new site", ylabel="Mean squared error")
legend = ax.legend()

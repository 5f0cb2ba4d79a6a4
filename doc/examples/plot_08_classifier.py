"""
What causes a grade of illness?
===============================

In these simulated clinics, blood pressure causes the grade, and the grade causes the dose.
"""

import numpy as np
import pandas as pd
from skicp import NonlinearICPClassifier
from skicp.plotting import EffectCurveDisplay

rng = np.random.default_rng(0)
clinic = np.arange(1500) % 3
pressure = 120 + 10 * clinic + 12 * rng.normal(size=1500)
level = np.searchsorted([-1, 1], (pressure - 130) / 12 + rng.logistic(size=1500))
grade = pd.Categorical.from_codes(level, ["none", "mild", "severe"], ordered=True)
dose = level + (clinic == 1) + rng.normal(size=1500)
X = pd.DataFrame({"pressure": pressure, "dose": dose})

icp = NonlinearICPClassifier(random_state=0).fit(X, grade, environment=clinic)
icp.summary()

# %%
# The effect of one patient's pressure on the probability of a severe grade.
display = EffectCurveDisplay.from_estimator(
    icp, X[:1], "pressure", class_label="severe"
)

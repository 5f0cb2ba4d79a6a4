"""
Which column is a cause?
========================

On three simulated farms, fertiliser drives the crop, and a large crop lowers its price. A
regression finds that both matter. skicp names only the cause.
"""

import numpy as np
from matplotlib import pyplot
from skicp import NonlinearICP
from skicp.datasets import make_farms
from skicp.plotting import VariablePValueDisplay
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import scale

data = make_farms(random_state=0)
icp = NonlinearICP().fit(data.data, data.target, environment=data.farm)
table = scale(np.column_stack(list(data.data.values())))
slopes = LinearRegression().fit(table, data.target).coef_

figure, (left, right) = pyplot.subplots(
    1, 2, figsize=(9, 2.9), layout="constrained"
)
left.barh(list(data.data), slopes, 0.5, color="#9A9A9A")
left.axvline(0, color="black", lw=0.8)
left.set(xlabel="Change in the crop for one standard deviation", ylim=(2.5, -0.5))
left.spines[["top", "right"]].set_visible(False)
VariablePValueDisplay.from_estimator(icp, ax=right)
left.set_title("A regression credits the price too", pad=28)
right.set_title("skicp names the cause", pad=28)
caption = figure.supxlabel(
    "A parent is a direct cause. Undecided means that the data do not show it to be one.",
    fontsize=10,
)

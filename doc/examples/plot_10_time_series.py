"""
Can a single series reveal a cause?
===================================

In this simulated market, yesterday's price drives today's sales, and sales move today's
price. The pricing policy changes twice, at dates that the fit is not told.
"""

import numpy as np
import pandas as pd
from skicp import NonlinearICP
from skicp.plotting import ResidualDisplay
from skicp.preprocessing import add_lags

days = pd.date_range("2022-01-01", periods=1000)
policy = np.select([days < "2023-01-01", days < "2024-01-01"], [0, 2], -1.5)
price, sales = np.random.default_rng(0).normal(size=(2, 1000))
for day in range(1, 1000):
    sales[day] -= 2 * np.tanh(price[day - 1])
    price[day] += 0.4 * sales[day] + policy[day]

X = add_lags(pd.DataFrame({"price": price}), 1, y=pd.Series(sales, name="sales"))
icp = NonlinearICP(missing="drop").fit(X, sales, time=days)
icp.summary()

# %%
# Today's price leaves the breaks in the residuals.
display = ResidualDisplay.from_estimator(icp, ["price"])

# %%
# Yesterday's price does not.
display = ResidualDisplay.from_estimator(icp, ["price_lag1"])

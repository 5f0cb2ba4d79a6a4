import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from skicp.preprocessing import MarginalSelector, add_lags

NAN = np.nan


def test_lags_agree_with_pandas_and_stop_at_groups_and_gaps():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([list("ab"), pd.date_range("2020", periods=30, freq="MS")])
    whole = pd.DataFrame({"price": rng.normal(size=60), "sales": rng.normal(size=60)}, index)
    table = whole.sample(52, random_state=0)
    shop, month = (table.index.get_level_values(level) for level in (0, 1))
    lagged = add_lags(table[["price"]], 2, y=table.sales, time=month, groups=shop)
    assert list(lagged) == ["price", "price_lag1", "sales_lag1", "price_lag2", "sales_lag2"]
    first = table.reindex(index).groupby(level=0).shift()
    second = first.groupby(level=0).shift().where(first.notna())
    pd.testing.assert_series_equal(lagged.price_lag1, first.price[table.index], check_names=False)
    pd.testing.assert_series_equal(lagged.sales_lag2, second.sales[table.index], check_names=False)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, dict])
def test_the_kind_of_table_and_its_labels_are_kept(make):
    table = make({"x": [1, 2, 3], "sky": ["sun", "rain", "sun"], "day": [1, 2, 3]})
    lagged = add_lags(table, 1, time="day")
    assert type(lagged) is type(table)
    assert_array_equal(np.asarray(lagged["x_lag1"], dtype=float), [NAN, 1, 2])
    assert list(lagged["sky_lag1"])[1:] == ["sun", "rain"]
    assert "day_lag1" not in lagged


def test_an_array_gives_an_array():
    assert_array_equal(add_lags(np.array([[1.0], [2], [3]]), [2]), [[1, NAN], [2, NAN], [3, 1]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"lags": 0}, "positive"), ({"time": [1, 1, 2]}, "share a time"), ({"y": [1]}, "Lengths")],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        add_lags({"x": [1.0, 2.0, 3.0]}, **{"lags": 1, **arguments})


def test_the_marginal_selector_prefers_descendants_to_a_weak_parent():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 4))
    y = 0.3 * X[:, 0] + rng.normal(size=1000)
    X[:, 2:] += y[:, None]
    assert MarginalSelector(2).fit(X, y).get_support(indices=True).tolist() == [2, 3]

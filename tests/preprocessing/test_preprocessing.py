import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from skicp.preprocessing import MarginalSelector, add_lags

NAN = np.nan


def test_lags_agree_with_pandas_across_gaps_and_stop_at_groups():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([list("ab"), pd.date_range("2020", periods=30, freq="MS")])
    whole = pd.DataFrame({"price": rng.normal(size=60), "sales": rng.normal(size=60)}, index)
    table = whole.sample(52, random_state=0)
    shop, month = (table.index.get_level_values(level) for level in (0, 1))
    lagged = add_lags(table[["price"]], 2, y=table.sales, time=month, groups=shop)
    assert list(lagged) == ["price", "price_lag1", "sales_lag1", "price_lag2", "sales_lag2"]
    first = table.reindex(index).groupby(level=0).shift()
    second = first.groupby(level=0).shift()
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


MONTHS = pd.period_range("2000-01", periods=240, freq="M")
QUARTERS = pd.period_range("1990Q1", periods=80, freq="Q")
DAYS = pd.date_range("2020-01-01", periods=400)
CALENDARS = {
    "business days": pd.bdate_range("2018", periods=400),
    "six-day weeks": DAYS[DAYS.weekday != 6],
    "yyyymm": MONTHS.year * 100 + MONTHS.month,
    "yyyyq": QUARTERS.year * 10 + QUARTERS.quarter,
    "yyyymmdd": DAYS.strftime("%Y%m%d").astype(int),
    "periods": MONTHS,
    "ends of months": MONTHS.end_time.normalize(),
    "hours over summer time": pd.date_range("2021-03", periods=2000, freq="h", tz="Europe/Berlin"),
    "dates": [datetime.date(2020, 1, 1) + datetime.timedelta(7 * k) for k in range(100)],
}


@pytest.mark.parametrize("name", CALENDARS)
@pytest.mark.parametrize("lag", [1, 5, 12])
def test_a_lag_finds_its_row_on_any_calendar_whenever_it_exists(name, lag):
    time = pd.Series(CALENDARS[name])
    kept = np.flatnonzero(np.random.default_rng(0).random(len(time)) > 0.05)
    lagged = add_lags({"step": 1.0 * kept}, [lag], time=time[kept])[f"step_lag{lag}"]
    assert_array_equal(lagged, np.where(np.isin(kept - lag, kept), kept - lag, NAN))


def test_a_short_step_is_no_whole_step():
    lagged = add_lags({"x": np.arange(6.0)}, 1, time=[0, 1, 2, 2.05, 3.05, 4.05])
    assert_array_equal(lagged["x_lag1"], [NAN, 0, 1, 1, 3, 4])


def test_a_lag_that_is_mostly_empty_warns():
    with pytest.warns(UserWarning, match="Lag 8 is missing in 80%"):
        add_lags({"x": np.arange(10.0)}, [1, 8])


def test_a_date_index_gives_the_order():
    table = pd.DataFrame({"x": np.arange(5.0)}, pd.bdate_range("2020", periods=5))
    pd.testing.assert_frame_equal(add_lags(table[::-1], 1)[::-1], add_lags(table, 1))
    with pytest.warns(UserWarning, match="run backwards"):
        add_lags(table[::-1].reset_index(), 1)


def test_only_the_chosen_columns_get_lags_and_polars_gets_nulls():
    lagged = add_lags(pl.DataFrame({"x": [1.0, 2, 3], "site": [0, 0, 1]}), 1, columns="x")
    assert lagged.columns == ["x", "site", "x_lag1"]
    assert lagged["x_lag1"].to_list() == [None, 1, 2]


@pytest.mark.parametrize("lags", [10**5, 10**12, [10**5]])
def test_lags_past_the_limit_are_refused(lags):
    with pytest.raises(ValueError, match="limit"):
        add_lags({"x": np.zeros(100)}, lags)

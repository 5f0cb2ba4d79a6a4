"""Coded values and survival statuses. Each error's advice is followed, and must be right."""

import datetime
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.utils import Bunch

from skicp import NonlinearICP, NonlinearICPClassifier, NonlinearICPSurvival
from skicp.preprocessing import add_lags
from tests.helpers import at_least, at_most, kinds

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)


@pytest.mark.slow
@pytest.mark.parametrize("code", [-999, 9999, 77, -99.9])
@pytest.mark.parametrize("place", ["Column x", "The target"])
def test_a_coded_value_is_named_and_the_advice_mends_the_result(simple, code, place):
    data = simple(n_rows=3000)
    X = {"x": data.x, "proxy": data.x + 0.5 * data.rng.normal(size=3000)}
    coded = data.x if place == "Column x" else data.y
    coded[::20] = code
    icp = NonlinearICP(alpha=0.01, missing="drop")
    message = icp.fit(X, data.y, environment=data.site).diagnostics_[0].message
    assert f"{place} has the value {code} in 150 rows" in message
    coded[coded == code] = np.nan
    assert icp.fit(X, data.y, environment=data.site).causal_parents_ == ("x",)
    assert "coded_value" not in kinds(icp)


@pytest.mark.parametrize(
    "shape",
    [
        lambda x: np.where(x > 1, 1000 + 10 * x, 0),
        lambda x: np.minimum(np.round(70 + 15 * x), 99),
        lambda x: np.minimum(np.exp(x), 20),
        lambda x: np.floor(np.exp(x)),
        lambda x: np.array([0, 1, 10, 100, 1000])[np.digitize(x, [-1, 0, 1, 2])],
    ],
    ids=["zero-inflated", "top-coded at 99", "top-coded tail", "counts", "doses"],
)
def test_real_piles_of_values_are_no_codes(simple, shape):
    data = simple()
    icp = NonlinearICP().fit({"x": shape(data.x)}, data.y, environment=data.site)
    assert "coded_value" not in kinds(icp)


@pytest.fixture
def patients(simple):
    """At x = 0, the chance of surviving past t is exp(-t / 1000)."""
    data = simple(n_rows=3000)
    life, end = data.rng.exponential(1000 * np.exp(-0.7 * data.x)), data.rng.uniform(0, 1500, 3000)
    return Bunch(**data, event=life <= end, time=np.minimum(life, end))


def fit(patients, y, **settings):
    icp = NonlinearICPSurvival(alpha=0.001, random_state=0, **settings)
    return icp.fit({"x": patients.x}, pd.DataFrame(y), environment=patients.site)


def survival(icp, horizon=500):
    return icp.predict_intervention({"x": [0.0]}, horizon=horizon, sets=[["x"]]).estimate[0]


def test_a_zero_or_one_event_may_stand_on_either_side(patients):
    expected = survival(fit(patients, {"event": patients.event, "time": patients.time}))
    assert expected == pytest.approx(np.exp(-0.5), abs=0.05)
    assert survival(fit(patients, {"time": patients.time, "dead": 1 * patients.event})) == expected


@pytest.mark.parametrize(
    ("labels", "advice"), [((1, 2), "pass status == 2"), (("Alive", "Dead"), "status == 'Dead'")]
)
def test_the_advice_on_a_status_gives_the_right_survival(patients, labels, advice):
    status = np.array(labels)[1 * patients.event]
    with pytest.raises(ValueError, match=advice) as raised:
        fit(patients, {"status": status, "time": patients.time})
    assert "astype" not in str(raised.value)
    icp = fit(patients, {"status": status == labels[1], "time": patients.time})
    assert survival(icp) == pytest.approx(np.exp(-0.5), abs=0.05)


@pytest.mark.slow
def test_the_advice_on_competing_risks_finds_the_causes_of_one(simple):
    def parents(seed):
        data = simple(seed, 3000)
        other = data.rng.normal(size=3000) + 0.7 * (data.site == 1)
        times = data.rng.exponential(np.exp([0 * other, -0.7 * data.x, -other]))
        y = pd.DataFrame({"status": times.argmin(axis=0), "time": times.min(axis=0)})
        given = {"X": {"x": data.x, "other": other}, "environment": data.site}
        with pytest.raises(ValueError, match="one at a time: pass status == 1"):
            NonlinearICPSurvival().fit(**given, y=y)
        return NonlinearICPSurvival().fit(**given, y=y.assign(status=y.status == 1)).causal_parents_

    found = [parents(seed) for seed in range(20)]
    assert at_most(["other" in labels for labels in found], 0.05)
    assert at_least(["x" in labels for labels in found], 0.9)


def test_the_advice_on_late_entry_gives_the_survival_from_entry(patients):
    entry = patients.rng.uniform(0, 300, 3000)
    with pytest.raises(ValueError, match=r"late entry is not served.*exit - entry"):
        fit(patients, {"event": patients.event, "entry": entry, "exit": entry + patients.time})
    y = pd.DataFrame({"event": patients.event, "time": patients.time})
    icp = NonlinearICPSurvival(alpha=0.001, always_include="entry")
    icp.fit({"x": patients.x, "entry": entry}, y, environment=patients.site)
    chance = icp.predict_intervention({"x": [0.0], "entry": [150.0]}, horizon=500).estimate[0]
    assert chance == pytest.approx(np.exp(-0.5), abs=0.05)


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_survivors_without_a_time_are_not_dropped(patients, missing):
    y = {"event": patients.event, "time": np.where(patients.event, patients.time, np.nan)}
    with pytest.raises(ValueError, match="the time at which it was last seen"):
        fit(patients, y, missing=missing)


def test_a_horizon_may_be_a_duration_of_any_library(patients):
    icp = fit(patients, {"event": patients.event, "time": pd.to_timedelta(patients.time, "D")})
    year = datetime.timedelta(days=365)
    for horizon in (year, pd.Timedelta(year), np.timedelta64(365, "D"), pa.scalar(year)):
        assert survival(icp, horizon) == pytest.approx(np.exp(-0.365), abs=0.05)
    with pytest.warns(UserWarning, match="means seconds"):
        survival(icp, 365 * 86400)
    with pytest.raises(ValueError, match="plain numbers"):
        survival(fit(patients, {"event": patients.event, "time": patients.time}), year)


def test_a_lagged_environment_is_diagnosed_and_the_advice_finds_the_cause():
    rng, regime = np.random.default_rng(0), np.arange(1500) // 500
    table = pd.DataFrame({"x": rng.normal(size=1500) + 1.5 * (regime == 1), "regime": regime})
    y = table.x.shift(fill_value=0) + 0.5 * rng.normal(size=1500)
    icp = NonlinearICP(alpha=0.01, missing="drop", environment="regime")
    assert "identifying_column" in kinds(icp.fit(add_lags(table, 1), y))
    assert icp.fit(add_lags(table, 1, columns=["x"]), y).causal_parents_ == ("x_lag1",)


@pytest.mark.parametrize("ordered", [False, True])
def test_arrow_backed_categories_equal_plain_ones(simple, ordered):
    data, file = simple(), io.BytesIO()
    grade = pd.Categorical.from_codes(np.digitize(data.y, [0, 2]), list("bca"), ordered=ordered)
    plain = pd.DataFrame({"x": data.x, "kind": grade[::-1], "grade": grade})
    plain.to_parquet(file)
    first, second = (
        NonlinearICPClassifier().fit(table[["x", "kind"]], table.grade, environment=data.site)
        for table in (plain, pd.read_parquet(file, dtype_backend="pyarrow"))
    )
    assert first.set_pvalues_ == second.set_pvalues_


ROWS = np.arange(40_000)


@pytest.mark.parametrize(
    ("estimator", "given", "message"),
    [
        (NonlinearICPClassifier(), {"y": ROWS % 3000}, "limit is 500"),
        (NonlinearICP(max_invalid_environments=1), {"environment": ROWS % 1900}, "up to 500"),
        (NonlinearICP(), {"environment": ROWS // 20, "time": ROWS}, "500 environments in a series"),
    ],
)
def test_sizes_past_a_limit_are_refused(simple, estimator, given, message):
    data = simple(n_rows=len(ROWS))
    with pytest.raises(ValueError, match=message):
        estimator.fit({"x": data.x}, **{"y": data.y, "environment": data.site} | given)


def test_too_many_bootstrap_draws_are_refused(chain):
    icp = NonlinearICP().fit(chain.X, chain.y, environment=chain.site)
    with pytest.raises(ValueError, match="100000"):
        icp.predict_intervention(chain.X, n_bootstrap=10**9)

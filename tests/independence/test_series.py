"""Rows that depend on each other over time."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from skicp import NonlinearICP
from skicp.exceptions import DependentRowsWarning
from skicp.independence import LinearTest, ResidualCovarianceTest
from skicp.preprocessing import add_lags
from tests.helpers import Draws, at_least, at_most, kinds

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)


N, TIME = 1500, np.arange(1500)
NOISES = {
    "independent": ([1], [1]),
    "autocorrelated": ([0.8], [1, -0.6]),
    "strongly autocorrelated": ([0.44], [1, -0.9]),
    "moving average": (np.ones(5) / np.sqrt(5), [1]),
    "seasonal": ([0.87], [1, *np.zeros(11), -0.5]),
    "random walk": ([1], [1, -1]),
}


def draw(noise, seed, shift=0.0):
    rng, site = np.random.default_rng(seed), TIME // 500
    x = rng.normal(size=N) + site
    y = np.sin(x) + x + signal.lfilter(*NOISES[noise], rng.normal(size=N)) + shift * (site == 1)
    return {"X": x[:, None], "y": y, "environment": site, "time": TIME}


def pvalue(data, **changes):
    return ResidualCovarianceTest().fit(**data | changes).pvalue_


@pytest.mark.slow
@pytest.mark.parametrize("noise", list(NOISES)[:-1])
def test_level(noise):
    assert at_most(Draws(lambda seed: pvalue(draw(noise, seed)) <= 0.05, 120), 0.05)


@pytest.mark.slow
def test_power():
    assert at_least([pvalue(draw("autocorrelated", s, 0.6)) <= 0.05 for s in range(40)], 0.9)


LAYOUTS = {
    "no environment": {"environment": None},
    "one series per environment": {"groups": TIME // 500, "time": TIME % 500},
    "several rows at a time": {"time": TIME // 3},
    "gaps": {"time": TIME + 40 * (TIME // 100)},
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_level_and_power_of_other_layouts(layout):
    def rejects(seed, shift=0):
        return pvalue(draw("autocorrelated", seed, shift), **LAYOUTS[layout]) <= 0.05

    assert at_most(Draws(rejects, 60), 0.05)
    assert at_least(Draws(lambda seed: rejects(seed, 1.2), 15), 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["classes", "survival"])
def test_level_of_other_targets(kind):
    def rejects(seed):
        data = draw("strongly autocorrelated", seed)
        y = np.array(list("abc"))[np.searchsorted([0, 2], data["y"])]
        return (
            pvalue(
                data,
                y=y if kind == "classes" else np.rec.fromarrays([TIME % 5 > 0, np.exp(data["y"])]),
            )
            <= 0.05
        )

    assert at_most(Draws(rejects, 80), 0.05)


def test_order_and_dates_change_nothing():
    data, order = draw("autocorrelated", 0), np.random.default_rng(0).permutation(N)
    shuffled = {name: values[order] for name, values in data.items()}
    dates = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(order, unit="h")
    assert pvalue(shuffled, time=dates) == pytest.approx(pvalue(data))


def test_with_many_groups_time_changes_nothing():
    data = draw("autocorrelated", 0) | {"groups": TIME // 25}
    assert pvalue(data) == pvalue(data, time=None)


def test_a_random_walk_gets_no_confident_answer():
    icp = NonlinearICP().fit(**draw("random walk", 0))
    assert (icp.causal_parents_, icp.model_rejected_, kinds(icp)) == ((), False, ["short_series"])


def test_other_tests_warn():
    with pytest.warns(DependentRowsWarning):
        LinearTest().fit(**draw("autocorrelated", 0))


@pytest.mark.parametrize("size", [1, 30])
def test_breaks_of_any_size_are_found_and_dated(size):
    rng = np.random.default_rng(0)
    x = rng.normal(size=N) + size * ((TIME >= 400) & (TIME < 1100))
    days = np.datetime64("2020-01-01") + TIME
    icp = NonlinearICP(alpha=0.01).fit({"x": x}, x + 0.5 * rng.normal(size=N), time=days)
    assert icp.causal_parents_ == ("x",)
    dates = np.array(re.findall(r"\d{4}-\d\d-\d\d", icp.summary()), dtype="datetime64[D]")
    assert_allclose((dates - days[0]).astype(int), [400, 1100], atol=25)


def test_a_lagged_cause_is_found_despite_feedback():
    x, y = np.random.default_rng(0).normal(size=(2, N))
    for t in TIME[1:]:
        y[t] += 2 * np.tanh(x[t - 1])
        x[t] += -0.4 * y[t] + [0, 2, -1.5][t // 500]
    icp = NonlinearICP(missing="drop", alpha=0.01).fit(add_lags({"x": x}, 1, y=y), y, time=TIME)
    assert icp.causal_parents_ == ("x_lag1",)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skicp.exceptions.DependentRowsWarning")
def test_bands_cover_where_those_of_independent_rows_do_not():
    def covers(seed):
        # The cause is as persistent as the noise; otherwise dependence hardly widens a band.
        x, noise = signal.lfilter(
            *NOISES["strongly autocorrelated"], np.random.default_rng(seed).normal(size=(2, N))
        )
        icp = NonlinearICP(random_state=seed).fit({"x": x}, x + noise, time=TIME)
        bands = [
            icp.predict_intervention({"x": [0.0]}, sets=[["x"]], n_bootstrap=60, bootstrap=scheme)
            for scheme in ("auto", "wild")
        ]
        return [band.lower[0] <= 0 <= band.upper[0] for band in bands]

    series, wild = zip(*map(covers, range(80)), strict=True)
    assert at_least(series, 0.95)
    assert not at_least(wild, 0.95)

"""Each diagnostic fires on its fault, and stays quiet without it."""

import numpy as np
import pytest
from scipy import signal

from skicp import NonlinearICP
from skicp.datasets import make_causal_system
from tests.helpers import at_most, kinds

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)


def fit(X, y, site, **metadata):
    return NonlinearICP().fit(X, y, environment=site, **metadata)


@pytest.mark.slow
def test_clean_data_give_no_diagnostic():
    draws = [make_causal_system(600, 4, random_state=seed) for seed in range(60)]
    found = [set(kinds(fit(d.data, d.target, d.environment))) for d in draws]
    assert at_most([bool(some) for some in found], 0.01)


def test_repeated_rows(simple):
    data, twice = simple(n_rows=300), np.tile(np.arange(300), 2)
    copies = ({"x": data.x[twice]}, data.y[twice], data.site[twice])
    assert kinds(fit(*copies)) == ["repeated_rows"]
    assert kinds(fit(*copies, groups=twice)) == []


@pytest.mark.parametrize("step", [0.1, 1, 3])
def test_the_ties_of_discrete_data_are_no_repeats(simple, step):
    data = simple()
    x = np.round(data.x / step)
    assert kinds(fit({"x": x}, np.round(x + data.rng.normal(size=900) / step), data.site)) == []


@pytest.mark.parametrize("lag", [1, 12])
def test_autocorrelated_residuals(simple, lag):
    data = simple()
    y = data.x + signal.lfilter([1], [1, *np.zeros(lag - 1), -0.5], data.rng.normal(size=900))
    assert kinds(fit({"x": data.x}, y, data.site)) == ["autocorrelation"]
    assert kinds(fit({"x": data.x}, y, data.site, time=np.arange(900))) == []


@pytest.mark.parametrize("keys", [["cause"], ["child"], ["y"], ["site", "y"], ["site", "child"]])
def test_a_sorted_table_is_not_autocorrelated(chain, keys):
    table = chain.X.assign(y=chain.y, site=chain.site).sort_values(keys)
    assert kinds(fit(table[chain.X.columns], table.y, table.site)) == []


def test_few_events(simple):
    data = simple()
    assert kinds(fit({"x": data.x}, data.rng.permutation(900) < 6, data.site)) == ["few_events"]

"""The statistical tests' own judge: stopping early saves draws, and costs little power."""

import numpy as np
import pytest
from scipy import stats

from skicp.testing import binomial_bound
from tests.helpers import Draws, at_least, at_most


def judged(flips, rate):
    """Return the verdict on some coin flips, and how many of them were read."""
    read = []
    passes = at_most(Draws(lambda seed: read.append(seed) or flips[seed], len(flips)), rate)
    return passes, len(read)


@pytest.mark.parametrize("n_draws", [16, 60, 200])
def test_a_rate_that_all_draws_catch_nine_times_in_ten_is_still_caught(n_draws):
    rates = np.linspace(0.05, 1, 2000)
    faulty = rates[stats.binom.sf(binomial_bound(n_draws, 0.05), n_draws, rates) >= 0.9][0]
    runs = np.random.default_rng(0).random((600, n_draws)) < faulty
    assert at_least([not judged(flips, 0.05)[0] for flips in runs], 0.85)


def test_a_right_rate_passes_on_under_half_of_the_draws(monkeypatch):
    monkeypatch.delenv("SKICP_ALL_DRAWS", raising=False)
    runs = np.random.default_rng(0).random((300, 200)) < 0.05
    passes, n_read = zip(*(judged(flips, 0.05) for flips in runs), strict=True)
    assert at_least(passes, 0.999) and np.mean(n_read) < 100


def test_all_draws_are_read_on_request(monkeypatch):
    monkeypatch.setenv("SKICP_ALL_DRAWS", "1")
    assert judged(np.arange(200) >= 150, 0.05) == (False, 200)


def test_at_least_counts_the_misses():
    assert at_least(Draws(lambda seed: seed != 3, 40), 0.9)
    assert not at_least(Draws(lambda seed: seed % 2 == 0, 40), 0.9)


def test_a_bound_that_cannot_fail_is_refused():
    with pytest.raises(ValueError, match="cannot fail"):
        at_most(Draws(bool, 2), 0.1)

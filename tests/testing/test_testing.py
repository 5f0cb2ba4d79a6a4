"""The tools that users test their own code with."""

from itertools import combinations

import numpy as np
import pytest
from sklearn.base import BaseEstimator

from skicp.independence import LinearTest, ResidualCovarianceTest
from skicp.testing import CausalModel, check_independence_test


class Faulty(BaseEstimator):
    def __init__(self, fault):
        self.fault = fault

    def fit(self, X, y, *, environment):
        pvalue = LinearTest().fit(X, y, environment=environment).pvalue_
        if self.fault == "changes its input":
            y -= 1
        self.pvalue_ = {
            "loses its level": pvalue / 10,
            "misses a gross shift": 1.0,
            "outside": pvalue + 1,
            "labelled": pvalue / environment.max(),
            "two answers": np.random.default_rng().random(),
        }.get(self.fault, pvalue)
        return self


@pytest.mark.parametrize(
    "fault",
    [
        "loses its level",
        "misses a gross shift",
        "outside",
        "labelled",
        "two answers",
        "changes its input",
    ],
)
def test_the_public_checks_catch_faults(fault):
    with pytest.raises(AssertionError, match=fault):
        check_independence_test(Faulty(fault))


def test_a_sound_test_passes_with_draws_of_a_scenario():
    check_independence_test(ResidualCovarianceTest(), n_draws=20, scenarios=["panel"])


def test_d_separation_knows_chains_and_colliders():
    # E -> 0 -> 1 -> target 2 -> 3 <- E, and 3 -> 4: labels 2 and 3 open the collider.
    edges = tuple((k, k + 1, 1.0, "linear") for k in range(4))
    model = CausalModel(5, 2, edges, (0, 3), 2)
    subsets = [s for size in range(5) for s in combinations(range(4), size)]
    assert [s for s in subsets if model.is_invariant(s)] == [(0,), (1,), (0, 1)]

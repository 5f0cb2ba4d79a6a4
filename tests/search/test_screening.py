"""Forward selection."""

import numpy as np
import pytest

from skicp import NonlinearICP, NonlinearICPClassifier, NonlinearICPSurvival
from skicp.datasets import make_causal_system
from skicp.preprocessing import MarginalSelector
from tests.helpers import at_least

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)


def kept(X, y, count, estimator=NonlinearICP):
    icp = estimator(screening=count, max_set_size=0, missing="drop")
    return set(icp.fit(X, y, environment=np.arange(len(X)) % 2).screened_candidates_)


def test_parents_are_kept_in_connected_systems():
    draws = [make_causal_system(2000, 50, mean_degree=4, random_state=seed) for seed in range(30)]
    assert at_least([set(d.parents) <= kept(d.data, d.target, 8) for d in draws], 0.95)


@pytest.mark.parametrize("holes", [0, 0.2])
def test_bumps_spreads_and_products_are_seen(holes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 100))
    y = (
        2 * np.exp(-4 * X[:, 10] ** 2)
        + X[:, 20] * X[:, 30]
        + np.exp(0.4 * X[:, 40]) * rng.normal(size=3000)
    )
    X[rng.random(X.shape) < holes] = np.nan
    assert kept(X, y, 5) >= {10, 20, 30, 40}


@pytest.mark.parametrize("estimator", [NonlinearICP, NonlinearICPClassifier, NonlinearICPSurvival])
def test_copies_of_a_strong_parent_do_not_crowd_out_a_weak_one(estimator):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 40))
    X[:, 2:20] += 2 * X[:, :1]
    y = 2 * X[:, 0] + 0.5 * X[:, 1] + rng.normal(size=2000)
    if estimator is NonlinearICPClassifier:
        y = np.searchsorted([-1, 1], y)
    if estimator is NonlinearICPSurvival:
        y = np.rec.fromarrays([rng.random(2000) < 0.8, np.exp(y)])
    assert kept(X, y, 3, estimator) >= {0, 1}


@pytest.mark.parametrize("screening", [4, MarginalSelector(4)])
def test_screening_takes_the_known_parents_as_given(screening):
    rng, site = np.random.default_rng(0), np.arange(2000) % 3
    strong, weak = rng.normal(size=2000), rng.normal(size=2000) + (site == 1)
    X = {"strong": strong, "weak": weak} | {
        f"p{k}": strong + rng.normal(size=2000) for k in range(20)
    }
    y = 3 * strong + 0.5 * weak + rng.normal(size=2000)
    icp = NonlinearICP(screening=screening, always_include="strong").fit(X, y, environment=site)
    assert "weak" in icp.screened_candidates_

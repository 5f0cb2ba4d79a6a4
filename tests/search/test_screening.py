"""Forward selection, and the automatic screening that builds on it."""

import re

import numpy as np
import pytest

from skicp import (
    InvariantGraph,
    MechanismChangeDetector,
    NonlinearICP,
    NonlinearICPClassifier,
    NonlinearICPSurvival,
)
from skicp._data.reading import read_sample
from skicp._search.automatic import _most_affordable
from skicp.datasets import make_causal_system
from skicp.preprocessing import MarginalSelector
from tests.helpers import Draws, at_least, at_most, text_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)


def kept(X, y, count, estimator=NonlinearICP):
    icp = estimator(screening=count, max_set_size=0, missing="drop")
    return set(icp.fit(X, y, environment=np.arange(len(X)) % 2).screened_candidates_)


@pytest.mark.slow
def test_parents_are_kept_in_connected_systems():
    def keeps_all(seed):
        data = make_causal_system(2000, 50, mean_degree=4, random_state=seed)
        return set(data.parents) <= kept(data.data, data.target, 8)

    assert at_least(Draws(keeps_all, 30), 0.95)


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


def wide(n_causes, n_rows=1000, n_columns=40):
    rng, site = np.random.default_rng(0), np.arange(n_rows) % 3
    X = rng.normal(size=(n_rows, n_columns))
    X[:, 0] += site
    return {"X": X, "y": rng.normal(X[:, :n_causes].sum(axis=1)), "environment": site}


@pytest.mark.slow
def test_auto_keeps_the_columns_that_add_to_the_fit_and_says_what_it_dropped():
    icp = NonlinearICP(screening="auto").fit(**wide(3))
    assert icp.screened_candidates_ == (0, 1, 2) and icp.causal_parents_ == (0,)
    text = text_of(icp)
    assert "It dropped 3, 4, 5, 6, 7 and 32 more" in text and "guarantee does not hold" in text
    assert "None could take its place" in text and "about a minute" not in text
    few = NonlinearICP(screening="auto").fit(**wide(1, n_columns=4))
    assert len(few.screened_candidates_) == 4 and "Screening" not in text_of(few)


def test_auto_stops_at_what_can_be_searched_and_its_advice_keeps_more():
    data = wide(5)
    icp = NonlinearICP(screening="auto", max_sets=8).fit(**data)
    assert len(icp.screened_candidates_) == 3 and "set screening=5" in text_of(icp)
    assert icp.set_params(screening=5, max_sets=None).fit(**data).screened_candidates_ == (
        0,
        1,
        2,
        3,
        4,
    )


@pytest.mark.parametrize(
    ("settings", "n_rows", "count"),
    [
        ({}, 2000, 13),
        ({}, 10**6, 7),
        ({"test": "kernel"}, 2000, 6),
        ({"regressor": "forest"}, 2000, 6),
    ],
)
def test_auto_plans_for_the_rows_and_the_test(settings, n_rows, count):
    site = np.arange(n_rows) % 3
    sample = read_sample(None, np.arange(n_rows), {"environment": site})[0]
    assert _most_affordable(NonlinearICP(**settings)._plan(), sample, 100, 0) == count


@pytest.mark.slow
@pytest.mark.parametrize("prune", [False, True])
def test_a_dropped_parent_undoes_the_claim_about_its_proxy(prune):
    """The target's effect all but repeats the parent, and is kept in its place."""
    wrong = {"auto": [], 1: []}
    for seed in range(6):
        rng, site = np.random.default_rng(seed), np.arange(600) % 3
        X = rng.normal(size=(600, 20))
        X[:, 0] += site
        y = rng.normal(X[:, 0], 0.5)
        X[:, 1] = rng.normal(y, 0.04)
        for screening, claims in wrong.items():
            icp = NonlinearICP(screening=screening, alpha=0.01, prune=prune).fit(
                X, y, environment=site
            )
            claims.append(1 in icp.causal_parents_)
            if screening == "auto" and icp.result_.decided.space.challengers:
                assert (0,) in icp.accepted_sets_ and "Kept after all: 0" in text_of(icp)
    assert sum(wrong[1]) >= 4 and at_most(wrong["auto"], 0.01)


def test_auto_serves_known_columns_graphs_and_the_detector():
    data = wide(2, 400, 14)
    icp = NonlinearICP(screening="auto", non_descendants=[5, 6]).fit(data["X"], data["y"])
    assert len(icp.screened_candidates_) == 3
    given = {"X": np.column_stack([data["X"], data["y"]]), "environment": data["environment"]}
    auto = NonlinearICP(screening="auto")
    assert InvariantGraph(auto).fit(**given, targets=[14]).edges_ == [(0, 14)]
    assert 14 not in MechanismChangeDetector(auto).fit(**given, targets=[14]).changed_


@pytest.mark.slow
@pytest.mark.parametrize(
    ("known", "line"),
    [
        (None, 'screening="auto"'),
        (range(3), 'screening="auto"'),
        (range(22), "prune=True"),
        (lambda _: True, "prune=True"),
    ],
)
def test_a_refusal_gives_the_one_line_that_fits(known, line):
    data = wide(1, 300, 22)
    icp = NonlinearICP(non_descendants=known if known is None or callable(known) else list(known))
    with pytest.raises(ValueError, match="4,194,304 sets") as refusal:
        icp.fit(**data)
    assert re.findall(r"set (\S+=[^,]+),", str(refusal.value)) == [line]
    eval(f"icp.set_params({line})")
    assert icp.fit(**data).causal_parents_ == (0,)

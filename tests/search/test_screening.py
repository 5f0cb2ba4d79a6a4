"""Forward selection, and the automatic screening that builds on it."""

import re

import numpy as np
import pytest
from sklearn.feature_selection import SelectKBest, f_regression

from benchmarks._stand_ins import close_effect, total_score
from skicp import (
    InvariantGraph,
    MechanismChangeDetector,
    NonlinearICP,
    NonlinearICPClassifier,
    NonlinearICPSurvival,
)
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
    assert (
        "repeated without each parent, and then no set passed" in text
        and "about a minute" not in text
    )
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
    [({}, 2000, 13), ({}, 200_000, 9), ({"test": "kernel"}, 2000, 6), ({"max_sets": 64}, 2000, 6)],
)
def test_auto_searches_all_columns_if_the_rows_and_the_test_allow_it(settings, n_rows, count):
    """No column helps, so screening would keep one, and the empty set ends the search."""
    rng, site = np.random.default_rng(0), np.arange(n_rows) % 3
    X, y = rng.normal(size=(n_rows, count + 1)), np.arange(n_rows) // 3 % 50
    icp = NonlinearICP(screening="auto", prune=True, **settings)
    assert len(icp.fit(X[:, :count], y, environment=site).screened_candidates_) == count
    assert len(icp.fit(X, y, environment=site).screened_candidates_) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "screening", ["auto", 1, MarginalSelector(1), SelectKBest(f_regression, k=1)]
)
def test_a_dropped_parent_undoes_the_claim_about_its_stand_in(screening):
    n_undone = 0
    for seed in range(5):
        X, y, site, _ = close_effect(seed)
        icp = NonlinearICP(screening=screening, alpha=0.01).fit(X, y, environment=site)
        assert 1 not in icp.causal_parents_ and (1,) not in icp.defining_sets_
        if (1,) in icp.accepted_sets_ and "and then also kept 0" in text_of(icp):
            n_undone += 1
            assert (0,) in icp.accepted_sets_ and icp.pvalues_[1] > 0.01
            assert not icp.average_causal_effect(X[:2], {1: 1.0}).decided
    assert n_undone >= 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skicp.exceptions.UndecidedEffectWarning")
@pytest.mark.parametrize(("n_children", "screening"), [(0, "auto"), (0, 3), (2, 4)])
def test_a_total_score_is_not_named_in_place_of_its_items(n_children, screening):
    def is_wrong(seed):
        X, y, site, items = total_score(20, n_children, seed)
        icp = NonlinearICP(screening=screening, prune=True).fit(X, y, environment=site)
        return any(set(claim).isdisjoint(items) for claim in icp.defining_sets_)

    assert at_most(Draws(is_wrong, 15), 0.05)


@pytest.mark.slow
def test_idle_columns_of_a_set_that_joined_are_not_claimed():
    """They pass together with the total, and then come into the fresh screening's set by chance."""
    X, y, site, items = total_score(30, 2, 7)
    icp = NonlinearICP(screening="auto", prune=True).fit(X, y, environment=site)
    assert any(set(items) <= set(columns) for columns in icp.accepted_sets_)
    assert all(set(claim) & set(items) for claim in icp.defining_sets_)


def test_the_order_of_columns_that_add_nothing_has_no_say():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X, y = 1.0 * (rng.random((300, 20)) < 0.5), rng.normal(size=300)
        assert kept(X, y, 17) == {19 - column for column in kept(X[:, ::-1], y, 17)}


def test_a_claim_that_no_fresh_screening_has_checked_is_withheld():
    """The total or else each item is a cause. But so little was never put to the test."""
    X, y, site, _ = total_score(20, 0, 0)
    icp = NonlinearICP(screening=1).fit(X, y, environment=site)
    assert (6,) in icp.accepted_sets_ and len(icp.accepted_sets_) > 1
    assert icp.defining_sets_ == [] and icp.min_parents([0, 6]) == 0
    assert text_of(icp).startswith("No cause is identified: different sets of candidates pass.")
    # The advice is to drop candidates until all sets can be tested.
    assert NonlinearICP().fit(X[:, :7], y, environment=site).defining_sets_


@pytest.mark.slow
@pytest.mark.parametrize("screening", ["auto", 6])
def test_the_order_of_the_columns_has_no_say(screening):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        site = rng.integers(4, size=800)
        factors = rng.normal(size=(800, 3)) + rng.normal(size=(4, 3))[site]
        own = rng.normal(size=(800, 30)) + 0.7 * rng.normal(size=(4, 30))[site]
        X = {f"x{k}": factors[:, k % 3] + 0.3 * own[:, k] for k in range(30)}
        y, found = rng.normal(X["x0"] + X["x1"] + X["x2"]), []
        for table in (X, dict(reversed(X.items()))):
            icp = NonlinearICP(screening=screening, prune=True).fit(table, y, environment=site)
            found.append((set(icp.screened_candidates_), set(map(frozenset, icp.defining_sets_))))
        assert found[0] == found[1]


def test_auto_serves_known_columns_graphs_and_the_detector():
    data = wide(2, 400, 20)
    icp = NonlinearICP(screening="auto", non_descendants=[5, 6]).fit(data["X"], data["y"])
    assert len(icp.screened_candidates_) == 3
    given = {"X": np.column_stack([data["X"], data["y"]]), "environment": data["environment"]}
    auto = NonlinearICP(screening="auto")
    assert InvariantGraph(auto).fit(**given, targets=[20]).edges_ == [(0, 20)]
    assert 20 not in MechanismChangeDetector(auto).fit(**given, targets=[20]).changed_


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

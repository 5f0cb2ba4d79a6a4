"""A search claims nothing that would fall if every set got the test's own fit."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks import _shapes as shapes
from benchmarks._hard_cases import public
from benchmarks._searches import estimator_for
from skicp import InvariantGraph, MechanismChangeDetector, NonlinearICP
from skicp.independence import ResidualCovarianceTest
from skicp.independence._covariance import prepared
from tests.helpers import Draws, at_most, wants_all_draws

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)
CASES = shapes.SHARED | shapes.UNSEEN | shapes.FORMS
OF_THREE_CAUSES = [name for name, case in CASES.items() if case(20, 0)["X"].shape[1] == 3]
PARITY = CASES["The parity of three signs"]
# The column that only follows the shape comes after the three causes.
HARMLESS = 3


def passes_alone(data, columns):
    return ResidualCovarianceTest().fit(**data | {"X": data["X"][:, list(columns)]}).pvalue_ > 0.05


@pytest.mark.slow
@settings(max_examples=60 if wants_all_draws() else 10, phases=[Phase.generate])
@given(
    st.sampled_from(OF_THREE_CAUSES),
    st.integers(0, 10**6),
    st.booleans(),
    st.integers(0, 1),
    st.booleans(),
)
def test_every_set_that_lacks_a_claim_is_rejected_by_the_test_alone(
    name, seed, child, n_idle, prune
):
    data = shapes.with_further_columns(CASES[name], 1000, seed, child, n_idle)
    icp = estimator_for(data["y"], prune=prune).fit(**data)
    columns = range(data["X"].shape[1])
    every = [s for size in range(len(columns) + 1) for s in combinations(columns, size)]
    lacking = [s for s in every if any(set(claim).isdisjoint(s) for claim in icp.defining_sets_)]
    assert [columns for columns in lacking if passes_alone(data, columns)] == []


@pytest.mark.slow
@pytest.mark.parametrize(("child", "n_idle"), [(False, 0), (True, 0), (True, 1)])
def test_a_column_that_only_follows_the_shape_is_not_named(child, n_idle):
    def is_named(seed):
        data = shapes.with_further_columns(PARITY, 2000, seed, child, n_idle)
        return HARMLESS in NonlinearICP(prune=True).fit(**data).causal_parents_

    assert at_most(Draws(is_named, 10), 0.05)


@pytest.mark.slow
def test_a_child_that_hides_the_misfit_is_taken_out_of_a_probe():
    """With the child, the learners find nothing of a chequerboard."""
    for seed in range(5):
        data = shapes.with_further_columns(CASES["A chequerboard"], 2000, seed, child=True)
        is_named = HARMLESS in NonlinearICP().fit(**data).causal_parents_
        assert not (is_named and (passes_alone(data, (0, 1)) or passes_alone(data, (0, 1, 2))))


@pytest.mark.slow
def test_a_subsample_that_shows_misfit_rejects_nothing():
    """The test mostly rejects a chequerboard's causes on 2,000 rows, but not on all rows."""
    data = shapes.with_further_columns(CASES["A chequerboard"], 24_000, 0)
    assert passes_alone(data, (0, 1, 2))
    icp = NonlinearICP(prune=True).fit(**data)
    assert HARMLESS not in icp.causal_parents_ and (0, 1, 2) in icp.accepted_sets_


@pytest.mark.slow
def test_the_graph_draws_no_such_edge_and_the_detector_raises_no_such_flag():
    for seed in range(4):
        data = shapes.with_further_columns(PARITY, 2000, seed, child=True)
        table = np.column_stack([data["X"], data["y"]])
        passed = {"environment": data["environment"], "targets": [5]}
        assert passes_alone(data, (0, 1, 2))
        assert (HARMLESS, 5) not in InvariantGraph().fit(table, **passed).edges_
        # The harmless column now differs between environments, so no set with it passes.
        table[:, HARMLESS] += np.random.default_rng(seed).normal(data["y"] + data["environment"])
        assert MechanismChangeDetector().fit(table, **passed).changed_ == ()


@pytest.mark.parametrize(("shift", "most"), [(0, 0), (1, 3)])
def test_where_splines_fit_few_sets_get_a_second_look(shift, most, monkeypatch):
    looked, look = [], prepared.kept_shares
    monkeypatch.setattr(prepared, "kept_shares", lambda *a: looked.append(a) or look(*a))
    rng, site = np.random.default_rng(0), np.arange(1500) % 3
    X = rng.normal(size=(1500, 6))
    X[:, 0] += shift * site
    icp = NonlinearICP().fit(X, rng.normal(X[:, 0]), environment=site)
    assert icp.causal_parents_ == (0,) * shift and len(looked) == most


def test_chance_discounts_of_weak_comparisons_do_not_widen_the_check():
    births = public("openintro", "babies").dropna()
    X = births[["smoke", "gestation", "height", "weight", "age", "parity"]]
    outcomes = NonlinearICP(non_descendants=list(X)).fit(X, births.bwt).result_.result.outcomes
    assert sum(not outcome.awaits_second_look for outcome in outcomes.values()) < len(outcomes) / 2

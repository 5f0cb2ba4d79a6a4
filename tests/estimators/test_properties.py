import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

from skicp import NonlinearICP
from skicp.independence._registry import TESTS
from skicp.testing import causal_data

pytestmark = pytest.mark.filterwarnings("ignore::skicp.exceptions.ModelRejectedWarning")
tests = st.sampled_from(["residual_covariance", "residual_distribution", "linear"])
seeds = st.integers(0, 10**6)


def fit(data, X=None, y=None, environment=None, **options):
    return NonlinearICP(random_state=0, **options).fit(
        data.X if X is None else X,
        data.y if y is None else y,
        environment=data.environment if environment is None else environment,
    )


def same(pvalues):
    return pytest.approx(pvalues, rel=1e-5, abs=1e-12)


@pytest.mark.slow
@given(causal_data(), tests, seeds, st.booleans())
def test_row_order_does_not_matter(data, test, seed, tied):
    rows = np.random.default_rng(seed).permutation(len(data.y))
    X, y = (data.X.round(), data.y.round()) if tied else (data.X, data.y)
    shuffled = fit(data, X[rows], y[rows], data.environment[rows], test=test)
    assert shuffled.set_pvalues_ == same(fit(data, X, y, test=test).set_pvalues_)


@pytest.mark.slow
@given(causal_data(), tests, seeds)
def test_column_order_does_not_matter(data, test, seed):
    order = np.random.default_rng(seed).permutation(data.X.shape[1])
    shuffled = fit(data, data.X[:, order], test=test).set_pvalues_
    restored = {tuple(sorted(order[list(s)].tolist())): p for s, p in shuffled.items()}
    assert restored == same(fit(data, test=test).set_pvalues_)


@pytest.mark.slow
@given(causal_data(), tests, seeds)
def test_units_do_not_matter(data, test, seed):
    rng = np.random.default_rng(seed)
    size = data.X.shape[1] + 1
    scales = rng.choice([-1, 1], size) * 10.0 ** rng.integers(-9, 10, size)
    rescaled = fit(data, (data.X + 100) * scales[1:], (data.y - 50) * scales[0], test=test)
    assert rescaled.set_pvalues_ == same(fit(data, test=test).set_pvalues_)


@pytest.mark.slow
@given(causal_data(), st.sampled_from(list(TESTS)), st.permutations(list("wxyz")))
def test_environment_labels_do_not_matter(data, test, names):
    options = {"test": test, "max_set_size": 1}
    relabelled = fit(data, environment=np.array(names)[data.environment], **options)
    assert relabelled.set_pvalues_ == fit(data, **options).set_pvalues_


@pytest.mark.slow
@given(causal_data(), tests)
def test_a_test_alone_equals_the_same_test_in_the_search(data, test):
    """`tests/search/test_claims.py` compares the two on shapes that splines miss."""
    icp = fit(data, test=test)
    for columns, outcome in icp.result_.result.outcomes.items():
        alone = clone(icp.test_).fit(data.X[:, list(columns)], data.y, environment=data.environment)
        is_a_bound = outcome.awaits_second_look and outcome.pvalue < alone.pvalue_
        assert is_a_bound or outcome.pvalue == same(alone.pvalue_)


@pytest.mark.slow
@given(causal_data(), tests)
def test_pruning_changes_no_conclusion(data, test):
    full, pruned = fit(data, test=test), fit(data, test=test, prune=True)
    for name in ("causal_parents_", "defining_sets_", "causal_ancestors_", "model_rejected_"):
        assert getattr(pruned, name) == getattr(full, name)
    assert pruned.set_pvalues_.items() <= full.set_pvalues_.items()


@pytest.mark.slow
@given(causal_data(), st.floats(0.001, 0.5), st.floats(0.01, 1))
def test_a_lower_alpha_adds_no_parent_unless_the_model_was_rejected(data, alpha, share):
    high, low = fit(data, alpha=alpha), fit(data, alpha=alpha * share)
    assert high.model_rejected_ or set(low.causal_parents_) <= set(high.causal_parents_)


@pytest.mark.slow
@settings(max_examples=100)
@given(causal_data())
def test_an_oracle_finds_only_true_parents(data):
    icp = fit(data, test=data.oracle())
    assert data.parents in icp.accepted_sets_
    assert set(icp.causal_parents_) <= set(data.parents)
    assert all(set(members) & set(data.parents) for members in icp.defining_sets_)
    assert icp.min_parents(icp.candidates_) <= len(data.parents)

"""No shortcut changes an answer, but for the exceptions that the manual lists."""

import tempfile
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skicp import NonlinearICP
from skicp._search import plan, tester
from tests.helpers import wants_all_draws

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)
N_ROWS = 1800


@st.composite
def problems(draw):
    rng, site = np.random.default_rng(draw(st.integers(0, 1000))), np.arange(N_ROWS) % 4
    sizes = st.sampled_from([0.0, 0.15, 1.0])
    X = pd.DataFrame({name: rng.normal(draw(sizes) * rng.normal(size=4)[site]) for name in "abc"})
    y = rng.normal(X.a + draw(sizes) * np.tanh(X.b) + draw(sizes) * (site == 1) / 2)
    X["child"] = rng.normal(y + draw(sizes) * site)
    options = draw(
        st.sampled_from(
            [
                {},
                {"tolerance": 0.05},
                {"non_descendants": ["a", "c"]},
                {"max_invalid_environments": 1},
                {"always_include": "a"},
                {"max_set_size": 2},
            ]
        )
    )
    return X, y, site, options


def answers(icp, X):
    frame = icp.to_frame().sort_index()
    words = [set(icp.causal_parents_), frame.select_dtypes(exclude=float).to_dict()]
    # A set that pruning skipped has no choice of invalid environments of its own.
    predictions = [] if icp.max_invalid_environments else icp.predict(X[:50])
    return words, frame.robustness, np.concatenate([[icp.min_tolerance_], predictions])


@pytest.mark.slow
@settings(
    max_examples=25 if wants_all_draws() else 12,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(problems())
def test_prune_memory_workers_and_column_order_change_no_answer(eager, problem):
    eager.clear()
    X, y, site, options = problem
    words, robustness, figures = answers(NonlinearICP(**options).fit(X, y, environment=site), X)
    with (
        tempfile.TemporaryDirectory() as folder,
        # Early rejection starts at a size that a test can afford.
        mock.patch.object(tester, "FIRST_SIZE", 300),
        mock.patch.object(plan, "_FEWEST_ROWS", 0),
    ):
        quick = NonlinearICP(**options, prune=True, memory=folder, n_jobs=2)
        for table in (X, X, X.iloc[:, ::-1]):
            own_words, bounds, own_figures = answers(quick.fit(table, y, environment=site), table)
            assert own_words == words
            assert np.all(bounds <= robustness + 1e-3)
            if not quick.result_.result.rejected_early:
                assert_allclose(bounds, robustness, atol=1e-4)
            assert_allclose(own_figures, figures, atol=1e-4)
    # If the smallest set passes, no round has two sets to share out.
    assert eager or len(quick.set_pvalues_) == 1


def test_pvalues_do_not_depend_on_alpha(chain):
    first, second = (
        NonlinearICP(max_invalid_environments=1, alpha=alpha).fit(
            chain.X, chain.y, environment=chain.site
        )
        for alpha in (0.001, 0.3)
    )
    # The level picks the sets for a second look, which finds no misfit here.
    assert first.set_pvalues_ == pytest.approx(second.set_pvalues_, rel=1e-4)


def test_max_set_size_holds_with_many_known_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 8))
    icp = NonlinearICP(non_descendants=list(range(7)), prune=True, max_set_size=2)
    assert max(map(len, icp.fit(X, rng.normal(X[:, :3].sum(axis=1))).set_pvalues_)) == 2

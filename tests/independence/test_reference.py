"""The fast default test against the dense one that was written from the manual."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skicp.independence import ResidualCovarianceTest
from skicp.independence._evidence import noncentral_tail
from tests.independence import reference


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    n_rows, n_columns = draw(st.sampled_from([60, 180, 300])), draw(st.integers(0, 3))
    n_levels = draw(st.sampled_from([0, 2, 3, 6]))
    n_groups = draw(st.sampled_from([0, 10, 30]))
    rows = np.arange(n_rows)
    environment = rows * n_levels // n_rows if n_levels else rng.random(n_rows)
    position = environment / environment.max()
    X = rng.normal(size=(n_rows, n_columns)) + draw(st.floats(0, 4)) * position[:, None]
    noise = rng.standard_t(draw(st.sampled_from([1.5, 4, 100])), n_rows)
    noise *= np.exp(draw(st.floats(0, 0.5)) * np.tanh(X.sum(axis=1)))
    y = np.sin(2 * X).sum(axis=1) + draw(st.floats(0, 1)) * X.prod(axis=1) + noise
    y += draw(st.floats(0, 1)) * position
    groups = rows * n_groups // n_rows if n_groups else None
    return X, y, environment, groups, draw(st.sampled_from([0.0, 0.1]))


@pytest.mark.filterwarnings("ignore::skicp.exceptions.LowPowerWarning")
@settings(max_examples=60)
@given(problems())
def test_the_fast_test_equals_the_reference(problem):
    X, y, environment, groups, tolerance = problem
    test = ResidualCovarianceTest(tolerance=tolerance)
    test.fit(X if X.size else None, y, environment=environment, groups=groups)
    statistics, degrees_of_freedom, *_ = reference.families(*problem)
    strongest = statistics[np.argmax(statistics / degrees_of_freedom)]
    assert test.statistic_ == pytest.approx(strongest, rel=1e-4)
    assert test.pvalue_ == pytest.approx(reference.pvalue(*problem, tail=noncentral_tail), rel=1e-3)
    # The saddlepoint formula is the one approximation that the fast code makes.
    assert test.pvalue_ == pytest.approx(reference.pvalue(*problem), rel=0.1)

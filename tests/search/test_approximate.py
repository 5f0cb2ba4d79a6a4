"""Tolerance, robustness and invalid environments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skicp import NonlinearICP
from skicp.datasets import make_causal_system
from skicp.independence import ResidualCovarianceTest
from tests.helpers import Draws, at_least, at_most, text_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)


def fit(data, **settings):
    return NonlinearICP(**settings).fit(data.data, data.target, environment=data.environment)


@pytest.mark.slow
def test_a_tolerance_rescues_the_parents_from_batch_effects():
    draws = [make_causal_system(3000, 4, batch_effect=0.08, random_state=s) for s in range(20)]
    assert at_least([d.parents in fit(d, tolerance=0.1).accepted_sets_ for d in draws], 0.95)
    assert not at_least([d.parents in fit(d, tolerance=0).accepted_sets_ for d in draws], 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("invalid", [0, 1])
def test_robustness_tells_the_parents_at_every_tolerance(invalid):
    data = make_causal_system(1500, 4, batch_effect=0.2, random_state=1)
    base, answers = fit(data, tolerance=0, max_invalid_environments=invalid), set()
    edges = np.append(base.robustness_, base.min_tolerance_)
    for tolerance in np.unique(np.abs([0, *(edges - 1e-4), *(edges + 1e-4)])):
        icp = fit(data, tolerance=tolerance, max_invalid_environments=invalid)
        is_parent = (base.min_tolerance_ <= tolerance) & (tolerance < base.robustness_)
        assert icp.causal_parents_ == tuple(np.flatnonzero(is_parent))
        assert icp.model_rejected_ == (tolerance < base.min_tolerance_)
        assert_allclose(icp.robustness_, base.robustness_, atol=1e-5)
        answers.add(icp.causal_parents_)
    assert len(answers) > 1


@pytest.mark.slow
@pytest.mark.parametrize("has_groups", [False, True])
def test_the_level_holds_where_the_violation_equals_the_tolerance(has_groups):
    def fitted(seed, n_rows, tolerance):
        rng, unit = np.random.default_rng(seed), np.arange(n_rows) // 10
        x, own, shared = rng.normal(size=(3, n_rows))
        noise = (own + shared[unit]) / np.sqrt(2) if has_groups else own
        y, groups = np.sin(x) + noise + 0.4 * (unit % 3 == 0), unit if has_groups else None
        test = ResidualCovarianceTest(tolerance=tolerance)
        return test.fit(x[:, None], y, environment=unit % 3, groups=groups)

    exact = fitted(0, 300_000, 0.0).violation_
    assert exact == pytest.approx(0.4 * np.sqrt(2) / 3, rel=0.06)
    assert at_most(Draws(lambda seed: fitted(seed, 3000, exact).pvalue_ <= 0.05, 150), 0.05)
    assert at_least([fitted(seed, 9000, exact / 3).pvalue_ <= 0.05 for seed in range(10)], 0.95)


def test_a_test_without_a_violation_says_so(chain):
    data = {"X": chain.X, "y": chain.y, "environment": chain.site}
    with pytest.raises(ValueError, match="ResidualCovarianceTest"):
        NonlinearICP(test="kernel", tolerance=0.1).fit(**data)
    icp = NonlinearICP(test="residual_distribution").fit(**data)
    assert np.isnan([*icp.robustness_, icp.min_tolerance_]).all()


@pytest.fixture
def spoiled(simple):
    data = simple(n_rows=1800)
    site = np.array(list("abcdef"))[np.arange(1800) % 6]
    X = {"x": data.x, "noise": data.rng.normal(size=1800)}
    return {"X": X, "y": data.y + 2 * (site == "d"), "environment": site}


@pytest.mark.slow
@pytest.mark.parametrize("test", [None, "residual_distribution", "linear"])
def test_an_invalid_environment_is_named_and_left_out_of_models(spoiled, test):
    assert NonlinearICP(test=test).fit(**spoiled).model_rejected_
    icp = NonlinearICP(test=test, max_invalid_environments=1, random_state=0).fit(**spoiled)
    assert (icp.causal_parents_, icp.invalid_environments_) == (("x",), ("d",))
    origin = {"x": [0.0], "noise": [0.0]}
    band = icp.predict_intervention(origin)
    assert_allclose([icp.predict(origin), band.lower, band.upper], 0, atol=0.15)


def test_no_environment_is_blamed_on_clean_data(chain):
    icp = NonlinearICP(max_invalid_environments=1).fit(chain.X, chain.y, environment=chain.site)
    assert icp.accepted_sets_
    assert icp.invalid_environments_ == ()


@pytest.mark.parametrize(
    ("count", "environment", "message"),
    [
        (5, np.arange(1800) % 6, "fewer than two"),
        (5, np.arange(1800) % 60, "combinations"),
        (1, np.linspace(0, 1, 1800), "discrete"),
    ],
)
def test_impossible_choices_of_invalid_environments_are_refused(
    spoiled, count, environment, message
):
    with pytest.raises(ValueError, match=message):
        NonlinearICP(max_invalid_environments=count).fit(**spoiled | {"environment": environment})


def test_the_summary_of_a_rejection_says_how_far_and_where(spoiled, simple):
    text = text_of(NonlinearICP().fit(**spoiled))
    assert "Nothing is near to invariant" in text
    assert "Environment d stands out" in text
    data = simple(n_rows=9000)
    icp = NonlinearICP(tolerance=0)
    icp.fit({"x": data.x}, data.y + 0.1 * (data.site == 1), environment=data.site)
    assert icp.model_rejected_
    assert f"would pass at a tolerance of {icp.min_tolerance_:.3f}" in text_of(icp)

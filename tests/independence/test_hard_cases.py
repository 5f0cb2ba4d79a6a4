"""The default test where rows, follow-up or regimes are awkward."""

from functools import cache, partial

import numpy as np
import pytest

from benchmarks import _hard_cases as cases
from skicp import NonlinearICP
from skicp._data.reading import read_sample
from skicp.datasets import make_scenario, make_target_scenario
from skicp.independence import ResidualCovarianceTest
from tests.helpers import Draws, at_least, at_most, kinds, text_of


def rejections(case, n_draws):
    test = ResidualCovarianceTest()
    return Draws(lambda seed: test.fit(**case(seed)).pvalue_ <= 0.05, n_draws)


def rare_counts(seed):
    """Mostly zeros, so that the scores are a sharp function of the causes."""
    rng = np.random.default_rng(seed)
    X = rng.exponential(size=(1200, 2))
    return cases.dealt_by_columns(X, rng.poisson(0.15 * X.sum(axis=1)), seed)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skicp.exceptions.LowPowerWarning")
@pytest.mark.parametrize(
    "case",
    [
        cases.unequal_follow_up,
        partial(cases.unequal_follow_up, gradual=True),
        cases.offset_groups,
        partial(cases.offset_groups, staggered=True),
        cases.shared_shocks,
        partial(cases.shared_shocks, n_groups=10, memory=0.5),
        cases.brief_regime,
        partial(cases.brief_regime, noise="skewed", length=6),
        partial(cases.brief_regime, noise="wider"),
        rare_counts,
    ],
)
def test_true_sets_are_seldom_rejected(case):
    assert at_most(rejections(case, 120), 0.07)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skicp.exceptions.LowPowerWarning")
@pytest.mark.parametrize(
    "case",
    [
        partial(cases.unequal_follow_up, ratio=1.5),
        partial(cases.shared_shocks, shift=0.7),
        partial(cases.brief_regime, shift=5),
        partial(cases.brief_regime, shift=20, length=6),
    ],
)
def test_changes_are_seen(case):
    assert at_least(rejections(case, 30), 0.9)


def test_a_likelihoods_residuals_count_for_what_its_fit_has_spent():
    data = make_target_scenario("two_classes", 600, 4, random_state=0)
    sample, _ = read_sample(data.data, data.target, {"environment": data.environment})
    prepared, columns = ResidualCovarianceTest().prepare(sample), (0, 1, 2, 3)
    scores = prepared._compare(columns, twice=False).blocks[0].scores
    fit, share = scores.likelihood_fit, prepared.scorers[0].model_share
    observed = (scores.variances[0] - share * fit.state.weights[0]) / (1 - share)
    # The ridge is so light that each feature spends nearly one degree of freedom.
    kappa = 600 / (600 - (len(fit.features) - 1))
    np.testing.assert_allclose(observed, kappa * fit.state.residuals[0] ** 2, rtol=0.005)


def test_a_brief_regime_is_named():
    test = ResidualCovarianceTest().fit(**cases.brief_regime(0, shift=5))
    assert (test.findings_[0].aspect, test.findings_[0].environment) == ("location", True)


def test_shared_shocks_in_few_periods_give_a_diagnostic_and_no_claim():
    icp = NonlinearICP().fit(**cases.shared_shocks(0, n_periods=12, size=1))
    assert icp.causal_parents_ == ()
    assert (0,) in icp.untested_sets_
    assert "shared_shocks" in kinds(icp)


def test_shocks_do_not_hide_a_change_between_groups():
    data = cases.shared_shocks(0, n_groups=60, n_periods=12, size=1)
    data["environment"] = data["groups"] % 2
    assert ResidualCovarianceTest().fit(**data).pvalue_ > 0.01
    data["y"] += data["environment"]
    assert ResidualCovarianceTest().fit(**data).pvalue_ < 1e-4


def test_the_summary_says_what_a_few_series_count_as():
    data = cases.offset_groups(0)
    assert "each group counts as one unit" in text_of(NonlinearICP().fit(**data))
    three = data | {"groups": data["environment"], "time": np.arange(1200)}
    assert "an offset of a whole group counts as a change" in text_of(NonlinearICP().fit(**three))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "recall"), [(cases.changing_cause, 0.8), (cases.two_breaks, 0.55)]
)
def test_causes_are_found_in_short_series_with_unknown_breaks(system, recall):
    @cache
    def found(seed):
        data, parents = system(seed)
        icp = NonlinearICP().fit(**data | {"environment": None})
        return [parent in icp.causal_parents_ for parent in parents]

    # Each system has two parents.
    assert at_least(Draws(lambda k: found(k // 2)[k % 2], 120), recall)


@pytest.mark.slow
def test_sites_that_do_not_overlap_keep_the_level_on_many_rows():
    """A fault here rejects only about a third of true sets, so it takes this many draws to show."""

    def case(seed):
        data = make_scenario("no_overlap", 100_000, 1, seed)
        return {"X": data.data, "y": data.target, "environment": data.environment}

    assert at_most(rejections(case, 60), 0.05)

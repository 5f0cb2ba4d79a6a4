"""What all tests have in common."""

import datetime

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skicp import NonlinearICP
from skicp.datasets import make_scenario
from skicp.exceptions import DependentRowsWarning
from skicp.independence import (
    CombinedTest,
    KernelTest,
    LinearTest,
    ResidualCovarianceTest,
    paper_variants,
)
from skicp.independence._registry import TESTS
from skicp.testing import check_independence_test
from skicp.testing._checks import _null_pvalue
from tests.helpers import Draws, at_most

VARIANTS = {
    **paper_variants(),
    "covariance": ResidualCovarianceTest(),
    "linear": LinearTest(),
    "combined": CombinedTest(),
    "low rank": KernelTest("low_rank"),
    "gp": KernelTest(bandwidth="gp", null="simulated"),
}
DISCRETE_ONLY = ("residual_distribution", "quantile_prediction", "linear")


def make(name):
    test = TESTS[name]()
    return test.set_params(random_state=0) if "random_state" in test.get_params() else test


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_passes_the_public_checks(name):
    def rejects(seed):
        return _null_pvalue(VARIANTS[name], "linear", np.random.default_rng(seed)) <= 0.05

    check_independence_test(VARIANTS[name], n_draws=0)
    # The checks' own draws of the level, but stopped once the verdict is clear.
    assert at_most(Draws(rejects, 60), 0.05)


@pytest.mark.parametrize("name", TESTS)
def test_a_constant_set_is_the_empty_set(name, chain):
    empty = (None, np.empty((600, 0)), np.full((600, 2), 3.0), chain.X[[]])
    pvalues = [make(name).fit(X, chain.X.bystander, environment=chain.site).pvalue_ for X in empty]
    assert pvalues == pytest.approx([pvalues[0]] * 4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skicp.exceptions.ModelRejectedWarning")
@pytest.mark.parametrize("name", TESTS)
def test_a_test_alone_equals_the_same_test_in_a_search(name, chain):
    icp = NonlinearICP(test=name, tolerance=0, random_state=0)
    icp.fit(chain.X, chain.y, environment=chain.site)
    for labels in [(), ("child",), ("cause", "bystander")]:
        alone = make(name).fit(chain.X[list(labels)], chain.y, environment=chain.site)
        outcome = icp.result_.result.outcomes[tuple(chain.X.columns.get_indexer(labels))]
        if outcome.awaits_second_look:
            # The first look's single precision moves a tiny p-value in its fourth digit.
            assert icp.set_pvalues_[labels] <= alone.pvalue_ * (1 + 1e-3)
        else:
            assert icp.set_pvalues_[labels] == pytest.approx(alone.pvalue_, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", TESTS)
def test_a_change_in_the_last_of_several_columns_is_found(name, chain):
    rng = np.random.default_rng(1)
    other = rng.choice(["p", "q"], 600) if name in DISCRETE_ONLY else rng.normal(size=600)
    environment = pd.DataFrame({"other": other, "site": chain.site})
    Y = np.column_stack([chain.y, chain.X.bystander + 4 * (chain.site == 1)])
    test = make(name).fit(chain.X[["cause"]], Y, environment=environment)
    assert test.pvalue_ < 0.05
    assert test.environment_type_[1] == "discrete"


@pytest.mark.parametrize("name", TESTS)
def test_a_continuous_environment_is_served_or_refused(name):
    data = make_scenario("continuous_environment", 500, random_state=0)
    y = data.target + 3 * data.environment
    if name in DISCRETE_ONLY:
        with pytest.raises(ValueError, match=r"needs discrete.*ResidualCovarianceTest"):
            make(name).fit(data.data, y, environment=data.environment)
    else:
        # One instrument can refute only the empty set.
        X = None if name == "instrumental" else data.data
        assert make(name).fit(X, y, environment=data.environment).pvalue_ < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kernel", "residual_prediction", *DISCRETE_ONLY])
def test_a_test_that_cannot_serve_groups_names_one_that_can(name):
    data = make_scenario("panel", 300, random_state=0)
    with pytest.warns(DependentRowsWarning, match="ResidualCovarianceTest"):
        make(name).fit(data.data, data.target, environment=data.environment, groups=data.groups)


@pytest.mark.parametrize("name", ["residual_covariance", "residual_distribution", "linear"])
def test_rounding_error_is_no_evidence(name, chain):
    y = 2 * chain.X.cause - chain.X.child
    assert make(name).fit(chain.X, y, environment=chain.site).pvalue_ > 0.5


@pytest.mark.parametrize("name", ["residual_covariance", "residual_distribution"])
@pytest.mark.parametrize("code", [-9999, 99999999, 1e30])
def test_one_miscoded_target_changes_no_decision(name, code, chain):
    y = np.where(np.arange(600) == 5, code, chain.y)
    icp = NonlinearICP(test=name, alpha=0.001).fit(chain.X, y, environment=chain.site)
    assert icp.accepted_sets_ == [("cause",), ("cause", "bystander")]


rows = np.arange(600)


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        (1960 + rows % 54, "discrete"),
        (1.0 + rows % 2, "discrete"),
        (0.25 * (rows % 4), "discrete"),
        (rows % 2 == 0, "discrete"),
        ([datetime.date(2020, 1 + k % 12, 1) for k in rows], "discrete"),
        (np.datetime64("2020-01-01T00") + rows, "continuous"),
        (np.round(20 + 3 * np.sin(rows), 1), "continuous"),
        (np.sin(rows), "continuous"),
        (rows, "continuous"),
    ],
)
def test_the_rule_for_environment_types(environment, expected, chain):
    test = ResidualCovarianceTest().fit(chain.X, chain.y, environment=environment)
    assert test.environment_type_ == expected


def test_combined_test_is_weighted_bonferroni(chain):
    data = {"X": chain.X[["cause"]], "y": chain.y, "environment": chain.site}
    members = [LinearTest(), KernelTest()]
    first, second = (clone(test).fit(**data).pvalue_ for test in members)
    combined = CombinedTest(members, weights=[3, 1]).fit(**data)
    assert combined.pvalue_ / min(first / 0.75, second / 0.25, 1) == pytest.approx(1)
    with pytest.raises(ValueError, match="positive one for each"):
        CombinedTest(members, weights=[1]).fit(**data)

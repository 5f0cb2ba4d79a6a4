"""What is particular to each of the paper's tests, and to linear ICP's."""

import causalicp
import numpy as np
import pandas as pd
import pygam
import pytest
from quantile_forest import ExtraTreesQuantileRegressor
from scipy import stats
from sklearn.ensemble import (
    GradientBoostingRegressor,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
)
from sklearn.linear_model import LinearRegression, LogisticRegression, QuantileRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler
from sklearn.svm import SVR, LinearSVC

from skicp import NonlinearICP
from skicp._data.reading import read_sample
from skicp.datasets import make_paper_example, make_scenario
from skicp.exceptions import LowPowerWarning
from skicp.independence import (
    EnvironmentPredictionTest,
    KernelTest,
    LinearTest,
    QuantilePredictionTest,
    ResidualCovarianceTest,
    ResidualDistributionTest,
    ResidualPredictionTest,
    TargetPredictionTest,
    paper_variants,
)
from skicp.independence._split_comparison import Split
from skicp.regression import GAMRegressor
from skicp.testing import binomial_bound
from tests.helpers import Draws, at_most


def pvalue(test, data, columns=slice(None)):
    return test.fit(data.data[:, columns], data.target, environment=data.environment).pvalue_


@pytest.mark.slow
@pytest.mark.parametrize(
    "regressor",
    [
        RandomForestRegressor(50, min_samples_leaf=10),
        HistGradientBoostingRegressor(max_iter=40),
        make_pipeline(StandardScaler(), SVR()),
        pygam.LinearGAM(),
        GAMRegressor(),
        "forest",
    ],
    ids=lambda regressor: type(regressor).__name__,
)
@pytest.mark.parametrize("test", ["residual_distribution", "residual_covariance"])
def test_any_regressor_serves_every_subset(regressor, test, chain):
    icp = NonlinearICP(regressor, test, alpha=0.001, random_state=0)
    icp.fit(chain.X[["cause", "child"]], chain.y, environment=chain.site)
    assert len(icp.set_pvalues_) == 4
    assert icp.causal_parents_ == ("cause",)


@pytest.mark.parametrize("n_environments", [2, 4])
def test_residual_distribution_is_the_papers_algorithm(n_environments):
    rng = np.random.default_rng(0)
    site = np.arange(200) % n_environments
    X = rng.normal(size=(200, 1))
    y = X[:, 0] + rng.normal(size=200) + 0.5 * (site == 1)
    residuals = y - LinearRegression().fit(X, y).predict(X)
    pairs = [(residuals[site == k], residuals[site != k]) for k in range(n_environments)]
    count = 1 if n_environments == 2 else n_environments
    wilcoxon = count * min(stats.mannwhitneyu(*pair).pvalue for pair in pairs)
    levene = stats.levene(*(pair[0] for pair in pairs)).pvalue
    test = ResidualDistributionTest(LinearRegression()).fit(X, y, environment=site)
    assert test.pvalue_ == pytest.approx(2 * min(wilcoxon, levene))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "blind", "sighted"),
    [
        ("variance_change", TargetPredictionTest(random_state=0), ResidualCovarianceTest()),
        ("swapped_slopes", ResidualDistributionTest(), ResidualCovarianceTest()),
        ("higher_moments", LinearTest(), ResidualDistributionTest(method="ks")),
    ],
)
def test_the_papers_blind_spots(example, blind, sighted):
    draws = [make_paper_example(example, 600, seed) for seed in range(40)]
    assert sum(pvalue(blind, data) <= 0.05 for data in draws) <= binomial_bound(40, 0.05)
    assert sum(pvalue(sighted, data) > 0.05 for data in draws) <= binomial_bound(40, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("example", ["linear_finds_ancestor", "linear_finds_child"])
def test_linear_icp_rejects_the_true_set_where_the_default_does_not(example):
    draws = [make_paper_example(example, 3000, seed) for seed in range(40)]
    linear, default = (
        sum(pvalue(test, data, list(data.parents)) <= 0.05 for data in draws)
        for test in (LinearTest(), ResidualCovarianceTest())
    )
    assert default <= binomial_bound(40, 0.05) < linear


@pytest.mark.parametrize("n_environments", [2, 3])
def test_linear_test_agrees_with_causalicp(n_environments):
    rng = np.random.default_rng(0)
    site = np.arange(300) % n_environments
    X = rng.normal(size=(300, 3)) + 0.4 * site[:, None]
    y = X[:, 0] + 0.5 * X[:, 1] + rng.normal(size=300)
    table = np.column_stack([X, y])
    theirs = causalicp.fit([table[site == k] for k in range(n_environments)], 3).pvalues
    ours = NonlinearICP(test="linear").fit(X, y, environment=site).pvalues_
    # causalicp multiplies by one less than the number of environments that it compares.
    factor = 1 if n_environments == 2 else 3 / 2
    assert ours == pytest.approx([min(1, factor * theirs[k]) for k in range(3)], rel=1e-6)


def test_kernel_forms_agree():
    data = make_scenario("mean_shift", 400, random_state=0)
    exact = KernelTest("exact")
    reference = pvalue(exact, data)
    simulated = pvalue(KernelTest(null="simulated", random_state=0), data)
    low_rank = KernelTest("low_rank", random_state=0)
    assert pvalue(low_rank, data) == pytest.approx(reference, abs=0.01)
    assert low_rank.statistic_ == pytest.approx(exact.statistic_, rel=0.02)
    assert simulated == pytest.approx(reference, abs=0.03)


def test_a_large_exact_kernel_is_refused_and_auto_goes_on():
    data = make_scenario("slope_shift", 12_000, random_state=0)
    with pytest.raises(ValueError, match=r"12,000 rows needs 1.2 GB.*low_rank"):
        pvalue(KernelTest("exact"), data)
    assert pvalue(KernelTest(random_state=0), data) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"basis": SplineTransformer()},
        {"basis": "polynomial", "degree": "random"},
        {"noise": stats.t(3)},
        {"noise": lambda rng, size: rng.laplace(size=size)},
        {"residual_predictor": "forest"},
        {"residual_predictor": LinearRegression()},
    ],
    ids=lambda options: next(iter(options)),
)
def test_residual_prediction_reaches_its_smallest_pvalue_but_not_zero(options):
    data = make_scenario("additive", 150, random_state=0)
    data.target += 5 * (data.environment == 1)
    test = ResidualPredictionTest(n_draws=39, random_state=0, **options)
    assert pvalue(test, data) == pytest.approx(2 / 40)


def test_too_few_null_draws_warn(chain):
    with pytest.warns(LowPowerWarning, match="alpha=0.005"):
        icp = NonlinearICP(test="residual_prediction", alpha=0.005)
        icp.fit(chain.X, chain.y, environment=chain.site)
    with pytest.warns(LowPowerWarning, match="Raise n_draws"):
        ResidualPredictionTest(n_draws=20).fit(None, chain.y, environment=chain.site)


def test_the_split_is_two_thirds_stratified_and_keeps_groups_whole():
    data = make_scenario("panel", 900, random_state=0)
    passed = {"environment": data.environment, "groups": data.groups}
    test = Split(read_sample(data.data, data.target, passed)[0], 0).test
    assert np.bincount(data.environment[test]).tolist() == [100, 100, 100]
    assert not set(data.groups[test]) & set(data.groups[~test])


@pytest.mark.slow
@pytest.mark.parametrize(
    "test",
    [
        EnvironmentPredictionTest(LogisticRegression()),
        EnvironmentPredictionTest(LinearSVC(), method="wilcoxon"),
        EnvironmentPredictionTest(calibrated=False),
        TargetPredictionTest(LinearRegression(), calibrated=False),
        TargetPredictionTest(pygam.LinearGAM(), method="wilcoxon"),
        QuantilePredictionTest(ExtraTreesQuantileRegressor(20, min_samples_leaf=10)),
        QuantilePredictionTest(GradientBoostingRegressor(loss="quantile", n_estimators=20)),
        QuantilePredictionTest(make_pipeline(StandardScaler(), QuantileRegressor(alpha=0))),
    ],
    ids=lambda test: type(test).__name__,
)
def test_other_estimators_stand_in(test):
    data = make_scenario("additive", 300, 1, random_state=0)
    test.set_params(random_state=0)
    assert pvalue(test, data) > 0.001
    data.target += 5 * (data.environment == 1)
    assert pvalue(test, data) < 0.001


@pytest.mark.slow
@pytest.mark.parametrize("test", [EnvironmentPredictionTest, TargetPredictionTest])
def test_split_tests_keep_their_level_on_panels(test):
    def rejects(seed):
        data = make_scenario("panel", 400, random_state=seed)
        roles = {"environment": data.environment, "groups": data.groups}
        return test(random_state=0).fit(data.data, data.target, **roles).pvalue_ <= 0.05

    assert at_most(Draws(rejects, 60), 0.05)


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (QuantilePredictionTest(HistGradientBoostingRegressor()), "does not predict quantiles"),
        (QuantilePredictionTest(quantiles=[0.5, 1]), "strictly between"),
        (EnvironmentPredictionTest(LinearRegression()), "needs a classifier"),
        (EnvironmentPredictionTest(method="chi2", environment_type="continuous"), "wilcoxon"),
    ],
)
def test_unsuitable_settings_are_refused(test, message, chain):
    with pytest.raises(ValueError, match=message):
        test.fit(chain.X, chain.y, environment=chain.site)


@pytest.mark.parametrize("name", ["A", "B(i)", "E(i)", "E(ii)", "default"])
def test_the_papers_example_gives_x1(name, reference):
    if not (path := reference / "data" / "paper_example.csv").exists():
        pytest.skip("This needs simData, from the R package nonlinearICP.")
    data = pd.read_csv(path)
    icp = NonlinearICP(test=paper_variants().get(name), environment="environment", random_state=0)
    assert icp.fit(data.drop(columns="x2"), data.x2).causal_parents_ == ("x1",)

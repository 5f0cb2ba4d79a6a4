"""Ordinary input that could give a wrong answer in silence, or an obscure error."""

import random

import numpy as np
import pandas as pd
import pygam
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from quantile_forest import RandomForestQuantileRegressor
from scipy import special
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.model_selection import permutation_test_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skicp import NonlinearICP
from skicp.exceptions import AssumptionWarning
from skicp.independence import QuantilePredictionTest, ResidualCovarianceTest
from skicp.independence._registry import TESTS
from tests.helpers import text_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)


def fit(X, data, *arguments, y=None, **settings):
    icp = NonlinearICP(*arguments, **{"alpha": 0.01, "random_state": 0, **settings})
    return icp.fit(X, data.y if y is None else y, environment=data.site)


def test_integer_column_names(simple):
    data = simple()
    X = pd.DataFrame({1: data.rng.normal(size=900), 2: data.x, 3: data.rng.normal(size=900)})
    with pytest.warns(UserWarning, match="labels are positions"):
        icp = fit(X, data)
    assert icp.causal_parents_ == (1,)
    assert_array_equal(icp.predict(X[[3, 1, 2]]), icp.predict(X))
    with pytest.raises(ValueError, match="was fitted on"):
        icp.predict(X.set_axis([4, 5, 6], axis=1))


def test_series_in_a_dict_must_share_their_index(simple):
    data = simple()
    x = pd.Series(data.x)
    with pytest.raises(ValueError, match="index"):
        fit({"x": x, "other": (x**2)[::-1]}, data)


def test_a_declared_order_codes_two_classes(simple):
    data = simple()
    icp = fit({"x": data.x}, data, y=pd.cut(data.y, [-9, 1, 9], labels=["low", "high"]))
    assert icp.average_causal_effect({"x": [0.0]}, {"x": 2.0}, sets=[["x"]]).lower[0] > 0.5
    assert "low = 0 and high = 1" in text_of(icp)


def test_a_classifier_as_the_regressor_gives_probabilities(simple):
    data = simple()
    y = data.rng.random(900) < special.expit(data.x - 1)
    icp = fit({"x": data.x}, data, LogisticRegression(), y=y)
    effect = icp.average_causal_effect({"x": [1.0]}, {"x": 2.5}, n_bootstrap=40)
    assert 0.2 < effect.lower[0] < special.expit(1.5) - 0.5 < effect.upper[0] < 0.45


def test_moving_a_screened_out_candidate_warns(simple):
    data = simple()
    X = pd.DataFrame({"x": data.x, "noise": data.rng.normal(size=900)})
    with pytest.warns(AssumptionWarning, match="zero is assumed"):
        fit(X, data, screening=1).average_causal_effect(X[:2], {"noise": 1.0})


@pytest.mark.parametrize(
    "name", ["residual_covariance", "environment_prediction", "target_prediction"]
)
@pytest.mark.parametrize("n_groups", [3, 4])
def test_groups_on_which_a_test_could_never_reject_are_refused(simple, name, n_groups):
    data = simple()
    groups = np.where(
        np.arange(900) < 300, data.site, data.site + (n_groups - 3) * (data.site == 2)
    )
    with pytest.raises(ValueError, match="group"):
        TESTS[name]().fit(None, data.y + 10 * data.site, environment=data.site, groups=groups)


def test_with_linear_first_small_pvalues_are_those_of_parents(simple):
    data = simple()
    data.y = 0.3 * data.x + 2 * data.rng.normal(size=900)
    empty = fit({"x": data.x}, data, test="linear").set_pvalues_[()]
    for alpha in (1.5 * empty, 2.5 * empty):
        icp = fit({"x": data.x}, data, linear_first=True, alpha=alpha)
        assert (icp.pvalues_[0] <= alpha) == bool(icp.causal_parents_) == (alpha > 2 * empty)


def test_the_quantile_forest_leaves_the_random_module_alone(simple):
    data, state = simple(n_rows=150), random.getstate()
    fit({"x": data.x}, data, test="quantile_prediction")
    assert random.getstate() == state


@pytest.mark.parametrize("kind", ["counts", "amounts"])
def test_bands_of_a_positive_target(simple, kind):
    data = simple()
    mean = np.exp(0.5 * data.x)
    y = data.rng.poisson(mean) if kind == "counts" else data.rng.exponential(mean)
    band = fit({"x": data.x}, data, PoissonRegressor(alpha=0), y=y).predict_intervention(
        {"x": [0.0]}, sets=[["x"]], n_bootstrap=30
    )
    assert 0.7 < band.lower[0] < band.upper[0] < 1.3


def test_functions_and_tests_get_a_columns_own_type(simple):
    data, seen = simple(), []

    class Spy(BaseEstimator):
        def fit(self, X, y, *, environment):
            seen.extend(X["code"].cat.categories if "code" in X else [])
            self.pvalue_ = 1.0
            return self

    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(10 * data.x), unit="D")
    X = pd.DataFrame({"day": days, "code": pd.Categorical(data.rng.choice([10, 20], 900))})
    icp = fit(X, data, test=Spy())
    assert {type(level) for level in seen} == {int}
    later = {"day": lambda day: day + np.timedelta64(10, "D")}
    effect = icp.average_causal_effect(X[:3], later, sets=[["day"]])
    assert_allclose(effect.estimate, 1, atol=0.15)


def test_nanoseconds_are_a_continuous_environment(simple):
    data = simple()
    stamps = 1_700_000_000 * 10**9 + 10**9 * np.arange(900) + 1
    for environment_type in ("auto", "continuous"):
        test = ResidualCovarianceTest(environment_type=environment_type)
        assert test.fit(None, data.y, environment=stamps).environment_type_ == "continuous"


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (
            [
                make_column_transformer(
                    (StandardScaler(), make_column_selector(dtype_include="number"))
                ),
                LinearRegression(),
            ],
            "Drop the ColumnTransformer",
        ),
        ([StandardScaler(), pygam.LinearGAM()], "GAMRegressor"),
    ],
)
def test_pipelines_that_cannot_work_name_the_fix(chain, steps, message):
    with pytest.raises(ValueError, match=message):
        fit(chain.X, chain, make_pipeline(*steps))


def test_a_quantile_forest_of_few_trees(simple):
    data = simple(n_rows=300)
    test = QuantilePredictionTest(
        RandomForestQuantileRegressor(10, min_samples_leaf=5), random_state=0
    )
    assert (
        test.fit({"x": data.x}, data.y + 3 * (data.site == 1), environment=data.site).pvalue_ < 0.01
    )


def test_permutation_test_score(chain):
    table, icp = chain.X[["cause"]].assign(site=chain.site), NonlinearICP(environment="site")
    with pytest.raises(ValueError, match="to_numpy"):
        permutation_test_score(icp, table, pd.Series(chain.y), cv=2, n_permutations=1)
    score, permuted, _ = permutation_test_score(icp, table, chain.y, cv=2, n_permutations=2)
    assert score > 0.7 > 0.1 > permuted.max()

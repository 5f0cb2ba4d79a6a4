import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

from skicp import NonlinearICP
from skicp.effects import _fitted_sets
from skicp.effects._bootstrap import Blocks
from skicp.exceptions import (
    DependentRowsWarning,
    ExtrapolationWarning,
    ModelRejectedError,
    ModelRejectedWarning,
)
from skicp.regression import SplineRegressor
from skicp.testing import binomial_bound
from tests.helpers import Draws, at_least

quiet = pytest.mark.filterwarnings("ignore::skicp.exceptions.ModelRejectedWarning")


@pytest.fixture
def icp(chain):
    model = NonlinearICP(environment="site", random_state=0)
    return model.fit(chain.X.assign(site=chain.site), chain.y)


@pytest.fixture
def rows():
    return pd.DataFrame({"cause": [0.0, 1.0, 2.0], "child": 1.0, "bystander": 0.0})


def assert_same(first, second):
    assert_array_equal(first.to_frame(), second.to_frame())


def test_every_form_of_do_means_the_same(icp, rows):
    expected = icp.average_causal_effect(rows, do={"cause": 1.0})
    assert_allclose(expected.estimate, np.sin(1) + 1 - np.sin(rows.cause) - rows.cause, atol=0.2)
    for do in ({"cause": [1, 1, 1]}, {"cause": lambda x: x**0}, rows.assign(cause=1.0)):
        assert_same(icp.average_causal_effect(rows, do=do), expected)
    assert expected.to_frame().loc[1].tolist() == [0, 0, 0]
    assert expected.confidence_level == pytest.approx(0.9)


def test_paired_differences_beat_subtracting_bands(icp, rows):
    effect = icp.average_causal_effect(rows, do={"cause": lambda x: x + 0.01})
    level = icp.predict_intervention(rows)
    assert np.all(effect.upper - effect.lower < (level.upper - level.lower) / 5)


def test_the_band_is_the_union_and_the_estimate_is_the_minimal_sets(icp, rows, chain):
    icp.set_params(tolerance=0).fit(chain.X.assign(site=chain.site), chain.y)
    effect = icp.predict_intervention(rows)
    assert list(effect.per_set) == icp.accepted_sets_
    assert_array_equal(effect.lower, np.min([e.lower for e in effect.per_set.values()], axis=0))
    assert_array_equal(effect.upper, np.max([e.upper for e in effect.per_set.values()], axis=0))
    alone = SplineRegressor().fit(chain.X[["cause"]], chain.y)
    assert_allclose(effect.estimate, alone.predict(rows))


def test_pruning_never_narrows_a_band(icp, rows, chain):
    pruned = NonlinearICP(prune=True, random_state=0).fit(chain.X, chain.y, environment=chain.site)
    full, wide = icp.predict_intervention(rows), pruned.predict_intervention(rows)
    assert len(wide.per_set) == 4
    assert np.all(wide.lower <= full.lower) and np.all(wide.upper >= full.upper)


def test_a_child_has_no_effect_although_regression_says_so(icp, rows):
    effect = icp.average_causal_effect(rows, do={"child": 2.0})
    assert np.all(effect.lower <= 0) and np.all(effect.upper >= 0)
    assert np.all(icp.average_causal_effect(rows, {"child": 2.0}, sets=[list(rows)]).lower > 0)


def test_an_average_has_its_own_narrower_interval(icp, chain):
    options = {"X": chain.X, "do": {"cause": lambda x: 0.9 * x}}
    each, mean = (icp.average_causal_effect(**options, average=flag) for flag in (False, True))
    assert abs(mean.estimate - each.estimate.mean()) < (mean.upper - mean.lower) / 4
    assert mean.upper - mean.lower < np.mean(each.upper - each.lower)


class Counting(LinearRegression):
    n_fits = 0

    def fit(self, X, y):
        Counting.n_fits += 1
        return super().fit(X, y)


@pytest.mark.parametrize(("budget", "refitted"), [(1e9, False), (0, True)])
def test_models_are_fitted_when_needed_and_calls_repeat(chain, rows, budget, refitted, monkeypatch):
    monkeypatch.setattr(_fitted_sets, "_CACHE_BYTES", budget)
    monkeypatch.setattr(Counting, "n_fits", 0)
    icp = NonlinearICP(Counting(), "kernel").fit(chain.X, chain.y, environment=chain.site)
    assert Counting.n_fits == 0
    first, n_fits = icp.predict_intervention(rows, n_bootstrap=20), Counting.n_fits
    assert_same(icp.predict_intervention(rows, n_bootstrap=20), first)
    assert Counting.n_fits == (2 if refitted else 1) * n_fits > 0


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("scheme", ["wild", "groups", "block"])
@pytest.mark.parametrize("regressor", [None, LinearRegression()], ids=["spline", "linear"])
def test_coverage_of_the_true_set(scheme, regressor):
    def covers(seed):
        rng = np.random.default_rng(seed)
        unit, year = np.divmod(np.arange(400), 10)
        x, noise = rng.normal(size=400) + rng.normal(size=40)[unit], rng.normal(size=400)
        noise = noise * np.abs(x) if scheme == "wild" else noise + rng.normal(size=40)[unit]
        kept = rng.random(400) < 0.9
        given = {"wild": {}, "groups": {"groups": unit}, "block": {"groups": unit, "time": year}}
        icp = NonlinearICP(regressor, random_state=seed).fit(
            x[kept, None],
            (x + noise)[kept],
            environment=unit[kept] % 2,
            **{name: values[kept] for name, values in given[scheme].items()},
        )
        effect = icp.average_causal_effect([[-1.0]], {0: 1.0}, sets=[(0,)], n_bootstrap=60)
        return effect.lower[0] <= 2 <= effect.upper[0]

    assert at_least(Draws(covers, 150 if regressor is None else 40), 0.95)


@pytest.mark.slow
@quiet
def test_simultaneous_bands_cover_the_whole_curve():
    grid, misses = np.linspace(-1.5, 1.5, 40)[:, None], np.zeros(2)
    for seed in range(150):
        x, noise = np.random.default_rng(seed).normal(size=(2, 400))
        icp = NonlinearICP(random_state=seed)
        icp.fit(x[:, None], np.sin(2 * x) + noise, environment=np.arange(400) % 2)
        for flag in (False, True):
            band = icp.predict_intervention(grid, sets=[(0,)], simultaneous=flag)
            truth = np.sin(2 * grid[:, 0])
            misses[int(flag)] += np.any((truth < band.lower) | (truth > band.upper))
    assert misses[1] <= binomial_bound(150, 0.05) < misses[0]


@pytest.mark.filterwarnings("ignore::skicp.exceptions.ExtrapolationWarning")
@quiet
def test_prediction_intervals_cover_where_the_noise_is_wide_and_skewed():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 20_000)
    y = x + (0.2 + x) * (rng.exponential(size=20_000) - 1)
    icp = NonlinearICP().fit(x[:19_000, None], y[:19_000], environment=np.arange(19_000) % 2)
    band = icp.predict_intervention(x[19_000:, None], sets=[(0,)], interval="prediction")
    missed, wide = (y[19_000:] < band.lower) | (y[19_000:] > band.upper), x[19_000:] > 2
    assert 0 < missed[wide].sum() <= binomial_bound(wide.sum(), 0.05)
    assert (band.upper - band.lower)[wide].min() > 1.5 * (band.upper - band.lower)[
        x[19_000:] < 1
    ].max()


def test_blocks_are_consecutive_come_from_one_donor_and_span_no_gap():
    time = np.array([0, 1, 2, 3, 4, 5, 0, 1, 2, 7, 8, 9, 10, 4])
    groups = np.array([0] * 6 + [1] * 7 + [2])
    residuals = 100.0 * groups + time
    draws = Blocks(groups, time, 3).draw(residuals, 50, np.random.default_rng(0)) + residuals.mean()
    for block in ([0, 1, 2], [3, 4, 5], [6, 7, 8], [9, 10, 11]):
        assert_allclose(np.diff(draws[:, block]), 1)
    donors = np.round(draws / 100)
    assert np.all(donors[:, :6] == donors[:, :1])
    assert set(donors.ravel()) == {0, 1}


def test_the_default_scheme_follows_fit(chain, rows):
    unit, year = np.divmod(np.arange(600), 10)
    for scheme, given in (("groups", {}), ("block", {"time": year})):
        icp = NonlinearICP().fit(chain.X, chain.y, environment=chain.site, groups=unit, **given)
        assert_same(
            icp.predict_intervention(rows), icp.predict_intervention(rows, bootstrap=scheme)
        )
    with pytest.warns(DependentRowsWarning):
        icp.predict_intervention(rows, bootstrap="wild")


def test_leaving_the_data_warns(icp, rows):
    with pytest.warns(ExtrapolationWarning, match=r"'cause' leaves .* in 3 row"):
        icp.predict_intervention(rows, do={"cause": 50})
    with pytest.warns(ExtrapolationWarning, match=r"combine \['cause', 'child'\]"):
        icp.predict_intervention(rows, {"cause": -1, "child": 5}, sets=[("cause", "child")])


@pytest.mark.filterwarnings("error")
def test_the_fitted_rows_themselves_do_not_warn(icp, chain):
    assert len(icp.predict_intervention(chain.X, sets=[list(chain.X)]).lower) == 600


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"do": {"caus": 1}}, "Unknown label 'caus' in do"),
        ({"do": {"site": 1}}, "'site' in do is an environment"),
        ({"do": {"cause": [1, 2]}}, "2 rows and X has 3"),
        ({"do": {"cause": np.nan}}, "missing value"),
        ({"do": {"cause": "high"}}, "was numeric in fit"),
        ({"do": {"cause": pd.Series([1, 2, 3], index=[2, 1, 0])}}, "indexes"),
        ({"sets": ["cause"]}, "list of one or more sets"),
        ({"bootstrap": "block"}, "needs time"),
        ({"bootstrap": "groups"}, "Pass groups"),
        ({"interval": "wide"}, "interval"),
        ({"interval": "prediction", "average": True}, "no observation"),
    ],
)
def test_bad_queries_are_named(icp, rows, options, message):
    with pytest.raises(ValueError, match=message):
        icp.predict_intervention(rows, **options)


@pytest.mark.parametrize("regressor", [None, LinearRegression()], ids=["spline", "linear"])
def test_interventions_on_a_category(chain, regressor):
    X = pd.DataFrame({"kind": np.where(chain.X.cause > 1, "high", "low")})
    y = 2 * (X.kind == "high") + chain.X.bystander
    icp = NonlinearICP(regressor, alpha=0.001).fit(X, y, environment=chain.site)
    effect = icp.average_causal_effect({"kind": ["low"]}, do={"kind": "high"})
    assert 1.5 < effect.lower[0] < 2 < effect.upper[0] < 2.5
    with pytest.raises(ValueError, match="unseen category 'medium'"):
        icp.predict_intervention(X, do={"kind": "medium"})


def test_a_rejected_model_predicts_but_gives_effects_only_by_assumption(chain, rows):
    with pytest.warns(ModelRejectedWarning):
        icp = NonlinearICP().fit(
            chain.X[["cause"]], chain.y + chain.site % 2, environment=chain.site
        )
    assert icp.predictive_set_ == ("cause",)
    assert icp.predict(rows).shape == (3,)
    with pytest.raises(ModelRejectedError, match="sets="):
        icp.predict_intervention(rows)
    assert list(icp.predict_intervention(rows, sets=[["cause"], []]).per_set) == [(), ("cause",)]

"""No false cause from a shape that splines miss, and no real change lost to the safeguard."""

from functools import partial

import numpy as np
import pytest

from benchmarks import _shapes as shapes
from skicp import MechanismChangeDetector, NonlinearICP
from skicp.exceptions import AssumptionWarning
from skicp.independence import CombinedTest, ResidualCovarianceTest
from skicp.independence._covariance import prepared
from tests.helpers import Draws, at_least, at_most, kinds, text_of

pytestmark = pytest.mark.filterwarnings("ignore::skicp.exceptions.AssumptionWarning")
CASES = shapes.SHARED | shapes.FORMS
HARD = [
    "A product",
    "A tree of rules",
    "A switch, among 6 causes",
    "A tariff with brackets",
    "Steps of a sum",
    "Points, rounded",
    "A product: two classes",
    "A product: three classes",
    "A product: survival",
    "A product: series",
    "A switch of regime: three sites",
    "A switch of regime: groups of 5",
]
PRODUCT = CASES["A product"]


def rejections(case, n_draws):
    test = ResidualCovarianceTest()
    return Draws(lambda seed: test.fit(**case(2000, seed)).pvalue_ <= 0.05, n_draws)


def table_of(data):
    return dict(zip("abc", data["X"].T, strict=True)) | {"z": data["environment"]}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_a_shared_shape_is_no_evidence_but_an_effect_on_top_of_it_is(name):
    assert at_most(rejections(CASES[name], 16), 0.05)
    assert at_least(rejections(partial(CASES[name], effect=0.5), 6), 0.9)


def test_repeated_rows_of_a_unit_do_not_explain_each_other():
    def case(n_rows, seed):
        data = CASES["Additive"](n_rows // 5, seed, effect=0.5)
        units = np.arange(n_rows) // 5
        return {name: values[units] for name, values in data.items()} | {"groups": units}

    assert at_least(rejections(case, 6), 0.95)


@pytest.mark.slow
def test_a_clear_change_is_not_overturned_by_chance():
    """Slopes below 0 on the learners' predictions overturned about one of these in fifty."""

    def case(_, seed):
        rng, week = np.random.default_rng(seed), np.repeat([0, 1], 500)
        queue = 2 * np.tanh(rng.normal(size=1000)) + rng.normal(size=1000) + 1.5 * week
        latency = queue + rng.normal(size=1000)
        X = {"latency": latency, "timeouts": latency + rng.normal(size=1000) > 2}
        return {"X": X, "y": queue, "environment": week}

    assert all(rejections(case, 40))


@pytest.mark.slow
@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("n_values", [2, 1000])
def test_a_cause_is_seen_given_categories_alone(is_binary, n_values):
    """Rows with equal columns differ only by rounding, from which nothing may be learned."""

    def case(n_rows, seed):
        rng = np.random.default_rng(seed)
        X, cause = rng.integers(2, size=(n_rows, 2)), rng.integers(n_values, size=n_rows)
        y = rng.normal(X.sum(axis=1) / 4 + cause / cause.std() / 5)
        return {"X": X, "y": y > 1.5 if is_binary else y, "environment": cause / 3}

    assert at_least(rejections(case, 10), 0.95)


def test_a_large_change_is_seen_given_a_set_that_nearly_determines_the_site():
    def case(n_rows, seed):
        rng, site = np.random.default_rng(seed), np.arange(n_rows) % 2
        X = rng.normal(3.8 * site[:, None], size=(n_rows, 2))
        return {"X": X, "y": rng.normal(X[:, 0] + 3 * site), "environment": site}

    assert at_least(rejections(case, 8), 0.95)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"prune": True},
        {"missing": "drop"},
        {"test": CombinedTest(["residual_covariance", "residual_covariance"])},
    ],
    ids=str,
)
def test_a_harmless_known_column_is_not_named(settings):
    data = PRODUCT(2000, 0)
    X = table_of(data)
    if "missing" in settings:
        X["a"][::20] = np.nan
    with pytest.warns(AssumptionWarning, match="fits poorly, and the data cannot decide"):
        icp = NonlinearICP(non_descendants=list(X), **settings).fit(X, data["y"])
    assert "z" not in icp.causal_parents_
    assert "no evidence that other columns, or the environment, have no effect" in text_of(icp)


def test_the_shape_as_a_column_ends_the_doubt():
    data = PRODUCT(2000, 0)
    X = table_of(data) | {"abc": data["X"].prod(axis=1)}
    icp = NonlinearICP(non_descendants=list(X)).fit(X, data["y"])
    assert icp.causal_parents_ == ("abc",)
    assert "poor_fit" not in kinds(icp)


def test_misfit_gives_no_total_rejection_and_no_flag():
    data = PRODUCT(2000, 0)
    icp = NonlinearICP().fit(**data)
    assert icp.accepted_sets_ == [(0, 1, 2)]
    table = dict(zip("abcy", [*data["X"].T, data["y"]], strict=True))
    detector = MechanismChangeDetector().fit(
        table, environment=data["environment"] > 0, targets="y"
    )
    assert detector.to_frame().verdict["y"] == "undecided"


def test_an_assumed_set_that_fits_poorly_gives_no_conclusion():
    icp = NonlinearICP(always_include=[0, 1, 2]).fit(**PRODUCT(2000, 0))
    assert text_of(icp).startswith("No conclusion: the model fits poorly.")


@pytest.mark.slow
def test_a_search_looks_twice_at_some_sets_and_gives_lower_bounds_for_the_rest(monkeypatch):
    data, looked, look = CASES["A product, among 6 causes"](1000, 0), [], prepared.kept_shares
    monkeypatch.setattr(prepared, "kept_shares", lambda *a: looked.append(a) or look(*a))
    icp = NonlinearICP().fit(**data)
    assert 0 < len(looked) < len(icp.set_pvalues_)
    ratios = []
    for columns, pvalue in list(icp.set_pvalues_.items())[1::4]:
        test = ResidualCovarianceTest().fit(**data | {"X": data["X"][:, columns]})
        ratios.append(test.pvalue_ / pvalue)
    # The first look's single precision moves a tiny p-value in its fourth digit.
    assert min(ratios) > 0.99
    assert max(ratios) > 2


def test_the_order_of_rows_and_columns_and_their_units_have_no_say():
    data = CASES["A tree of rules"](1000, 0, effect=0.5)
    turned = {name: values[::-1] for name, values in data.items()}
    turned["X"] = 1e6 + 1e3 * turned["X"][:, ::-1]
    first, second = (ResidualCovarianceTest().fit(**d).statistic_ for d in (data, turned))
    assert first == pytest.approx(second, rel=1e-3)

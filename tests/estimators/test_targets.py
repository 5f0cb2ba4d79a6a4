"""Classes, grades and survival."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from skicp import NonlinearICP, NonlinearICPClassifier, NonlinearICPSurvival
from skicp.datasets import TARGET_SCENARIOS, make_target_scenario
from skicp.independence import ResidualCovarianceTest
from skicp.testing import causal_data, causal_models
from tests.helpers import Draws, at_least, at_most, text_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)


KINDS = ["two classes", "three classes", "grades", "survival"]


def draw(kind, seed=0, n_rows=1500):
    """A cause, a shifted child and a bystander."""
    rng, site = np.random.default_rng(seed), np.arange(n_rows) % 3
    x = rng.normal(size=n_rows) + site - 1
    if kind == "survival":
        times, ends = rng.exponential(np.exp(-x)), rng.exponential(3, n_rows)
        y = np.rec.fromarrays([times <= ends, np.minimum(times, ends)], names="event,time")
        level, estimator = -np.log(y.time), NonlinearICPSurvival(horizon=1.0)
    else:
        level = np.searchsorted(
            [0] if kind == "two classes" else [-1, 1], x + rng.logistic(size=n_rows)
        )
        y = pd.Categorical.from_codes(level, ["low", "mid", "high"], ordered=kind == "grades")
        estimator = NonlinearICPClassifier()
    child = level + rng.normal(size=n_rows) + 2 * (site == 1)
    X = pd.DataFrame({"x": x, "child": child, "bystander": rng.normal(size=n_rows)})
    return estimator.set_params(random_state=0), {"X": X, "y": y, "environment": site}


def rejects(kind, seed, ratio=1.0):
    data = make_target_scenario(
        kind, 3000 if kind == "rare_events" else 1500, 1, ratio=ratio, random_state=seed
    )
    y = pd.Categorical(data.target, ordered=True) if "odds" in kind else data.target
    return ResidualCovarianceTest().fit(data.data, y, environment=data.environment).pvalue_ <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", TARGET_SCENARIOS)
def test_level(kind):
    assert at_most(Draws(lambda seed: rejects(kind, seed), 150), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "ratio"),
    [("two_classes", 2), ("three_classes", 2), ("proportional_odds", 2), ("tied_times", 1.5)],
)
def test_power(kind, ratio):
    assert at_least(Draws(lambda seed: rejects(kind, seed, ratio), 40), 0.9)


@pytest.mark.parametrize("values", [(0, 1), (-3.5, 20.0)])
def test_two_numbers_are_tested_as_two_classes(values):
    data = make_target_scenario("rare_events", 3000, 1, random_state=0)
    as_numbers, as_classes = (
        ResidualCovarianceTest().fit(data.data, y, environment=data.environment).pvalue_
        for y in (np.where(data.target == "a", *values), data.target)
    )
    assert as_numbers == pytest.approx(as_classes)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_cause_and_its_effect_are_found(kind):
    icp, data = draw(kind)
    icp.set_params(alpha=0.01).fit(**data)
    assert icp.causal_parents_ == tuple(icp.get_feature_names_out()) == ("x",)
    assert icp.score(data["X"], data["y"]) > 0.5
    origin = data["X"][:1] * 0
    effect = icp.average_causal_effect(origin, {"x": 1.0})
    if kind == "survival":
        truth = np.exp(-np.e) - np.exp(-1)
    else:
        cut = 0 if kind == "two classes" else -1
        effect, truth = effect.of_class("low"), special.expit(cut - 1) - special.expit(cut)
    assert truth - 0.2 < effect.lower[0] < truth < effect.upper[0] < 0
    extreme = icp.predict_intervention(data["X"], simultaneous=True)
    assert extreme.lower.min() >= 0
    assert extreme.upper.max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dependence", ["groups", "time"])
def test_all_options_work_together(kind, dependence):
    icp, data = draw(kind)
    data["X"].loc[::11, "x"] = np.nan
    data["X"]["noise"] = np.random.default_rng(1).normal(size=1500)
    data["environment"] = np.arange(1500) % 6
    data[dependence] = np.arange(1500) // (5 if dependence == "groups" else 1)
    icp.set_params(tolerance=0.02, max_invalid_environments=1, missing="drop", screening=3)
    assert icp.fit(**data).causal_parents_ == ("x",)
    assert "Causal parents: x" in text_of(pickle.loads(pickle.dumps(icp)))
    band = icp.average_causal_effect(data["X"][1:4], {"x": 2.0}, n_bootstrap=40)
    assert np.all((band.lower >= -1) & (band.lower < band.upper) & (band.upper <= 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [LogisticRegression(), RandomForestClassifier(30, min_samples_leaf=30)]
)
def test_any_classifier_serves(model):
    icp, data = draw("three classes")
    data["X"] = data["X"][["x"]]
    icp.set_params(estimator=model, alpha=0.01).fit(**data)
    assert icp.causal_parents_ == ("x",)
    assert icp.classes_.tolist() == ["high", "low", "mid"]
    truth = np.diff(special.expit([-np.inf, -2, 0, np.inf]))[[2, 0, 1]]
    assert_allclose(icp.predict_proba({"x": [1.0]})[0], truth, atol=0.15)
    assert_allclose(
        icp.predict_intervention({"x": [1.0]}, n_bootstrap=20).estimate[0], truth, atol=0.15
    )


def test_the_classifier_in_grid_search_and_calibration():
    icp, data = draw("two classes", n_rows=600)
    X, y = data["X"][["x"]].assign(site=data["environment"]), np.asarray(data["y"])
    icp.set_params(environment="site")
    search = GridSearchCV(
        icp, {"estimator__n_knots": [3, 8]}, scoring="roc_auc", cv=2, error_score="raise"
    )
    assert search.fit(X, y).best_score_ > 0.7
    assert CalibratedClassifierCV(icp, cv=2).fit(X, y).score(X, y) > 0.65


def test_survival_in_a_pipeline_and_a_grid_search():
    icp, data = draw("survival", n_rows=600)
    model = Pipeline([("scale", StandardScaler()), ("icp", icp)])
    search = GridSearchCV(model, {"icp__estimator__n_knots": [3, 8]}, cv=2, error_score="raise")
    assert search.fit(data["X"], data["y"], icp__environment=data["environment"]).best_score_ > 0.7


def survival(event, time):
    return np.rec.fromarrays([np.resize(event, 90), np.resize(time, 90)])


@pytest.mark.parametrize(
    ("estimator", "y", "message"),
    [
        (NonlinearICP(), np.resize(list("abcd"), 90), "NonlinearICPClassifier"),
        (NonlinearICP(), survival([True, False], np.arange(90.0)), "NonlinearICPSurvival"),
        (NonlinearICPClassifier(), np.full(90, "a"), "one class"),
        (
            NonlinearICPClassifier(test="kernel"),
            np.resize(list("abcd"), 90),
            "ResidualCovarianceTest",
        ),
        (NonlinearICPSurvival(), np.arange(90.0), "structured array"),
        (NonlinearICPSurvival(), survival(False, np.arange(90.0)), "no events"),
        (NonlinearICPSurvival(), survival(True, np.arange(90.0) - 1), "negative"),
        (
            NonlinearICPSurvival(test="linear"),
            survival(True, np.arange(90.0)),
            "ResidualCovarianceTest",
        ),
    ],
)
def test_bad_targets_are_named(simple, estimator, y, message):
    data = simple(n_rows=90)
    with pytest.raises(ValueError, match=message):
        estimator.fit({"x": data.x}, y, environment=data.site)


def test_bad_questions_are_named():
    icp, data = draw("survival", n_rows=300)
    with pytest.raises(ValueError, match="past the end"):
        icp.fit(**data).predict_intervention(data["X"], horizon=1e6)
    icp, data = draw("three classes", n_rows=300)
    with pytest.raises(ValueError, match="unseen"):
        icp.fit(**data).score(data["X"], np.full(300, "other"))


@pytest.mark.parametrize("target", ["classes", "ordinal", "survival"])
@settings(max_examples=6)
@given(data=st.data())
def test_results_do_not_depend_on_the_order_of_rows(target, data):
    drawn = data.draw(causal_data(causal_models(max_candidates=2), target=target))
    icp = NonlinearICPSurvival() if target == "survival" else NonlinearICPClassifier()
    forward, backward = (
        icp.fit(
            drawn.X[::step], drawn.y[::step], environment=drawn.environment[::step]
        ).set_pvalues_
        for step in (1, -1)
    )
    assert forward == pytest.approx(backward, rel=1e-4)

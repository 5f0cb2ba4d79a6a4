"""Candidates that are known not to be effects of the target."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.utils import Bunch

from skicp import InvariantGraph, NonlinearICP, NonlinearICPClassifier, NonlinearICPSurvival
from skicp.independence import CombinedTest
from skicp.plotting import ResidualDisplay, RobustnessDisplay
from skicp.preprocessing import add_lags, is_lag
from skicp.testing import causal_data
from tests.helpers import Draws, at_most, text_of

KNOWN = ["dose", "age"]


def trial(seed=0, n_rows=900):
    """dose and diet cause y. The sites move diet and a child, but not dose. age is no cause."""
    rng = np.random.default_rng(seed)
    site = rng.integers(3, size=n_rows)
    dose, age, diet, noise, own = rng.normal(size=(5, n_rows))
    diet += site
    y = dose + np.tanh(diet) * 2 + 0.7 * noise
    X = pd.DataFrame({"dose": dose, "age": age, "diet": diet, "child": y + own + 2 * (site == 1)})
    return Bunch(X=X, y=y, site=site, rng=rng)


def fit(data, estimator=NonlinearICP, passed=None, **options):
    icp = estimator(**{"non_descendants": KNOWN, "alpha": 0.01, **options})
    return icp.fit(data.X, data.y, **{"environment": data.site, **(passed or {})})


def test_a_cause_that_no_environment_moves_is_found_and_marked():
    assert fit(trial(), non_descendants=None).causal_parents_ == ("diet",)
    icp = fit(trial())
    assert icp.causal_parents_ == ("dose", "diet")
    assert icp.to_frame().uses_non_descendants.tolist() == [True, False, False, False]
    assert "Resting on non_descendants: dose." in text_of(icp)
    assert icp.defining_sets_ == [("dose",), ("diet",)]
    effect = icp.average_causal_effect(trial().X[:1] * 0, {"dose": 1.0})
    assert effect.decided
    assert effect.lower[0] < 1 < effect.upper[0] < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"non_descendants": lambda label: label in KNOWN},
        {"tolerance": 0.05},
        {"prune": True},
        {"screening": 3},
        {"screening": 3, "screening_fraction": 0.3},
        {"always_include": "diet"},
        {"max_invalid_environments": 1},
        {"test": "kernel"},
        {"test": CombinedTest(["residual_covariance"] * 2)},
        {"passed": {"groups": np.arange(900) // 6}},
        {"passed": {"time": np.arange(900)}},
        {"passed": {"time": np.arange(900) // 30, "groups": np.arange(900) % 30}},
        {"passed": {"environment": None}},
        {"passed": {"environment": None, "time": np.arange(900)}},
    ],
)
def test_it_works_with_other_features(options):
    icp = fit(trial(n_rows=900), **options)
    assert "dose" in icp.causal_parents_
    assert set(icp.causal_parents_) <= {"dose", "diet"}
    assert icp.invalid_environments_ == ()
    assert "dose" in text_of(icp)
    assert np.isfinite(icp.predict(trial().X[:3])).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["classes", "survival"])
@pytest.mark.parametrize("has_environment", [True, False])
def test_it_serves_every_kind_of_target(kind, has_environment):
    data = trial()
    data.X = data.X.drop(columns="child")
    times = data.rng.exponential(np.exp(-data.y))
    estimator, data.y = {
        "classes": (NonlinearICPClassifier, np.digitize(data.y, [0, 2])),
        "survival": (NonlinearICPSurvival, np.rec.fromarrays([times < 2, np.minimum(times, 2)])),
    }[kind]
    icp = fit(data, estimator, None if has_environment else {"environment": None})
    assert icp.causal_parents_ == (("dose", "diet") if has_environment else ("dose",))
    assert "dose" in text_of(icp)


def test_categories_and_missing_values_serve():
    data = trial()
    arm = data.rng.choice(["a", "b", "c"], 900)
    data.y += arm == "b"
    data.X = data.X.assign(arm=arm).drop(columns="child").mask(data.rng.random((900, 4)) < 0.1)
    icp = fit(data, non_descendants=[*KNOWN, "arm"], missing="drop")
    assert icp.causal_parents_ == ("dose", "diet", "arm")


def test_without_an_environment_displays_and_pickles_work():
    icp = fit(trial(), passed={"environment": None})
    assert icp.environment_type_ == ()
    assert pickle.loads(pickle.dumps(icp)).causal_parents_ == ("dose",)
    assert len(ResidualDisplay.from_estimator(icp).residuals) == 5
    assert "dose" in RobustnessDisplay.from_estimator(icp).candidates


def test_a_memory_tells_the_knowledge_apart(tmp_path):
    assert fit(trial(), non_descendants=None, memory=tmp_path).causal_parents_ == ("diet",)
    fits = [fit(trial(), memory=tmp_path) for _ in range(2)]
    assert fits[0].causal_parents_ == ("dose", "diet")
    assert fits[0].to_frame().equals(fits[1].to_frame())


@pytest.mark.slow
@pytest.mark.parametrize("time", [None, np.arange(900)])
def test_lags_are_found_also_where_the_series_wanders(time):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 900))
    for t in range(1, 900):
        y[t] += 0.97 * y[t - 1] + np.tanh(x[t - 1])
    X = add_lags({"x": x}, 2, y=y)
    icp = NonlinearICP(non_descendants=is_lag, missing="drop", alpha=0.01).fit(X, y, time=time)
    assert icp.causal_parents_ == ("x_lag1", "y_lag1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"non_descendants": ["does"]}, "Unknown label 'does' in non_descendants.*'dose'"),
        ({"test": "linear"}, "cannot use the non-descendant 'dose'.*ResidualCovarianceTest"),
        ({"non_descendants": [], "passed": {"environment": None}}, "nothing can be compared"),
        ({"max_invalid_environments": 1, "passed": {"environment": None}}, "discrete environments"),
    ],
)
def test_what_cannot_be_served_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(trial(), **options)


@given(causal_data(), st.data())
def test_the_parents_always_pass_the_oracle(data, draw):
    known = [label for label in data.model.non_descendants if draw.draw(st.booleans())]
    icp = NonlinearICP(test=data.oracle(), non_descendants=known)
    icp.fit(data.X, data.y, environment=data.environment)
    assert data.parents in icp.accepted_sets_
    assert set(known) & set(data.parents) <= set(icp.causal_parents_) <= set(data.parents)
    for labels, pvalue in icp.set_pvalues_.items():
        assert (pvalue > 0.05) == data.model.is_invariant(labels, known)


def many(seed, n_known=12):
    data = trial(seed, 600)
    extra = {f"z{k}": data.rng.normal(size=600) for k in range(n_known - 2)}
    data.X = data.X.assign(**extra)
    return data, [*KNOWN, *extra]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"max_invalid_environments": 1}, {"tolerance": 0.03}])
def test_pruning_leaves_many_known_columns_out_one_at_a_time(options):
    data, known = many(0)
    icp = fit(data, non_descendants=known, prune=True, **options)
    assert len(icp.set_pvalues_) <= 13 * 4
    assert "dose" in icp.causal_parents_
    assert set(icp.causal_ancestors_) <= {"dose", "diet", "child"}
    assert "left out only on its own" in text_of(icp)
    effect = icp.average_causal_effect(data.X[:1] * 0, {"dose": 1.0})
    assert effect.lower[0] < 1 < effect.upper[0]


@pytest.mark.slow
def test_leaving_out_many_columns_keeps_the_family_wise_error():
    def errs(seed):
        data, known = many(seed)
        data.X = data.X.drop(columns="child")
        icp = fit(data, non_descendants=known, prune=True, alpha=0.05)
        return not set(icp.causal_parents_) <= {"dose", "diet"}

    assert at_most(Draws(errs, 60), 0.05)


def test_tiers_give_edges_that_the_environments_do_not():
    data = trial()
    table, acting = data.X.assign(y=data.y), {1: ["child"]}
    passed = {"environment": data.site, "interventions": acting, "targets": ["y"]}
    assert ("dose", "y") not in InvariantGraph().fit(table, **passed).edges_
    graph = InvariantGraph().fit(table, **passed, tiers=[KNOWN, ["y"], ["child"]])
    assert graph.edges_ == [("dose", "y"), ("diet", "y")]
    assert graph.to_frame().uses_tiers.tolist() == [True, False]
    assert "Resting on the tiers: dose → y." in text_of(graph)
    assert graph.estimators_["y"].candidates_ == ("dose", "age", "diet")
    assert np.isfinite(graph.estimators_["y"].predict(table[:2])).all()


def test_tiers_need_no_environment():
    data = trial()
    tiers = [["dose", "age", "diet"], ["y"]]
    graph = InvariantGraph(alpha=0.01).fit(data.X.assign(y=data.y), tiers=tiers)
    assert graph.edges_ == [("dose", "y"), ("diet", "y")]
    assert "nothing to test for dose, age, diet, child" in text_of(graph)


@pytest.mark.parametrize(
    ("tiers", "message"),
    [
        ([["dose"], ["does"]], "Unknown label 'does' in tiers"),
        ([["dose"], ["dose"]], "in two tiers"),
        ({"dose": 0}, "list of lists"),
        ([["dose"]], "no target anything to test"),
    ],
)
def test_bad_tiers_are_refused(tiers, message):
    with pytest.raises(ValueError, match=message):
        InvariantGraph().fit(trial().X, tiers=tiers)


def test_a_graph_takes_no_non_descendants_from_its_estimator():
    with pytest.raises(ValueError, match="pass tiers"):
        InvariantGraph(NonlinearICP(non_descendants=KNOWN)).fit(trial().X, environment=trial().site)

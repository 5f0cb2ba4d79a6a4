"""InvariantGraph."""

import pickle
import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import BaseEstimator, clone

from skicp import InvariantGraph, NonlinearICP, NonlinearICPClassifier
from skicp.datasets import make_perturbation_screen
from skicp.exceptions import AssumptionWarning, ModelRejectedWarning
from tests.helpers import at_least, at_most, kinds, text_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)


@pytest.fixture
def screen():
    """a -> b -> c, with a control and one experiment on each."""
    rng, run = np.random.default_rng(0), np.resize(["control", "on a", "on b", "on c"], 1600)
    a = rng.normal(size=1600) + 2 * (run == "on a")
    b = a + np.sin(a) + rng.normal(size=1600) + 2 * (run == "on b")
    c = b + rng.normal(size=1600) + 2 * (run == "on c")
    return {
        "X": pd.DataFrame({"a": a, "b": b, "c": c}),
        "environment": run,
        "interventions": {f"on {label}": [label] for label in "abc"},
    }


def test_edges_in_every_form(screen):
    graph = InvariantGraph(alpha=0.03).fit(**screen)
    assert graph.edges_ == list(graph.to_networkx().edges) == [("a", "b"), ("b", "c")]
    assert_array_equal(graph.adjacency_, np.eye(3, k=1))
    valid = screen["environment"] != "on b"
    X = screen["X"][valid]
    alone = NonlinearICP(alpha=0.03 / 3).fit(
        X[["a", "c"]], X.b, environment=screen["environment"][valid]
    )
    fitted = pickle.loads(pickle.dumps(graph)).estimators_["b"]
    assert fitted.set_pvalues_ == alone.set_pvalues_
    assert_array_equal(fitted.predict(X), alone.predict(X[["a", "c"]]))
    assert graph.to_frame().iloc[0].tolist() == [
        "a",
        "b",
        3 * alone.pvalues_[0],
        alone.robustness_[0],
    ]
    assert "no evidence of absence" in text_of(graph)
    assert "Nothing could be learned about single causes of: a." in text_of(graph)


@pytest.mark.slow
def test_the_error_is_held_over_all_edges():
    wrong, found = [], []
    for seed in range(20):
        data = make_perturbation_screen(1500, 4, random_state=seed)
        graph = InvariantGraph().fit(
            data.data, environment=data.environment, interventions=data.interventions
        )
        wrong.append(not set(graph.edges_) <= set(data.edges))
        found += [edge in graph.edges_ for edge in data.edges]
    assert at_most(wrong, 0.05)
    assert at_least(found, 0.72)


def test_without_interventions_it_finds_where_they_act(screen):
    default = InvariantGraph(alpha=0.03).fit(**screen | {"interventions": None})
    exact = clone(default.estimators_["c"]).set_params(tolerance=0)
    graph = InvariantGraph(exact, alpha=0.03).fit(**screen | {"interventions": None})
    assert set(default.edges_) <= set(graph.edges_)
    assert graph.edges_ == [("a", "b"), ("b", "c")]
    assert graph.invalid_environments_ == {label: (f"on {label}",) for label in "abc"}


def test_rejected_and_skipped_targets_are_reported_and_the_others_go_on(screen):
    acting = {"on a": ["a"], "on b": ["a", "b"], "control": "a"}
    with pytest.warns(AssumptionWarning, match="Target a was not fitted"):
        graph = InvariantGraph().fit(**screen | {"interventions": acting})
    assert (graph.edges_, list(graph.estimators_)) == ([("a", "b")], ["b", "c"])
    assert "Every set was rejected, so an assumption fails, for: c." in text_of(graph)


def test_a_cycle_is_reported_and_kept(screen):
    class NeedsAColumn(BaseEstimator):
        def fit(self, X, y, *, environment):
            self.pvalue_ = float(X.shape[1])
            return self

    graph = InvariantGraph(NonlinearICP(test=NeedsAColumn()))
    graph.fit(screen["X"][["a", "b"]], environment=screen["environment"])
    assert graph.edges_ == [("a", "b"), ("b", "a")]
    assert (graph.cycles_, kinds(graph)) == ([("a", "b")], ["cycle"])


@pytest.mark.slow
def test_a_wide_table_is_screened_and_says_so():
    data = make_perturbation_screen(300, 20, n_environments=3, random_state=0)
    graph = InvariantGraph().fit(
        data.data, environment=data.environment, interventions={}, targets=[5]
    )
    assert len(graph.estimators_[5].screened_candidates_) < 19
    assert "The candidates of 5 were screened, with screening='auto'" in text_of(graph)


@pytest.mark.slow
def test_a_table_that_can_be_searched_is_not_screened():
    """Eight columns would leave out some of the causes, and the child would make up for them."""
    rng, site = np.random.default_rng(0), np.arange(1000) % 3
    causes = rng.normal(size=(1000, 11)) + 0.7 * rng.normal(size=(3, 11))[site]
    y = rng.normal(causes.sum(axis=1))
    table = np.column_stack([causes, rng.normal(y, 0.3), y])
    graph = InvariantGraph().fit(table, environment=site, interventions={}, targets=[12])
    assert (11, 12) not in graph.edges_ and "screened" not in text_of(graph)


def test_an_estimator_repeats_the_graph_s_random_split(screen):
    graph = InvariantGraph(NonlinearICP(screening=1, screening_fraction=0.5)).fit(**screen)
    pvalue = graph.to_frame().set_index("effect").pvalue["c"]
    assert 3 * graph.estimators_["c"].pvalues_[1] == pytest.approx(pvalue, abs=0)


def test_classes_holes_and_named_columns(screen):
    grade = pd.cut(screen["X"].c, [-99, 0, 2, 99], labels=list("xyz")).astype(str)
    X = screen["X"].assign(c=grade)
    assert ("b", "c") in InvariantGraph().fit(**screen | {"X": X}).edges_
    X = (
        screen["X"]
        .mask(np.random.default_rng(0).random((1600, 3)) < 0.05)
        .assign(run=screen["environment"])
    )
    graph = InvariantGraph(NonlinearICP(missing="drop", environment="run"))
    assert graph.fit(X, interventions=screen["interventions"]).edges_ == [("a", "b"), ("b", "c")]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_give_the_same_graph_and_one_bar(screen, eager, capsys, backend):
    with joblib.parallel_config(backend):
        parallel = InvariantGraph(NonlinearICP(verbose=1), n_jobs=2, verbose=1).fit(**screen)
    assert parallel.to_frame().equals(InvariantGraph().fit(**screen).to_frame())
    assert capsys.readouterr().out.count("\n") == 1
    assert eager


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"interventions": {"on d": ["a"]}}, "Unknown environment 'on d'"),
        ({"interventions": {"on a": ["d"]}}, "Unknown label 'd'"),
        ({"interventions": ["a"]}, "must map"),
        ({"targets": ["d"]}, "Unknown label 'd'"),
        ({"environment": None}, "No environment"),
    ],
)
def test_bad_input_is_named(screen, changes, message):
    with pytest.raises(ValueError, match=message):
        InvariantGraph().fit(**screen | changes)


def test_a_continuous_environment_allows_no_invalid_one(screen):
    dose = screen["X"].a + np.random.default_rng(1).normal(size=1600)
    graph = InvariantGraph().fit(screen["X"][["a", "b"]], environment=dose, targets="b")
    assert graph.edges_ == [("a", "b")]
    assert "max_invalid_environments=0" in text_of(graph)


class Borderline(BaseEstimator):
    """The empty set has a p-value of 0.03, and every other set passes."""

    def fit(self, X, y, *, environment):
        self.pvalue_ = 1.0 if X.shape[1] else 0.03
        return self


def test_the_targets_share_the_level(screen):
    graph = InvariantGraph(NonlinearICP(test=Borderline()))
    given = {"X": screen["X"][["a", "b"]], "environment": screen["environment"]}
    assert graph.fit(**given, targets="b").edges_ == [("a", "b")]
    assert graph.fit(**given).edges_ == []


def test_a_rejected_target_warns(screen):
    with pytest.warns(ModelRejectedWarning, match=r"target\(s\) c"):
        InvariantGraph().fit(**screen | {"interventions": {"on a": "a", "on b": "b"}})


@pytest.mark.parametrize("kind", [NonlinearICP, NonlinearICPClassifier])
def test_settings_serve_a_table_of_numbers_and_classes(screen, kind):
    X = screen["X"].assign(c=pd.cut(screen["X"].c, [-99, 0, 2, 99], labels=list("xyz")))
    graph = InvariantGraph(kind(tolerance=0.01)).fit(**screen | {"X": X})
    assert graph.edges_ == [("a", "b"), ("b", "c")]
    assert [fitted.tolerance for fitted in graph.estimators_.values()] == [0.01] * 3


def test_two_environments_are_fitted(screen):
    rows = np.isin(screen["environment"], ["control", "on a"])
    graph = InvariantGraph().fit(screen["X"][rows], environment=screen["environment"][rows])
    assert list(graph.estimators_) == ["a", "b", "c"]
    assert ("a", "b") in graph.edges_
    assert "3 of 3 targets were tested" in text_of(graph)


@pytest.mark.slow
def test_worker_threads_leave_the_handler_of_warnings_alone(screen, eager, monkeypatch):
    """Threads that swap it restore it out of order, and the user then sees no warning again."""
    recording, enter = [], warnings.catch_warnings.__enter__

    def spy(self):
        if self._record:
            recording.append(threading.current_thread())
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", spy)
    with joblib.parallel_config("threading"):
        InvariantGraph(n_jobs=2).fit(**screen | {"interventions": None})
    assert set(recording) <= {threading.main_thread()}
    assert eager


@pytest.mark.slow
@pytest.mark.parametrize("is_blind", [False, True])
def test_the_graph_and_its_estimators_are_those_of_whole_searches(is_blind):
    data = make_perturbation_screen(900, 5, random_state=1)
    acting = {} if is_blind else data.interventions
    graph = InvariantGraph().fit(
        data.data, environment=data.environment, interventions=acting or None
    )
    for target, estimator in graph.estimators_.items():
        rows = ~np.isin(data.environment, [run for run, on in acting.items() if target in on])
        others = {k: data.data[rows, k] for k in range(5) if k != target}
        alone = NonlinearICP(alpha=0.01, max_invalid_environments=int(is_blind))
        alone.fit(
            {f"x{k}": v for k, v in others.items()},
            data.data[rows, target],
            environment=data.environment[rows],
        )
        assert list(estimator.set_pvalues_.values()) == pytest.approx(
            list(alone.set_pvalues_.values())
        )
        verdicts = dict(zip(others, alone.to_frame().verdict, strict=True))
        assert {k for k, effect in graph.edges_ if effect == target} == {
            k for k in others if "parent" in verdicts[k]
        }

import inspect
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pygam
import pytest
from numpy.testing import assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skicp import (
    InvariantGraph,
    MechanismChangeDetector,
    NonlinearICP,
    NonlinearICPClassifier,
    NonlinearICPSurvival,
)
from skicp.independence import CombinedTest, IndependenceTest, KernelTest
from skicp.independence._registry import TESTS
from skicp.metrics import make_worst_environment_scorer, worst_environment_score
from skicp.preprocessing import MarginalSelector
from skicp.regression import GAMRegressor, SplineClassifier, SplineRegressor

pytestmark = pytest.mark.filterwarnings("ignore::skicp.exceptions.ModelRejectedWarning")
CHECK_OPTIONS = inspect.signature(parametrize_with_checks).parameters


def with_environment(cls, as_target=lambda y: y):
    """The checks call fit(X, y), so this subclass supplies the environment, and nothing else."""

    def fit(self, X, y=None):
        n_rows = X.shape[0] if hasattr(X, "shape") else len(np.asarray(X))
        return cls.fit(self, X, as_target(y), environment=np.arange(n_rows) % 2)

    members = {"fit": fit, "__module__": __name__}
    if cls is NonlinearICPSurvival:
        members["score"] = lambda self, X, y: cls.score(self, X, as_target(y))
    name = f"{cls.__name__}OnAlternateRows"
    globals()[name] = type(name, (cls,), members)
    return globals()[name]


def as_times(y):
    """The checks know only numbers and classes, so those become times at which an event is seen."""
    if y is None:
        return None
    times = np.exp(np.asarray(y, dtype=float).ravel() / 10)
    return np.rec.fromarrays([np.ones(len(times), dtype=bool), times])


def expected_failures(estimator):
    if isinstance(estimator, IndependenceTest):
        return {"check_estimators_empty_data_messages": "No columns is the unconditional test."}
    if isinstance(estimator, NonlinearICP):
        return {
            "check_regressors_no_decision_function": "The target is a candidate or the environment."
        }
    return {}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No features were selected")
@parametrize_with_checks(
    [
        SplineRegressor(),
        GAMRegressor(lam=1),
        SplineClassifier(),
        MarginalSelector(2),
        with_environment(NonlinearICPClassifier)(max_set_size=2, selection="all"),
        with_environment(NonlinearICPSurvival, as_times)(max_set_size=1, selection="all"),
        with_environment(InvariantGraph)(NonlinearICP(max_set_size=1)),
        with_environment(MechanismChangeDetector)(NonlinearICP(max_set_size=1)),
        with_environment(NonlinearICP)(max_set_size=1, selection="predictive"),
        *(with_environment(cls)() for cls in (*TESTS.values(), CombinedTest)),
    ],
    expected_failed_checks=expected_failures,
    **({"xfail_strict": True} if "xfail_strict" in CHECK_OPTIONS else {}),
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.fixture
def panel(chain):
    rows = np.arange(600)
    extra = {"site": np.array(list("abc"))[chain.site], "unit": rows // 5, "year": rows % 5}
    return chain.X.assign(**extra)


def test_three_routes_for_environment_groups_and_time(chain, panel):
    metadata = {"environment": panel.site, "groups": panel.unit, "time": panel.year}
    named = NonlinearICP(environment="site", groups="unit", time="year", random_state=0)
    named.fit(panel, chain.y)
    stepped = Pipeline([("icp", NonlinearICP(random_state=0))])
    stepped.fit(chain.X, chain.y, **{f"icp__{key}": value for key, value in metadata.items()})
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline(NonlinearICP(random_state=0).set_fit_request(groups=True))
        routed.fit(chain.X, chain.y, **metadata)
    band = named.predict_intervention(chain.X[:3], bootstrap="block").lower
    for other in (stepped[-1], routed[-1]):
        assert other.set_pvalues_ == named.set_pvalues_
        assert_array_equal(other.predict_intervention(chain.X[:3], bootstrap="block").lower, band)


@pytest.mark.parametrize(("output", "label"), [("pandas", "remainder__site"), ("default", 3)])
def test_after_a_column_transformer(chain, panel, output, label):
    scale = make_column_transformer((StandardScaler(), list(chain.X)), remainder="passthrough")
    model = make_pipeline(scale.set_output(transform=output), NonlinearICP(environment=label))
    table = panel.drop(columns=["unit", "year"])
    assert model.fit(table, chain.y)[-1].get_support().tolist() == [True, False, False, False]
    assert model.score(table.assign(site="new"), chain.y) > 0.8


def test_predict_needs_no_environment_column(chain):
    table = pd.concat([pd.Series(chain.site, name="site"), chain.X], axis=1)
    icp = NonlinearICP(environment="site").fit(table, chain.y)
    for other in (chain.X, chain.X.iloc[:, ::-1], chain.X.to_numpy(), table.assign(site=None)):
        assert_array_equal(icp.predict(other), icp.predict(table))
        assert_array_equal(icp.transform(other), chain.X[["cause"]])
    with pytest.raises(ValueError, match=r"lacks the column\(s\) \['child'\]"):
        icp.predict(table.drop(columns="child"))


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_as_a_selector(chain, panel, library, output):
    table = panel.drop(columns=["unit", "year"])
    table = table if library is pd else pl.from_pandas(table)
    model = make_pipeline(NonlinearICP(environment="site"), LinearRegression())
    model.set_output(transform=output).fit(table, chain.y)
    selected = model[0].transform(table)
    assert type(selected).__module__.startswith(output)
    assert list(selected.columns) == list(model[0].get_feature_names_out()) == ["cause"]
    assert model.score(table, chain.y) > 0.7


def test_selection_and_an_empty_one(chain):
    rng = np.random.default_rng(1)
    X = chain.X.assign(child=chain.y + 0.1 * rng.normal(size=600)).drop(columns="bystander")
    icp = NonlinearICP(alpha=0.001, selection="predictive").fit(X, chain.y, environment=chain.site)
    assert tuple(icp.get_feature_names_out()) == icp.predictive_set_ == ("cause", "child")
    icp.set_params(selection="parents").fit(X, chain.X.bystander, environment=chain.site)
    with pytest.warns(UserWarning, match="does not mean that there are no causes"):
        assert icp.transform(X).shape == (600, 0)


@pytest.mark.slow
@pytest.mark.parametrize("routing", [False, True])
def test_leave_one_environment_out(chain, routing):
    with config_context(enable_metadata_routing=routing):
        icp, params = NonlinearICP(), {"environment": chain.site}
        groups = {"params": {**params, "groups": chain.site}}
        arguments = groups if routing else {"params": params, "groups": chain.site}
        scores = cross_validate(icp, chain.X, chain.y, cv=LeaveOneGroupOut(), **arguments)
        search = GridSearchCV(icp, {"alpha": [0.01, 0.05]}, cv=LeaveOneGroupOut())
        search.fit(chain.X, chain.y, environment=chain.site, groups=chain.site)
    assert scores["test_score"].min() > 0.3
    assert search.best_estimator_.causal_parents_ == ("cause",)
    assert ("only repeats" in search.best_estimator_.summary()) == routing


@pytest.mark.slow
def test_grid_search_over_tests_and_regressors(chain):
    grid = [
        {"test": ["linear", KernelTest()]},
        {"test": ["residual_distribution"], "test__method": ["ks"]},
        {"regressor__n_knots": [4, 8]},
        {"regressor": [LinearRegression(), pygam.LinearGAM()]},
    ]
    scorer = make_worst_environment_scorer(environment="site")
    icp = NonlinearICP(environment="site", n_jobs=2, random_state=0)
    search = GridSearchCV(icp, grid, scoring=scorer, cv=2, n_jobs=2, error_score="raise")
    search.fit(chain.X.assign(site=chain.site), chain.y)
    scores = search.cv_results_["mean_test_score"]
    assert scores[3] != scores[4]
    assert -0.4 < search.best_score_ < 0


@pytest.mark.slow
def test_the_worst_environment_scorer_takes_routed_metadata(chain):
    scorer = make_worst_environment_scorer(r2_score, greater_is_better=True)
    with config_context(enable_metadata_routing=True):
        params = {"environment": chain.site}
        scores = cross_validate(NonlinearICP(), chain.X, chain.y, scoring=scorer, params=params)
    plain = cross_validate(NonlinearICP(), chain.X, chain.y, params=params)
    assert np.all(scores["test_score"] < plain["test_score"])
    with pytest.raises(ValueError, match="No environment reached"):
        worst_environment_score([1], [1])


def test_pickle_keeps_results_and_bands(chain):
    icp = NonlinearICP().fit(chain.X, chain.y, environment=chain.site)
    band = icp.predict_intervention(chain.X).upper
    restored = pickle.loads(pickle.dumps(icp))
    assert restored.summary() == icp.summary()
    assert_array_equal(restored.predict_intervention(chain.X).upper, band)


def test_clone_keeps_the_settings_of_a_raw_pygam_model(chain):
    def pvalues(icp):
        return icp.fit(chain.X[["cause"]], chain.y, environment=chain.site).set_pvalues_

    def make(**settings):
        return NonlinearICP(pygam.LinearGAM(**settings), "residual_distribution", random_state=0)

    stiff = make(n_splines=5, lam=50)
    assert (clone(stiff).regressor.n_splines, clone(stiff).regressor.lam) == (5, 50)
    assert pvalues(clone(stiff)) == pvalues(stiff) != pvalues(make())
    assert pvalues(make().set_params(regressor__n_splines=5, regressor__lam=50)) == pvalues(stiff)


def test_callbacks_see_every_step(chain):
    ended = []

    class Recorder(pytest.importorskip("sklearn.callback").FitCallback):
        def setup(self, estimator, context): ...
        def teardown(self, estimator, context): ...
        def on_fit_task_begin(self, estimator, context): ...
        def on_fit_task_end(self, estimator, context):
            ended.append(context.task_name)

    NonlinearICP().set_callbacks(Recorder()).fit(chain.X, chain.y, environment=chain.site)
    assert ended == ["sets"] * 8 + ["fit"]


@pytest.mark.parametrize("verbose", [0, 1])
def test_verbose_draws_a_bar(chain, capsys, verbose):
    NonlinearICP(verbose=verbose, prune=True).fit(chain.X, chain.y, environment=chain.site)
    assert ("100%" in capsys.readouterr().out) == verbose


def test_the_scoring_monitor_logs_the_finished_fit(chain):
    kind = pytest.importorskip("sklearn.callback").ScoringMonitor
    # From scikit-learn 1.10 on, the scores of training and validation data are named apart.
    monitor = kind(**{next(iter(inspect.signature(kind).parameters)): "r2"})
    icp = NonlinearICP().set_callbacks(monitor).fit(chain.X, chain.y, environment=chain.site)
    logs = monitor.get_logs()
    scores = [row["r2"] for row in getattr(logs, "train_scores", None) or logs.data]
    assert scores == [pytest.approx(icp.score(chain.X, chain.y))]

"""Any options on any awkward table: each public call returns, or raises an error of our own."""

import traceback
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge

import skicp
from skicp import plotting
from skicp.exceptions import SetEvaluationError
from skicp.independence import CombinedTest, InstrumentalTest, ResidualCovarianceTest
from skicp.metrics import placebo_check
from tests.helpers import text_of, wants_all_draws

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

N_ROWS = 180
COLUMNS = {
    "number": lambda x, rng: rng.normal(size=N_ROWS),
    "gaps": lambda x, rng: np.where(rng.random(N_ROWS) < 0.2, np.nan, rng.normal(x)),
    "mostly gaps": lambda x, rng: np.where(np.arange(N_ROWS) < 170, np.nan, rng.normal(x)),
    "constant": lambda x, rng: np.ones(N_ROWS),
    "copy": lambda x, rng: 2 * x,
    "rare flag": lambda x, rng: np.arange(N_ROWS) == 7,
    "text": lambda x, rng: rng.choice(["a", "b", "NA"], N_ROWS),
    "grades": lambda x, rng: pd.cut(rng.normal(x), [-np.inf, 0, 1, 9, np.inf]),
    "dates": lambda x, rng: pd.to_datetime(rng.integers(99, size=N_ROWS), unit="D", utc=True),
    "far row": lambda x, rng: np.append(rng.normal(size=N_ROWS - 1), 1e9),
}
TARGETS = {
    "number": (skicp.NonlinearICP, lambda y: y),
    "counts": (skicp.NonlinearICP, lambda y: np.floor(np.maximum(y - 1, 0))),
    "two classes": (skicp.NonlinearICPClassifier, lambda y: y > 1),
    "three classes": (skicp.NonlinearICPClassifier, lambda y: np.digitize(y, [0, 4])),
    "survival": (skicp.NonlinearICPSurvival, lambda y: np.rec.fromarrays([y < 2, np.exp(y / 3)])),
}
ROWS = np.arange(N_ROWS)
ROLES = {
    "independent": {},
    "groups": {"groups": ROWS // 3},
    "two waves": {"groups": ROWS // 2, "time": ROWS % 2},
    "panel": {"groups": ROWS // 6, "time": ROWS % 6},
    "series": {"time": ROWS},
}
ENVIRONMENTS = {
    "sites": ROWS * 4 // N_ROWS,
    "a site of one row": np.append(ROWS[1:] * 3 // N_ROWS, 3),
    "continuous": np.sqrt(ROWS),
}
OPTIONS = {
    "test": [
        "linear",
        "instrumental",
        "residual_distribution",
        CombinedTest([InstrumentalTest(), ResidualCovarianceTest()]),
    ],
    "regressor": [Ridge(), HistGradientBoostingRegressor(max_iter=3)],
    "tolerance": [0.1],
    "max_invalid_environments": [1],
    "max_set_size": [0, 1],
    "always_include": ["c0"],
    "non_descendants": [["x"], ["x", "c0"]],
    "screening": [1, "auto"],
    "prune": [True],
    "linear_first": [True],
    "selection": ["predictive", ("ancestors", "predictive", "all")],
}


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    environment = ENVIRONMENTS[draw(st.sampled_from(list(ENVIRONMENTS)))]
    x = rng.normal(environment / environment.std())
    X = pd.DataFrame({"x": x})
    for k, kind in enumerate(
        draw(st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=2))
    ):
        X[f"c{k}"] = COLUMNS[kind](x, rng)
    y = rng.normal(x) + draw(st.sampled_from([0, 0, 3])) * (ROWS < 45)
    names = draw(st.lists(st.sampled_from(list(OPTIONS)), max_size=3, unique=True))
    options = {name: draw(st.sampled_from(OPTIONS[name])) for name in names}
    if X.isna().any(axis=None) and "regressor" not in options:
        options["missing"] = "drop"
    roles = {"environment": environment, **ROLES[draw(st.sampled_from(list(ROLES)))]}
    return X, y, options | {"random_state": 0}, roles


@contextmanager
def only_our_errors():
    """Ours come from a `raise` in the package. One that wraps a user's model says which set."""
    try:
        yield
    except (ValueError, TypeError, SetEvaluationError) as error:
        frame = traceback.extract_tb((error.__cause__ or error).__traceback__)[-1]
        is_in_package = Path(frame.filename).is_relative_to(Path(skicp.__file__).parent)
        if not (is_in_package and frame.line.startswith("raise")):
            raise


def summary_of(estimator):
    """A summary never raises. What it leaves out must be for a reason of our own, too."""

    def strictly(part, describe, *arguments):
        with only_our_errors():
            return list(describe(*arguments))
        return []

    with mock.patch("skicp._report.summary._if_possible", strictly):
        return estimator.summary()


def calls_on(icp, X, y):
    """Return the arguments of each public method that reads a fit."""
    rows, step = X[:20], {"x": 1.0}
    draws = {"n_bootstrap": 20} | ({"horizon": 1.2} if hasattr(icp, "horizon") else {})
    return {
        "predict": [lambda f: f(X)],
        "predict_proba": [lambda f: f(X)],
        "predict_interval": [lambda f: f(X)],
        "score": [lambda f: f(X, y)],
        "transform": [lambda f: f(X)],
        "inverse_transform": [lambda f: f(np.zeros((2, icp.get_support().sum())))],
        "get_support": [lambda f: f()],
        "get_feature_names_out": [lambda f: f()],
        "to_frame": [lambda f: f()],
        "min_parents": [lambda f: f(["x"])],
        "effect_table": [lambda f: f(), lambda f: f(steps="x", by=ROWS % 2, scale="ratio")],
        "stability_table": [lambda f: f(), lambda f: f("x", confidence_level=0.5)],
        "predict_intervention": [lambda f: f(rows, step, **draws)],
        "average_causal_effect": [
            lambda f: f(rows, step, **draws),
            lambda f: f(X, step, average=True, sets=[list(X)], **draws),
        ],
    }


@pytest.mark.slow
@settings(max_examples=40 if wants_all_draws() else 25)
@given(problems(), st.sampled_from(list(TARGETS)))
def test_every_method_of_a_fit(problem, target):
    (X, y, options, roles), (kind, convert) = problem, TARGETS[target]
    icp, y = kind(horizon=1.2) if target == "survival" else kind(), convert(y)
    icp.set_params(**{name: v for name, v in options.items() if name in icp.get_params()})
    with only_our_errors():
        icp.fit(X, y, **roles)
    if not hasattr(icp, "result_"):
        return
    assert summary_of(icp)
    calls = calls_on(icp, X, y)
    public = {name for name in dir(kind) if not name.startswith(("_", "set_", "fit", "get_params"))}
    for name in sorted(public - {"summary", "get_metadata_routing"}):
        # A new method must be added to the calls. The other names are lazy attributes.
        for call in [lambda value: value] if name.endswith("_") else calls[name]:
            with only_our_errors():
                call(getattr(icp, name))
    for display in (
        plotting.RobustnessDisplay,
        plotting.ResidualDisplay,
        plotting.StabilityDisplay,
    ):
        with only_our_errors():
            display.from_estimator(icp, ax=Figure().add_subplot())
    with only_our_errors():
        placebo_check(icp, X, y, n_draws=10, **roles)


@pytest.mark.slow
@settings(max_examples=12)
@given(problems(), st.sampled_from([skicp.InvariantGraph, skicp.MechanismChangeDetector]))
def test_every_method_of_a_whole_table(problem, kind):
    X, y, options, roles = problem
    estimator = kind(skicp.NonlinearICP(**options))
    with only_our_errors():
        estimator.fit(X.assign(y=y), **roles)
    if hasattr(estimator, "result_"):
        assert estimator.summary() and estimator.to_frame() is not None
        assert all(map(summary_of, estimator.estimators_.values()))


def test_a_summary_says_why_it_has_no_effects(chain):
    test = CombinedTest([InstrumentalTest(), ResidualCovarianceTest()])
    y = chain.X.cause + chain.X.bystander
    icp = skicp.NonlinearICP(test=test).fit(chain.X[["cause"]], y, environment=chain.site)
    assert "The effects cannot be given. The tests that were combined disagree" in text_of(icp)


def test_two_waves_get_the_bands_of_their_groups(chain):
    person, wave = np.divmod(np.arange(600), 2)
    X, icp = chain.X[["cause"]], skicp.NonlinearICP(non_descendants="cause", random_state=0)
    bands = [
        icp.fit(X, chain.y, groups=person, time=time).average_causal_effect(X[:3], {"cause": 1})
        for time in (wave, None)
    ]
    assert bands[0].decided and np.array_equal(bands[0].upper, bands[1].upper)


@pytest.mark.parametrize("shift", [0, 6])
def test_the_detector_looks_past_max_set_size_and_its_estimators_do_not(shift):
    rng, is_new = np.random.default_rng(0), np.arange(1000) >= 500
    table = pd.DataFrame(rng.normal(is_new[:, None], size=(1000, 3)), columns=list("abc"))
    table["y"] = rng.normal(table.a + table.b + shift * is_new, 0.5)
    detector = skicp.MechanismChangeDetector(skicp.NonlinearICP(max_set_size=1))
    assert bool(detector.fit(table, environment=is_new, targets="y").changed_) == bool(shift)
    text = text_of(detector.estimators_["y"])
    assert "every set was rejected" in text and "max_set_size=1 left larger sets untested" in text


def test_the_detector_sets_callbacks_up_once(chain):
    pytest.importorskip("sklearn.callback")
    callback = mock.Mock(["setup", "teardown", "on_fit_task_begin", "on_fit_task_end"])
    for hook in ("on_fit_task_begin", "on_fit_task_end"):
        setattr(callback, hook, lambda estimator, context: None)
    detector = skicp.MechanismChangeDetector(skicp.NonlinearICP(missing="drop"))
    detector.set_callbacks(callback).fit(chain.X.mask(chain.X > 3), environment=chain.site)
    assert callback.setup.call_count == callback.teardown.call_count == 1

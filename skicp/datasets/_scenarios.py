"""Single-set problems with a known answer, for measuring a test's level and power."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.utils import Bunch, check_random_state

from skicp._data.building import to_records
from skicp._data.sample import Array

INVARIANT_SCENARIOS = (
    "additive",
    "heteroscedastic",
    "interaction",
    "sine",
    "panel",
    "binary",
    "continuous_environment",
    "count",
    "zero_inflated",
    "heavy_tails",
    "few_groups",
    "many_environments",
    "single_row_environment",
    "no_overlap",
)
SHIFTED_SCENARIOS = ("mean_shift", "scale_shift", "slope_shift", "shape_shift")

_FUNCTIONS: tuple[Callable[[Array], Array], ...] = (
    lambda x: x,
    lambda x: 2 * np.tanh(x),
    lambda x: np.sin(1.5 * x),
    lambda x: 0.4 * x**2,
    lambda x: np.logaddexp(0, 2 * x) / 2,
    lambda x: 2 * np.exp(-(x**2) / 2),
)
_SPREADS: tuple[Callable[[Array], Array], ...] = (
    lambda x: np.exp(0.5 * x),
    lambda x: 0.3 + np.abs(x),
    lambda x: 0.5 + 1.5 * expit(2 * x),
)
TARGET_SCENARIOS = (
    "two_classes",
    "rare_events",
    "three_classes",
    "eight_classes",
    "proportional_odds",
    "nonproportional_odds",
    "light_censoring",
    "heavy_censoring",
    "censoring_by_environment",
    "tied_times",
    "nonproportional_hazards",
)
_GRADES = np.array(["1 none", "2 mild", "3 moderate", "4 severe", "5 critical"])


def make_scenario(
    kind: str = "additive", n_samples: int = 1200, n_features: int = 2, random_state: Any = None
) -> Bunch:
    """Draw data in which the target is, or is not, invariant given all columns.

    Columns are normal with variance 1, and each of three environments shifts all of them by
    0.7 more than the last. The target is a sum of smooth functions, drawn at random, plus
    standard normal noise. Each kind changes one thing.

    Parameters
    ----------
    kind : str, default="additive"
        Invariant: ``"additive"``; ``"heteroscedastic"`` (the spread depends on a column);
        ``"interaction"`` (a product of the first and last column); ``"sine"`` (sin 2πx);
        ``"panel"`` (units of 10 rows, with unit effects); ``"binary"``; ``"count"``;
        ``"zero_inflated"``; ``"heavy_tails"`` (t, 2 degrees of freedom);
        ``"continuous_environment"``; ``"few_groups"`` (a panel of 20 units);
        ``"many_environments"`` (50 of them); ``"single_row_environment"``;
        ``"no_overlap"`` (a column determines the environment, and the target has a ripple that
        splines fit imperfectly).

        Not invariant, in one environment drawn at random: ``"mean_shift"`` (by 0.3);
        ``"scale_shift"`` (1.25 times wider); ``"shape_shift"`` (skewed noise of the same
        variance). In ``"slope_shift"`` a slope grows by 0.25 per step, and no column shifts.
    n_samples : int, default=1200
        The number of rows.
    n_features : int, default=2
        The number of columns.
    random_state : int, RandomState or None
        Seeds the functions and the data.

    Returns
    -------
    Bunch
        ``data``, ``target``, ``environment``, ``groups`` (None unless rows are dependent) and
        ``invariant``.

    Examples
    --------
    >>> len(set(make_scenario("panel", 300, random_state=0).groups))
    30
    """
    if kind not in INVARIANT_SCENARIOS + SHIFTED_SCENARIOS:
        kinds = INVARIANT_SCENARIOS + SHIFTED_SCENARIOS
        raise ValueError(f"Unknown kind {kind!r}. Use one of {kinds}.")
    rng = check_random_state(random_state)
    rows = np.arange(n_samples)
    X, noise = rng.normal(size=(n_samples, n_features)), rng.normal(size=n_samples)
    environment: Array = rows % 3
    groups = None
    if kind in ("panel", "few_groups"):
        groups = rows // 10 if kind == "panel" else rows % 20
        environment = groups % 3
        X = (X + rng.normal(size=X.shape)[groups]) / np.sqrt(2)
        noise = (noise + rng.normal(size=n_samples)[groups]) / np.sqrt(2)
    step = environment - 1.0
    if kind == "continuous_environment":
        environment = step = rng.normal(0, np.sqrt(2 / 3), n_samples)
    elif kind == "many_environments":
        environment = rows % 50
        step = rng.normal(0, np.sqrt(2 / 3), 50)[environment]
    elif kind == "single_row_environment":
        environment = np.where(rows == 0, 3, environment)
    if kind == "no_overlap":
        X[:, 0] = environment - 1.5 + rng.random_sample(n_samples)
    elif kind != "slope_shift":
        X += 0.7 * step[:, None]
    return Bunch(
        data=X,
        target=_respond(kind, X, noise, environment, rng),
        environment=environment,
        groups=groups,
        invariant=kind in INVARIANT_SCENARIOS,
    )


def _respond(
    kind: str, X: Array, noise: Array, environment: Array, rng: np.random.RandomState
) -> Array:
    pick, signal = partial(_pick, rng), random_signal(X, rng)
    centered = signal - signal.mean()
    odd_one = environment == rng.randint(3)
    match kind:
        case "binary":
            return 1.0 * (rng.random_sample(len(X)) < expit(centered))
        case "count":
            return 1.0 * rng.poisson(np.exp(0.7 + 2 * np.tanh(centered / 4)))
        case "zero_inflated":
            is_positive = rng.random_sample(len(X)) < expit(X[:, 0])
            return is_positive * np.exp(2 * np.tanh(centered / 4) + noise / 2)
        case "heteroscedastic":
            noise = noise * pick(_SPREADS, X[:, 0])
        case "heavy_tails":
            noise = rng.standard_t(2, len(X))
        case "interaction":
            signal = signal + pick(_FUNCTIONS[:2], X[:, 0]) * X[:, -1]
        case "no_overlap":
            signal = signal + 0.3 * (X[:, 0] * 8 % 1) + 0.3 * np.sin(40 * X[:, 0]) * X[:, -1]
        case "sine":
            signal = np.sin(2 * np.pi * X).sum(axis=1)
        case "mean_shift":
            signal = signal + 0.3 * odd_one
        case "scale_shift":
            noise = np.where(odd_one, 1.25 * noise, noise)
        case "slope_shift":
            signal = signal + 0.25 * environment * X[:, 0]
        case "shape_shift":
            noise = np.where(odd_one, rng.exponential(size=len(X)) - 1, noise)
    return signal + noise


def random_signal(X: Array, rng: np.random.RandomState) -> Any:
    """Return a sum of one smooth function of each column, drawn at random."""
    return sum(rng.choice([-1, 1]) * rng.uniform(0.6, 1.2) * _pick(rng, _FUNCTIONS, x) for x in X.T)


def _pick(
    rng: np.random.RandomState, functions: tuple[Callable[[Array], Array], ...], x: Array
) -> Array:
    return functions[rng.randint(len(functions))](x)


def make_target_scenario(
    kind: str,
    n_samples: int = 1500,
    n_features: int = 2,
    *,
    ratio: float = 1.0,
    random_state: Any = None,
) -> Bunch:
    """Draw data as :func:`make_scenario` does, with a target that is no number.

    Parameters
    ----------
    kind : str
        Classes: ``"two_classes"``; ``"rare_events"`` (logit 1.5 x - 7.5 in the first column,
        which each environment shifts by 0.8); ``"three_classes"`` and ``"eight_classes"``,
        the last of them rare. Five grades: ``"proportional_odds"``, ``"nonproportional_odds"``.
        Survival: ``"light_censoring"`` (20%), ``"heavy_censoring"`` (80%),
        ``"censoring_by_environment"``, ``"tied_times"``, ``"nonproportional_hazards"``.
    n_samples : int, default=1500
        The number of rows.
    n_features : int, default=2
        The number of columns.
    ratio : float, default=1.0
        Multiplies the hazard, the odds of a higher grade, or the odds of one class, in one of
        the three environments. At 1 the target is invariant given all columns.
    random_state : int, RandomState or None
        Seeds the functions and the data.

    Returns
    -------
    Bunch
        ``data``, ``target`` and ``environment``. Classes and grades are text, and grades sort
        in their order; give them an ordered categorical dtype to have them read as ordinal.

    Examples
    --------
    >>> make_target_scenario("tied_times", random_state=0).target.dtype.names
    ('event', 'time')
    """
    if kind not in TARGET_SCENARIOS:
        raise ValueError(f"Unknown kind {kind!r}. Use one of {TARGET_SCENARIOS}.")
    rng, environment = check_random_state(random_state), np.arange(n_samples) % 3
    steps = 0.8 * environment if kind == "rare_events" else 0.7 * (environment - 1)
    X = rng.normal(size=(n_samples, n_features)) + steps[:, None]
    change = np.log(ratio) * (environment == rng.randint(3))
    if kind.endswith(("classes", "events")):
        target = _classes(kind, X, change, rng)
    elif "odds" in kind:
        target = _grades(kind, X, change, rng)
    else:
        target = _survival(kind, X, change, environment, rng)
    return Bunch(data=X, target=target, environment=environment)


def _centered_signal(X: Array, rng: np.random.RandomState) -> Array:
    signal = random_signal(X, rng)
    return signal - signal.mean()


def _classes(kind: str, X: Array, change: Array, rng: np.random.RandomState) -> Array:
    count = {"three_classes": 3, "eight_classes": 8}.get(kind, 2)
    logits = np.array([np.zeros(len(X)), *(_centered_signal(X, rng) for _ in range(count - 1))])
    if kind == "rare_events":
        logits[1] = 1.5 * X[:, 0] - 7.5
    logits[1] += change
    logits[-1] -= 3.0 * (count > 2)
    return np.array(list("abcdefgh"))[np.argmax(logits + rng.gumbel(size=logits.shape), axis=0)]


def _grades(kind: str, X: Array, change: Array, rng: np.random.RandomState) -> Array:
    spread = np.exp(0.6 * np.tanh(X[:, 0])) if kind == "nonproportional_odds" else 1.0
    latent = _centered_signal(X, rng) + spread * (change + rng.logistic(size=len(X)))
    return _GRADES[np.searchsorted([-2, -0.7, 0.7, 2], latent)]


def _survival(
    kind: str, X: Array, change: Array, environment: Array, rng: np.random.RandomState
) -> Array:
    times = rng.exponential(np.exp(-0.7 * _centered_signal(X, rng) - change))
    if kind == "nonproportional_hazards":
        times **= np.exp(0.7 * np.tanh(X[:, 0]))
    ends = rng.exponential(size=len(X))
    if kind == "censoring_by_environment":
        ends *= 3.0**-environment
    censored = {"light_censoring": 0.2, "heavy_censoring": 0.8}.get(kind, 0.4)
    ends *= np.quantile(times / ends, 1 - censored)
    if kind == "tied_times":
        times, ends = np.ceil(3 * times), np.ceil(3 * ends)
    return to_records({"event": times <= ends, "time": np.minimum(times, ends)})

"""Single-set problems whose target is a class, a grade or a survival time."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch, check_random_state

from skicp._data import Array, to_records
from skicp.datasets._scenarios import random_signal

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

"""What NonlinearICP expects of a test, as checks."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import stats

from skicp._base.estimators import fresh
from skicp._data.sample import Array
from skicp._estimators.regressor import NonlinearICP
from skicp.datasets import make_scenario
from skicp.exceptions import AssumptionWarning, ModelRejectedWarning

_N_ROWS = 300
# Each column moves in its own way, and an environment is to spare, as instruments need.
_SHIFTS = np.array([[0.0, 0.0], [0.7, 0.7], [1.4, 0.0], [0.0, 1.4]])


def binomial_bound(n_draws: int, rate: float, false_alarm: float = 0.001) -> int:
    """Return the most events in `n_draws` that are compatible with a true `rate`.

    Parameters
    ----------
    n_draws : int
        The number of independent draws.
    rate : float
        The probability of the event.
    false_alarm : float, default=0.001
        The chance that the bound is exceeded although the rate is right.

    Returns
    -------
    int
        The bound.

    Examples
    --------
    >>> binomial_bound(200, 0.05)
    21
    """
    return int(stats.binom.isf(false_alarm, n_draws, rate))


def check_independence_test(
    test: Any,
    *,
    n_draws: int = 100,
    alpha: float = 0.05,
    scenarios: Iterable[str] = (),
    random_state: int = 0,
) -> None:
    """Raise an AssertionError, naming the fault, if a test is unfit for NonlinearICP.

    The test must give a p-value in [0, 1], also for an empty or constant set; leave its input
    unchanged; repeat itself when seeded, alone and inside a search; ignore how environments
    are labelled; reject a gross shift in any units; and keep its level on linear data.

    Parameters
    ----------
    test : estimator
        Has ``fit(X, y, environment=...)`` and then ``pvalue_``. It is not modified.
    n_draws : int, default=100
        Draws for each check of the level; with 100, a rate of 20% is caught nine times in
        ten. 0 skips those checks.
    alpha : float, default=0.05
        The level.
    scenarios : iterable of str, default=()
        Invariant kinds of :func:`~skicp.datasets.make_scenario` on which the level must also
        hold.
    random_state : int, default=0
        Seeds the data, and the test if it has no seed of its own.
    """
    test, rng = fresh(test, random_state), np.random.default_rng(random_state)
    X, y, environment = _linear_null(rng)
    reference = _pvalue(test, X, y, environment)
    _require(_pvalue(test, X, y, environment) == reference, "gives two answers on the same data")
    relabelled = _pvalue(test, X, y, np.array([7, 3, 5, 4])[environment])
    _require(np.isclose(relabelled, reference), "depends on how the environments are labelled")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelRejectedWarning)
        warnings.simplefilter("ignore", AssumptionWarning)
        inside = NonlinearICP(test=test, random_state=random_state)
        inside.fit(X, y, environment=environment)
    _require(np.isclose(inside.set_pvalues_[0, 1], reference), "differs inside NonlinearICP")

    shifted = y + 6 * (environment == 1)
    cases = {
        "given an empty set": (X[:, :0], shifted),
        "given a constant column": (np.ones((len(y), 1)), shifted),
        "given two columns": (X, shifted),
        "in other units": (X * [1e-6, 1e6], shifted * 1e-6),
    }
    for case, data in cases.items():
        _require(_pvalue(test, *data, environment) <= alpha, f"misses a gross shift {case}")

    for kind in ["linear", *scenarios] if n_draws else []:
        rejected = sum(_null_pvalue(test, kind, rng) <= alpha for _ in range(n_draws))
        _require(
            rejected <= binomial_bound(n_draws, alpha),
            f"loses its level: it rejects {rejected} of {n_draws} true {kind!r} nulls at {alpha}",
        )


def _linear_null(rng: np.random.Generator) -> tuple[Array, Array, Array]:
    environment = np.arange(_N_ROWS) % len(_SHIFTS)
    X = rng.normal(size=(_N_ROWS, 2)) + _SHIFTS[environment]
    return X, X.sum(axis=1) + rng.normal(size=_N_ROWS), environment


def _null_pvalue(test: Any, kind: str, rng: np.random.Generator) -> float:
    if kind == "linear":
        return _pvalue(test, *_linear_null(rng))
    data = make_scenario(kind, _N_ROWS, random_state=int(rng.integers(2**31)))
    if not data.invariant:
        raise ValueError(f"The scenario {kind!r} is not invariant. Use one that is.")
    extra = {} if data.groups is None else {"groups": data.groups}
    return _pvalue(test, data.data, data.target, data.environment, **extra)


def _pvalue(test: Any, X: Array, y: Array, environment: Array, **extra: Any) -> float:
    given, fitted = (X.copy(), y.copy(), environment.copy()), fresh(test, 0)
    try:
        fitted.fit(given[0], given[1], environment=given[2], **extra)
    except Exception as error:
        raise AssertionError(f"The test fails on X of shape {X.shape}: {error!r}") from error
    _require(all(map(np.array_equal, given, (X, y, environment))), "changes its input")
    _require(hasattr(fitted, "pvalue_"), "has no pvalue_ after fit")
    _require(0 <= fitted.pvalue_ <= 1, f"gives the p-value {fitted.pvalue_}, outside [0, 1]")
    return float(fitted.pvalue_)


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise AssertionError(f"The test {fault}.")

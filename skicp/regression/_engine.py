"""The one engine of penalised regression: it minimises a loss plus  beta' diag(penalty) beta / 2.

For squared errors that is one linear solve on a Gram matrix, which all sets can share. Any other
`Likelihood` has weights that move with the fit, so `maximise` must repeat that step on the rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from sklearn.exceptions import ConvergenceWarning

from skicp._base.warning import warn
from skicp._data.sample import Array
from skicp.regression._term import row_chunks

# Keeps duplicated columns solvable, and is too small to bias a fit.
JITTER = 1e-9
MOST_STEPS = 200
# While a step is expected to gain more than this, in twice the log-likelihood, the weights still
# move, so the information is worked out anew. After that it is renewed only now and then.
_FAR, _STEPS_PER_RENEWAL = 20.0, 20
# Classes compete, which their separate informations miss; two alone would overshoot twofold.
_DAMPING = 0.65
# A solver that rounding stops this close to the maximum has not stopped short.
_NEGLIGIBLE_GAIN = 1e-3


def penalised_factor(gram: Array, penalty: Array) -> Array:
    """Return the lower Cholesky factor of a penalised Gram matrix, which is overwritten."""
    diagonal = gram.ravel()[:: len(gram) + 1]
    diagonal += penalty + JITTER * diagonal
    factor, failed = lapack.dpotrf(gram.T, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError(
            "The spline basis is singular. Take logarithms of columns with extreme outliers."
        )
    return factor


def solve_penalised(gram: Array, penalty: Any, moments: Array) -> Array:
    """Return (gram + diag(penalty))^-1 moments, for moments of shape (n_features, n_responses)."""
    matrix = gram.copy()
    matrix.ravel()[:: len(gram) + 1] += penalty
    return lapack.dposv(matrix, moments)[1]


class State(NamedTuple):
    """A likelihood at given predictors, with one row per predictor.

    `residuals` is minus the gradient of `loss`, and `weights` is their variance.
    """

    loss: float
    residuals: Array
    weights: Array


class Likelihood(ABC):
    """`start` is each predictor's value without candidates; `n_events` is what informs one."""

    start: Array
    n_events: float
    fewest_events: float
    null_state: State
    # Some rows that stand for all, and how many each stands for.
    thinned_rows: tuple[Any, Any] = (slice(None), 1.0)

    @abstractmethod
    def at(self, predictors: Array) -> State:
        """Evaluate the likelihood at linear predictors, which have one row each."""

    @abstractmethod
    def explained(self, loss: float) -> float:
        """Turn a loss into a share between 0 and 1, in the manner of R²."""

    @abstractmethod
    def linearise(self, fit: "LikelihoodFit", horizon: float | None) -> "Linearisation":
        """Return how the fit responds to reweighted rows, from which bands are drawn."""

    @staticmethod
    @abstractmethod
    def probabilities(predictors: Array) -> Array:
        """Map an array of the shape (functions, predictors, rows) to what effects are on."""


@dataclass(frozen=True)
class Linearisation:
    """How coefficients respond when the rows' contributions are multiplied by 1 + a multiplier.

    `shifts` maps multipliers, one row per draw, and noise of the prior to changes of them.
    """

    coefficients: Array
    shifts: Callable[[Array, Array], Array]


@dataclass(frozen=True)
class LikelihoodFit:
    """`features` has one row per feature, and `coefficients` one row per predictor.

    `inverses` holds each predictor's inverse penalised information, from a recent step.
    """

    features: Array
    penalty: Array
    coefficients: Array
    state: State
    inverses: Array

    @property
    def degrees_of_freedom(self) -> Array:
        """The degrees of freedom that each coefficient spends."""
        return 1 - self.penalty * self.inverses.diagonal(axis1=1, axis2=2)


class _Secant(NamedTuple):
    """A past step, and by how much the gradient fell over it."""

    step: Array
    fall: Array


def maximise(
    likelihood: Likelihood,
    features: Array,
    penalty: Array,
    start: Array,
    tolerance: float,
    is_rough: bool = False,
) -> LikelihoodFit:
    """Take Newton steps for each predictor on its own while far, and L-BFGS steps from there.

    The information is the costly part, and L-BFGS also learns the terms between predictors.
    It only steers the steps, so if `is_rough` it comes from the likelihood's thinned rows.
    The search ends when the Newton decrement is below `tolerance`.
    """

    def objective(coefficients: Array) -> tuple[float, State]:
        state = likelihood.at(coefficients @ features)
        return state.loss + np.vdot(coefficients * penalty, coefficients) / 2, state

    rows, multiples = likelihood.thinned_rows if is_rough else (slice(None), 1.0)
    thinned = features[:, rows]
    # Several predictors, or thinned rows, make a fresh information worth less.
    far = _FAR * len(start) * max(len(start), features.shape[1] / thinned.shape[1])
    coefficients, decrement = start, np.inf
    loss, state = objective(start)
    gradient = state.residuals @ features.T - penalty * coefficients
    history: list[_Secant] = []
    for n_steps in range(MOST_STEPS):
        if decrement > far or n_steps % _STEPS_PER_RENEWAL == 0:
            weights = state.weights[:, rows] * multiples
            information = np.array([weighted_gram(thinned, row) for row in weights])
            inverses, history = np.linalg.inv(information + np.diag(penalty)), []
        step = _quasi_newton_step(gradient, inverses, history)
        decrement = np.vdot(step, gradient)
        if decrement < tolerance:
            break
        new_loss, new_state = objective(coefficients + step)
        while not new_loss <= loss and np.abs(step).max() > 1e-12:
            step /= 2
            new_loss, new_state = objective(coefficients + step)
        coefficients, loss, state = coefficients + step, new_loss, new_state
        previous, gradient = gradient, state.residuals @ features.T - penalty * coefficients
        history.append(_Secant(step, previous - gradient))
        # The objective is convex, so only rounding can make the gradient rise.
        if np.vdot(*history[-1]) <= 0:
            break
    if not decrement < max(tolerance, _NEGLIGIBLE_GAIN):
        warn(
            "The model of the target stopped short of its best fit, so results may be off. Look "
            "for extreme values in the columns, and for classes or events that are very rare.",
            ConvergenceWarning,
        )
    return LikelihoodFit(features, penalty, coefficients, state, inverses)


def weighted_gram(features: Array, weights: Array) -> Array:
    """Return the Gram matrix of the rows of `features`, under one weight per column."""
    gram = np.zeros((len(features), len(features)))
    for rows in row_chunks(len(weights), 16 * len(features)):
        scaled = features[:, rows] * np.sqrt(weights[rows])
        gram += scaled @ scaled.T
    return gram


def _quasi_newton_step(gradient: Array, inverses: Array, history: list[_Secant]) -> Array:
    """Return the step of L-BFGS, by its two loops around the inverse information."""
    shares = []
    for step, fall in reversed(history):
        shares.append(np.vdot(step, gradient) / np.vdot(step, fall))
        gradient = gradient - shares[-1] * fall
    direction = (inverses @ gradient[..., None])[..., 0]
    if len(direction) > 1:
        # Adding the same to every class changes no probability.
        direction = _DAMPING * (direction - direction.mean(axis=0))
    for (step, fall), share in zip(history, reversed(shares), strict=True):
        direction += (share - np.vdot(fall, direction) / np.vdot(step, fall)) * step
    return direction

"""Penalised additive models of any likelihood, on the smoothest features of the shared basis."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skicp._data import Array, Column, Columns
from skicp.regression._basis import ColumnBasis
from skicp.regression._design import product_factors, row_chunks
from skicp.regression._spline_model import SplineFunctions
from skicp.regression._term import Term

# Features have variance 1, so these are prior precisions of a coefficient on the scale of the
# link. The ridge only keeps separated classes finite.
_RIDGE, _CURVATURE = 0.01, 0.3
_FEWEST_FEATURES = 5
_MOST_STEPS, _SMOOTHING_ROUNDS = 200, 12
# Twice the log-likelihood that a Newton step is expected to gain.
_FAR, _CLOSE_FOR_A_TEST, _CONVERGED = 20.0, 0.02, 1e-9
# Classes compete, which their separate informations miss; two alone would overshoot twofold.
_DAMPING = 0.65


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
    def at(self, predictors: Array) -> State: ...

    @abstractmethod
    def explained(self, loss: float) -> float:
        """Turn a loss into a share between 0 and 1, in the manner of R²."""

    @abstractmethod
    def linearise(self, fit: "LikelihoodFit", horizon: float | None) -> "Linearisation": ...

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
    def freedoms(self) -> Array:
        """The degrees of freedom that each coefficient spends."""
        return 1 - self.penalty * self.inverses.diagonal(axis1=1, axis2=2)


class SharedLikelihood:
    """A likelihood prepared on all candidates. A test gets fewer features than a prediction."""

    def __init__(
        self, terms: Sequence[Term], likelihood: Likelihood, n_rows: int, *, in_test: bool
    ) -> None:
        self.likelihood, self.n_rows, self.in_test = likelihood, n_rows, in_test
        scale, most = (1.2, 14) if in_test else (2.5, 30)
        width = int(np.clip(scale * np.cbrt(likelihood.n_events), _FEWEST_FEATURES, most))
        self.bases = [
            term.basis.scaled(np.sqrt(n_rows), None if term.basis.local.knots is None else width)
            for term in terms
        ]
        pairs = zip(terms, self.bases, strict=True)
        self.features = [np.ascontiguousarray((t.local @ basis.transform).T) for t, basis in pairs]
        self.roughness = [_roughness(basis) for basis in self.bases]

    def fit(self, columns: Columns, lighter: float = 1.0) -> LikelihoodFit:
        """Fit a set. Outside a test each term's penalty is chosen, then divided by `lighter`."""
        features = np.concatenate([np.ones((1, self.n_rows)), *(self.features[k] for k in columns)])
        roughness = np.concatenate([[0.0], *(self.roughness[k] for k in columns)])
        start = np.zeros((len(self.likelihood.start), len(features)))
        start[:, 0] = self.likelihood.start
        # The intercept's share only settles the directions that the likelihood leaves open.
        ridge = np.append(1e-6, np.full(len(features) - 1, _RIDGE))
        penalty = _CURVATURE * roughness
        # A test reads the information of a single predictor, but not that of several.
        is_rough = self.in_test and len(start) > 1
        close = _CLOSE_FOR_A_TEST * (start.size / 4 if is_rough else 1)
        fit = maximise(self.likelihood, features, ridge + penalty, start, close, is_rough)
        if self.in_test:
            return fit
        term_of = np.repeat(
            np.arange(len(columns) + 1), [1, *(len(self.features[k]) for k in columns)]
        )
        for _ in range(_SMOOTHING_ROUNDS):
            penalty = penalty * _fellner_schall(fit, penalty, term_of)[term_of]
            fit = maximise(self.likelihood, features, ridge + penalty, fit.coefficients, 1e-3)
        penalty = ridge + penalty / lighter
        return maximise(self.likelihood, features, penalty, fit.coefficients, _CONVERGED)

    def functions(self, columns: Columns, coefficients: Array) -> "Predictors":
        """Turn an array of the shape (functions, predictors, features) into functions."""
        flat = coefficients.reshape(-1, coefficients.shape[2]).T
        bases = [self.bases[column] for column in columns]
        splines = SplineFunctions(columns, bases, product_factors(0, 0), flat)
        return Predictors(splines, coefficients.shape[1])


@dataclass(frozen=True)
class Predictors:
    """Maps a table to an array of the shape (functions, predictors, rows). Holds no data."""

    splines: SplineFunctions
    n_predictors: int

    def __call__(self, table: Sequence[Column]) -> Array:
        values = self.splines(table)
        return values.reshape(-1, self.n_predictors, values.shape[1])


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
    """

    def evaluate(coefficients: Array) -> tuple[float, State]:
        state = likelihood.at(coefficients @ features)
        return state.loss + np.vdot(coefficients * penalty, coefficients) / 2, state

    rows, multiples = likelihood.thinned_rows if is_rough else (slice(None), 1.0)
    thinned = features[:, rows]
    far = _FAR * len(start) * max(len(start), features.shape[1] / thinned.shape[1])
    coefficients, decrement, (loss, state) = start, np.inf, evaluate(start)
    gradient = state.residuals @ features.T - penalty * coefficients
    history: list[tuple[Array, Array]] = []
    for n_steps in range(_MOST_STEPS):
        if decrement > far or n_steps % 20 == 0:
            weights = state.weights[:, rows] * multiples
            information = np.array([weighted_gram(thinned, row) for row in weights])
            inverses, history = np.linalg.inv(information + np.diag(penalty)), []
        step = _quasi_newton_step(gradient, inverses, history)
        decrement = np.vdot(step, gradient)
        if decrement < tolerance:
            break
        new_loss, new_state = evaluate(coefficients + step)
        while not new_loss <= loss and np.abs(step).max() > 1e-12:
            step /= 2
            new_loss, new_state = evaluate(coefficients + step)
        coefficients, loss, state, previous = coefficients + step, new_loss, new_state, gradient
        gradient = state.residuals @ features.T - penalty * coefficients
        if np.vdot(step, previous - gradient) <= 0:
            break
        history.append((step, previous - gradient))
    return LikelihoodFit(features, penalty, coefficients, state, inverses)


def weighted_gram(features: Array, weights: Array) -> Array:
    gram = np.zeros((len(features), len(features)))
    for rows in row_chunks(len(weights), 16 * len(features)):
        scaled = features[:, rows] * np.sqrt(weights[rows])
        gram += scaled @ scaled.T
    return gram


def _quasi_newton_step(
    gradient: Array, inverses: Array, history: list[tuple[Array, Array]]
) -> Array:
    """Nocedal's two loops, around the inverse information."""
    shares = []
    for step, change in reversed(history):
        shares.append(np.vdot(step, gradient) / np.vdot(step, change))
        gradient = gradient - shares[-1] * change
    direction = (inverses @ gradient[..., None])[..., 0]
    if len(direction) > 1:
        # Adding the same to every class changes no probability.
        direction = _DAMPING * (direction - direction.mean(axis=0))
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction += (share - np.vdot(change, direction) / np.vdot(step, change)) * step
    return direction


def _roughness(basis: ColumnBasis) -> Array:
    """Return each feature's penalty, relative to that of the smoothest curved one."""
    penalties = basis.penalties[0]
    return penalties / penalties[penalties > 0].min(initial=np.inf)


def _fellner_schall(fit: LikelihoodFit, penalty: Array, term_of: Array) -> Array:
    """Return the factors on the terms' penalties that raise the marginal likelihood.

    See Wood and Fasiolo (2017).
    """
    n_predictors = len(fit.coefficients)
    spent = (penalty > 0) * fit.freedoms
    freedom = np.bincount(term_of, spent.mean(axis=0)) * max(n_predictors - 1, 1)
    roughness = np.bincount(term_of, penalty * np.sum(fit.coefficients**2, axis=0))
    return np.clip(freedom / (roughness + 1e-12), 0.1, 3.0)

"""What a likelihood provides, and what a fit of one holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from skicp._data import Array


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

"""The regressor fitted to any set, with its held-out residuals and bootstrap refits."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skicp._data import Array, Column, Columns, Sample, encode
from skicp.effects._bootstrap import Scheme, noise_chunks
from skicp.regression import (
    HeldOut,
    SharedSplines,
    checked_predictions,
    fit_on,
    is_spline,
    leave_out_residuals,
    refit_coefficients,
)

# Takes a table of all candidates, and returns one row of values for each of its functions.
Functions = Callable[[Sequence[Column]], Array]

# The best fit has a bias as large as its noise, so bands come from a lighter one.
_LIGHTER_STEPS, _LEAST_FREEDOM = 2, 5.0


@dataclass(frozen=True)
class Refits:
    """Functions in the order: estimate, centre of the band, then one a bootstrap draw.

    `parts` yields them in pieces. It can be read again only if `n_bytes` is finite.
    """

    parts: Any
    residuals: Array
    n_bytes: float


class SplineModels:
    """All sets from one design. A linear smoother refits by one matrix product."""

    def __init__(self, regressor: Any, sample: Sample) -> None:
        self.splines = SharedSplines(regressor, sample.candidates, sample.y.T)
        self.groups = sample.clusters

    def predictor(self, columns: Columns, which: int = 0) -> Functions:
        path, fit = self.splines.fit(columns, which)
        return self.splines.functions(columns, path, fit.coefficients, which)

    def held_out_residuals(self, columns: Columns, which: int = 0) -> Array:
        path, fit = self.splines.fit(columns, which)
        residuals = path.design.responses[which] - fit.fitted
        return leave_out_residuals(path.design, fit.smoother, residuals, self.groups)

    def refits(
        self, columns: Columns, scheme: Scheme, n_draws: int, seed: int, budget: float
    ) -> Refits:
        path, fit = self.splines.fit(columns)
        design, light = path.design, path.lighter(fit.smoother, _LIGHTER_STEPS, _LEAST_FREEDOM)
        center = light.solve(design.project(fit.response[None], light.width))
        fitted = design.expand(center)[0]
        residuals = leave_out_residuals(design, light, fit.response - fitted, self.groups)
        draws = [
            refit_coefficients(design, light, np.add(noise, fitted, out=noise))
            for noise in noise_chunks(scheme, residuals, n_draws, seed)
        ]
        coefficients = np.hstack([fit.coefficients, center, *draws])
        unclipped = residuals + design.responses[0] - fit.response
        functions = self.splines.functions(columns, path, coefficients)
        return Refits([functions], unclipped, coefficients.nbytes + unclipped.nbytes)


@dataclass(frozen=True)
class _Fitted:
    model: Any
    members: Columns
    copies: int = 1

    def __call__(self, table: Sequence[Column]) -> Array:
        X = encode([table[member] for member in self.members], len(table[0].values))
        return np.tile(checked_predictions(self.model.predict(X)).ravel(), (self.copies, 1))


class RefittedModels:
    """Any regressor, cloned and fitted for each set and each draw."""

    def __init__(self, regressor: Any, sample: Sample, seed: int) -> None:
        self.regressor, self.sample, self.seed = regressor, sample, seed
        self.groups = sample.clusters

    def predictor(self, columns: Columns, which: int = 0) -> _Fitted:
        return self._fit(columns, self.sample.targets[which].values)

    def held_out_residuals(self, columns: Columns, which: int = 0) -> Array:
        return HeldOut(self.regressor, self.sample, self.groups, self.seed).residuals(
            columns, which
        )

    def refits(
        self, columns: Columns, scheme: Scheme, n_draws: int, seed: int, budget: float
    ) -> Refits:
        base, residuals = self.predictor(columns), self.held_out_residuals(columns)
        fitted = base(self.sample.candidates)[0]

        def parts() -> Iterator[Functions]:
            yield _Fitted(base.model, base.members, copies=2)
            for noise in noise_chunks(scheme, residuals, n_draws, seed):
                yield from (self._fit(columns, fitted + row) for row in noise)

        # Hundreds of forests can fill the memory; those are used one at a time, and dropped.
        n_bytes = _size_of(base.model) * (n_draws + 1)
        if n_bytes > budget:
            return Refits(parts(), residuals, np.inf)
        return Refits(list(parts()), residuals, n_bytes)

    def _fit(self, columns: Columns, y: Array) -> _Fitted:
        model = fit_on(self.regressor, self.sample.matrix(columns), y, self.seed)
        return _Fitted(model, self.sample.varying(columns))


def prepare_models(regressor: Any, sample: Sample, seed: int) -> SplineModels | RefittedModels:
    if is_spline(regressor):
        return SplineModels(regressor, sample)
    return RefittedModels(regressor, sample, seed)


def _size_of(model: Any) -> float:
    try:
        return len(pickle.dumps(model))
    except (pickle.PicklingError, AttributeError, TypeError):
        return np.inf

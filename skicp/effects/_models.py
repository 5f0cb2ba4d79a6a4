"""A model fitted to any set, with its held-out residuals and bootstrap refits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skicp._data import Array, Column, Columns, Sample
from skicp.effects._bootstrap import Resampling, noise_chunks
from skicp.regression import SharedSplines, leave_out_residuals, refit_coefficients

# Takes a table of all candidates, and returns one row of values for each of its functions.
Functions = Callable[[Sequence[Column]], Array]

# The best fit has a bias as large as its noise, so bands come from a lighter one.
_LIGHTER_STEPS, _LEAST_FREEDOM = 2, 5.0


@dataclass(frozen=True)
class Refits:
    """Functions in the order: estimate, centre of the band, then one per bootstrap draw.

    `parts` yields them in pieces. It can be read again only if `n_bytes` is finite. `limits`
    bounds the values; those of a probability also make its draws skewed.
    """

    parts: Any
    residuals: Array
    n_bytes: float
    n_units: int
    limits: tuple[float, float] = (-np.inf, np.inf)


class Models(ABC):
    """One kind of model, prepared on a sample for all sets of its candidates."""

    sample: Sample

    @abstractmethod
    def predictor(self, columns: Columns, which: int = 0) -> Functions: ...

    @abstractmethod
    def held_out_residuals(self, columns: Columns, which: int = 0) -> Array: ...

    @abstractmethod
    def refits(self, columns: Columns, resampling: Resampling, budget: float) -> Refits: ...

    def explained(self, columns: Columns) -> float:
        """Return the share of the target that a set explains on new rows."""
        errors = [
            np.mean(self.held_out_residuals(columns, which) ** 2) / target.values.var()
            for which, target in enumerate(self.sample.targets)
        ]
        return float(1 - np.mean(errors))


class SplineModels(Models):
    """All sets from one design. A linear smoother refits by one matrix product."""

    def __init__(self, regressor: Any, sample: Sample, seed: int) -> None:
        self.sample, self.seed = sample, seed
        self.splines = SharedSplines(regressor, sample.candidates, sample.y.T)
        self.groups = sample.clusters

    def predictor(self, columns: Columns, which: int = 0) -> Functions:
        path, fit = self.splines.fit(columns, which)
        function = self.splines.functions(columns, path, fit.coefficients, which)
        return function.faded(path.design, fit.smoother)

    def held_out_residuals(self, columns: Columns, which: int = 0) -> Array:
        path, fit = self.splines.fit(columns, which)
        residuals = path.design.responses[which] - fit.fitted
        return leave_out_residuals(path.design, fit.smoother, residuals, self.groups)

    def refits(self, columns: Columns, resampling: Resampling, budget: float) -> Refits:
        path, fit = self.splines.fit(columns)
        design, light = path.design, path.lighter(fit.smoother, _LIGHTER_STEPS, _LEAST_FREEDOM)
        center = light.solve(design.project(fit.response[None], light.width))
        fitted = design.expand(center)[0]
        scheme = resampling.scheme_for(self.sample).suited_to(fit.response - fitted)
        groups = scheme.units if resampling.scheme == "series" else self.groups
        residuals = leave_out_residuals(design, light, fit.response - fitted, groups)
        draws = [
            refit_coefficients(design, light, np.add(noise, fitted, out=noise))
            for noise in noise_chunks(scheme, residuals, resampling.n_draws, self.seed)
        ]
        coefficients = np.hstack([fit.coefficients, center, *draws])
        unclipped = residuals + design.responses[0] - fit.response
        # Only the estimate is faded. The draws swing, so the band is wide where data lack.
        functions = self.splines.functions(columns, path, coefficients).faded(design, fit.smoother)
        return Refits(
            [functions], unclipped, coefficients.nbytes + unclipped.nbytes, scheme.n_units
        )

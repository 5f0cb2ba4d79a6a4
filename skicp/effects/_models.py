"""A model fitted to any set, with its held-out residuals and bootstrap refits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skicp._data import Array, Column, Columns, Sample
from skicp.effects._bootstrap import Noise, Resampling
from skicp.effects._indices import Indices
from skicp.regression import Refitter, SharedSplines

# Takes a table of all candidates, and returns one row of values for each of its functions.
Functions = Callable[[Sequence[Column]], Array]

# The best fit has a bias as large as its noise, so bands come from a lighter one.
_LIGHTER_STEPS, _LEAST_DEGREES_OF_FREEDOM = 2, 5.0
# A feature with a heavier penalty passes on a 90,000th of its noise's variance, so draws skip it.
_MOST_PENALTY = 300.0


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
    # With ridge terms, the functions read the table that this gives.
    indices: Indices | None = None


class Models(ABC):
    """One kind of model, prepared on a sample for all sets of its candidates."""

    sample: Sample

    @abstractmethod
    def predictor(self, columns: Columns, which: int = 0) -> Functions: ...

    @abstractmethod
    def held_out_residuals(self, columns: Columns, which: int = 0) -> Array: ...

    @abstractmethod
    def refits(self, columns: Columns, resampling: Resampling, budget: float) -> Refits: ...

    def needs_indices(self, columns: Columns, moved: Columns) -> bool:
        """Tell whether a set's model shows misfit that ridge terms would remove."""
        indices = Indices.fitted(self.sample, columns, moved)
        return indices is not None and indices.explain(self.own_residuals(columns), self.sample)

    def own_residuals(self, columns: Columns) -> Array:
        """Return the fitted rows' residuals, as rows. A user's model is not second-guessed."""
        return np.zeros((0, self.sample.n_rows))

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
        self._noise: Noise | None = None

    def predictor(self, columns: Columns, which: int = 0) -> Functions:
        path, fit = self.splines.fit(columns, which)
        function = self.splines.functions(columns, path, fit.coefficients, which)
        return function.faded(path.design, fit.smoother)

    def held_out_residuals(self, columns: Columns, which: int = 0) -> Array:
        path, fit = self.splines.fit(columns, which)
        residuals = path.design.responses[which] - fit.fitted
        return Refitter(path.design, fit.smoother).leave_out_residuals(residuals, self.groups)

    def own_residuals(self, columns: Columns) -> Array:
        return self.splines.residuals(columns)[None]

    def refits(self, columns: Columns, resampling: Resampling, budget: float) -> Refits:
        path, fit = self.splines.fit(columns)
        design, light = (
            path.design,
            path.lighter(fit.smoother, _LIGHTER_STEPS, _LEAST_DEGREES_OF_FREEDOM),
        )
        center = light.solve(design.project(fit.response[None], light.width))
        fitted = design.expand(center)[0]
        if (noise := self._noise) is None or noise.resampling != resampling:
            noise = self._noise = Noise(resampling, self.sample, self.seed)
        scheme = noise.scheme.suited_to(fit.response - fitted)
        refitter = Refitter(design, light, _MOST_PENALTY)
        groups = scheme.units if resampling.scheme == "series" else self.groups
        residuals = refitter.leave_out_residuals(fit.response - fitted, groups)
        # The smoother is linear, so a refit to the fit plus noise is the sum of two refits.
        smoothed_again = light.solve(design.gram[: light.width, : light.width] @ center)
        draws = [
            smoothed_again + refitter.coefficients(chunk)
            for chunk in noise.chunks(scheme, residuals.astype(refitter.dtype))
        ]
        coefficients = np.hstack([fit.coefficients, center, *draws])
        unclipped = residuals + design.responses[0] - fit.response
        # Only the estimate is faded. The draws swing, so the band is wide where data lack.
        functions = self.splines.functions(columns, path, coefficients).faded(design, fit.smoother)
        return Refits(
            [functions], unclipped, coefficients.nbytes + unclipped.nbytes, scheme.n_units
        )

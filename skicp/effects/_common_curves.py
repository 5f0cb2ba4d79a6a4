"""The fixed-effects model: a regression spline for each column, and a level for each environment.

Arrays have a row for each row of the data, sorted by environment.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import linalg

from skicp._data.sample import Array, Column, Sample, indicators
from skicp.effects._meta_analysis import Estimates
from skicp.regression._basis import fit_basis
from skicp.regression._engine import State, weighted_gram
from skicp.regression._stratified import stratified

# A curve keeps as many features as Akaike's criterion picks, and two spare ones, since a bend that
# it misses would pass for a difference between environments. It can afford one for so many events.
_N_SPARE, _EVENTS_PER_FEATURE = 2, 8
# The knots grow with the rows, as in the default test. Many more would cost memory.
_KNOTS_FACTOR, _MOST_KNOTS = 2.5, 20
# These ridges, in rows, keep the fit finite where classes separate or columns are collinear.
_RIDGE_OF_A_LIKELIHOOD, _JITTER = 1e-2, 1e-7
# Newton's method ends when a step would gain less than this in the log-likelihood.
_MOST_STEPS, _NEGLIGIBLE_GAIN = 30, 1e-3
# A series is cut into so many stretches, and into at least the second number for each environment.
# Shorter ones would miss a part of the dependence.
_N_STRETCHES, _STRETCHES_PER_ENVIRONMENT = 40, 5


class _Curve:
    """One column's features. The first `n_lines` get a slope in each environment."""

    def __init__(self, column: Column, width: int, n_knots: int, levels: Sequence[float]) -> None:
        self.levels, self.n_lines, self.width = np.array(levels), len(levels) or 1, len(levels)
        if not levels:
            self.basis = fit_basis(column, n_knots)[0].scaled(np.sqrt(len(column.values)), width)
            self.width = self.basis.width

    def __call__(self, values: Array) -> Array:
        if len(self.levels):
            return indicators(values, self.levels).T
        return self.basis.features(values)[0][:, : self.width]


class CommonCurves:
    """The model of a sample whose rows are sorted by their environments, which `cells` numbers.

    `levels` lists, for each candidate, the levels that get a feature; none for a number.
    """

    def __init__(self, sample: Sample, cells: Array, levels: Sequence[Sequence[float]]) -> None:
        self.sample, self.cells, self.units = sample, cells, _units(sample, cells)
        self.likelihood = likelihood = stratified(sample, cells)
        self.environments = [slice(*ends) for ends in pairwise(likelihood.edges)]
        affordable = likelihood.events.sum() / _EVENTS_PER_FEATURE / max(len(levels), 1)
        width = max(int(affordable), 2)
        n_knots = min(int(_KNOTS_FACTOR * sample.n_rows**0.2), _MOST_KNOTS, max(width, 4))
        self.curves = [
            _Curve(c, width, n_knots, own) for c, own in zip(sample.candidates, levels, strict=True)
        ]
        self.features = np.empty((sample.n_rows, sum(c.width for c in self.curves)), order="F")
        for curve, column, own in zip(self.curves, sample.candidates, self._places(), strict=True):
            self.features[:, own] = curve(column.values)
        self.means = likelihood.sums(self.features) / likelihood.sizes[:, None]
        for rows, mean in zip(self.environments, self.means, strict=True):
            self.features[rows] -= mean
        self.coefficients = np.zeros(self.features.shape[1])
        self._fit_common_curves()
        self._shorten_curves()
        self._fit_common_curves()

    def levels(self) -> Estimates:
        """Return each environment's level, given the common curves."""
        likelihood, (_, residuals, weights) = self.likelihood, self.state
        values = likelihood.levels(
            self.features @ self.coefficients, self.means @ self.coefficients
        )
        dispersion = self._noise_variance()
        if self.units is not None:
            sums = np.bincount(self._clusters(), residuals)
            spare = max(1 - len(values) / len(sums), 0.1)
            dispersion = max(dispersion, sums @ sums / weights.sum() / spare)
        variances = dispersion / (likelihood.sums(weights) + 0.25 * (not likelihood.is_normal))
        shared = (self.means - self.means.mean(axis=0)) @ covariance_root(
            dispersion * self.covariance
        )
        return Estimates.of(values, variances, np.full(len(values), np.inf), shared)

    def _fit_common_curves(self) -> None:
        """Fit, by Newton's method, the model in which environments differ only in their levels."""
        features, penalty = self.features, self._penalty()
        predictor = features @ self.coefficients
        state = self.likelihood.at(predictor)
        for _ in range(_MOST_STEPS):
            self.covariance = linalg.pinvh(
                self._information(predictor, state)[0] + penalty, rtol=1e-15
            )
            score = state.residuals @ features - penalty @ self.coefficients
            step, loss = (
                self.covariance @ score,
                state.loss + self.coefficients @ penalty @ self.coefficients / 2,
            )
            for _ in range(_MOST_STEPS):
                new = self.coefficients + step
                state = self.likelihood.at(predictor := features @ new)
                if state.loss + new @ penalty @ new / 2 <= loss + _NEGLIGIBLE_GAIN:
                    break
                step /= 2
            self.coefficients, self.state = new, state
            if self.likelihood.is_normal or score @ step < _NEGLIGIBLE_GAIN:
                break

    def _shorten_curves(self) -> None:
        """The common fit decides. So a curve keeps each bend that could explain unequal slopes."""
        kept: list[int] = []
        for curve, own in zip(self.curves, self._places(), strict=True):
            if curve.width > curve.n_lines:
                # Each feature's gain, given the smoother ones and all other columns.
                root = np.linalg.qr(
                    np.linalg.inv(covariance_root(self.covariance[np.ix_(own, own)])), mode="r"
                )
                gains = (root @ self.coefficients[own]) ** 2 / self._noise_variance()
                curve.width = min(int(np.cumsum(gains - 2).argmax()) + 1 + _N_SPARE, curve.width)
            kept += own[: curve.width]
        self.features, self.means = self.features[:, kept], self.means[:, kept]
        # Newton's method starts best from too small a fit, and least squares from 0.
        self.coefficients = self.coefficients[kept] * (not self.likelihood.is_normal) / 2

    def _information(self, predictor: Array, state: State) -> tuple[Array, Array, Array]:
        absorbed, edges = self.likelihood.absorbed(self.features, predictor, state.weights)
        return (
            weighted_gram(self.features.T, state.weights) - absorbed.T @ absorbed,
            absorbed,
            edges,
        )

    def _noise_variance(self) -> float:
        if not self.likelihood.is_normal:
            return 1.0
        spare = max(self.likelihood.events.sum() - len(self.coefficients), 1)
        # An exact fit leaves only rounding, which must not look like a difference.
        return max(2 * self.state.loss / spare, 1e-9 * np.var(self.likelihood.values), 1e-300)

    def _penalty(self) -> Array:
        size = _JITTER if self.likelihood.is_normal else _RIDGE_OF_A_LIKELIHOOD
        return size * np.eye(len(self.coefficients))

    def _places(self) -> list[list[int]]:
        ends = np.cumsum([0, *(curve.width for curve in self.curves)])
        return [list(range(*own)) for own in pairwise(ends)]

    def _clusters(self) -> Array:
        """Number each row's combination of environment and unit."""
        return np.unique(self.cells * len(self.cells) + self.units, return_inverse=True)[1]


def _units(sample: Sample, cells: Array) -> Array | None:
    """Return each row's group or stretch of a series, unless environments have hardly two each."""
    n_environments, units = cells.max() + 1, sample.groups if sample.has_dependent_rows else None
    if sample.series is not None:
        units = sample.series.blocks(max(_N_STRETCHES, _STRETCHES_PER_ENVIRONMENT * n_environments))
    if units is None or len(np.unique(cells * len(cells) + units)) < 1.5 * n_environments:
        return None
    return units


def covariance_root(matrix: Array) -> Array:
    """Return R with RR' equal to a covariance matrix, which rounding may have made indefinite."""
    sizes, directions = np.linalg.eigh(matrix)
    return directions * np.sqrt(np.maximum(sizes, 1e-16 * sizes.max(initial=0)))

"""A varying-coefficient model: common curves, and a level and slopes for each environment.

In environment e, the link of the target is a_e + sum_j f_j(x_j) + b_e'x. The curves are regression
splines. Each environment's own coefficients are eliminated first, so the cost grows in step with
the rows and the environments. Arrays have a row for each row of the data, sorted by environment.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skicp._data.sample import Array, Column, Sample, group_summation, indicators
from skicp.effects._meta_analysis import Estimates, moderated
from skicp.regression._basis import fit_basis
from skicp.regression._engine import State, weighted_gram
from skicp.regression._stratified import stratified

# A curve keeps as many features as Akaike's criterion picks, and two spare ones, since a bend that
# it misses would pass for a difference between environments. It can afford one for so many events.
_N_KNOTS, _MOST_FEATURES, _N_SPARE, _EVENTS_PER_FEATURE = 20, 14, 2, 8
# These ridges are in rows. The first keeps the slopes of a tiny environment finite. The second
# keeps the common fit finite where classes separate, and the third where columns are collinear.
_RIDGE, _RIDGE_OF_A_LIKELIHOOD, _JITTER = 0.25, 1e-2, 1e-7
# An environment with so many events for each slope gets Newton steps of its own. In a smaller one
# they would bias the slopes, which one step from the common fit does not.
_EVENTS_PER_SLOPE, _N_OWN_STEPS = 15, 3
# An environment with under this share of the ridge's information has none but for rounding.
_LEAST_INFORMATION = 1e-4
# A variance with fewer degrees of freedom is mostly noise.
_FEWEST_TO_SPARE = 10
_MOST_STEPS, _NEGLIGIBLE_GAIN = 30, 1e-3
# A series is cut into so many stretches, and into at least the second number for each environment.
# Shorter ones would miss a part of the dependence.
_N_STRETCHES, _STRETCHES_PER_ENVIRONMENT = 40, 5


class Contrast(NamedTuple):
    """A step from `start` to `end` in one of the model's columns."""

    column: int
    start: float
    end: float


class Measured(NamedTuple):
    """A contrast's estimates in the environments that are `usable`.

    If rows are dependent, `influence` has each row's part in the error of its environment's.
    """

    estimates: Estimates
    usable: Array
    influence: Array


class _Block(NamedTuple):
    """One environment's rows of the information that belong to its own slopes."""

    cross: Array  # with all features
    information: Array  # with themselves
    inverse: Array  # of that, with the ridge
    score: Array


class _Curve:
    """One column's features. The first `n_lines` get a slope in each environment."""

    def __init__(self, column: Column, width: int, levels: Sequence[float]) -> None:
        self.levels, self.n_lines, self.width = np.array(levels), len(levels) or 1, len(levels)
        if not levels:
            self.basis = fit_basis(column, _N_KNOTS)[0].scaled(np.sqrt(len(column.values)), width)
            self.width = self.basis.width

    def __call__(self, values: Array) -> Array:
        if len(self.levels):
            return indicators(values, self.levels).T
        return self.basis.features(values)[0][:, : self.width]


class VaryingSlopes:
    """The model of a sample whose rows are sorted by their environments, which `cells` numbers.

    `levels` lists, for each candidate, the levels that get a feature; none for a number.
    """

    def __init__(self, sample: Sample, cells: Array, levels: Sequence[Sequence[float]]) -> None:
        self.sample, self.cells, self.units = sample, cells, _units(sample, cells)
        self.likelihood = likelihood = stratified(sample, cells)
        self.environments = [slice(*ends) for ends in pairwise(likelihood.edges)]
        affordable = likelihood.events.sum() / _EVENTS_PER_FEATURE / max(len(levels), 1)
        width = int(np.clip(affordable, 2, _MOST_FEATURES))
        self.curves = [
            _Curve(c, width, own) for c, own in zip(sample.candidates, levels, strict=True)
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
        lines = (own[: c.n_lines] for c, own in zip(self.curves, self._places(), strict=True))
        self.lines = np.array([k for own in lines for k in own], dtype=np.intp)
        weights = self.state.weights
        self.ridge = _RIDGE * np.diag(
            weights @ self.features[:, self.lines] ** 2 / len(weights) + 1e-12
        )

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
        shared = (self.means - self.means.mean(axis=0)) @ _root(dispersion * self.covariance)
        return Estimates.of(values, variances, np.full(len(values), np.inf), shared)

    def measure(self, contrasts: Sequence[Contrast]) -> list[Measured]:
        """Estimate each contrast in each environment: the curve's step, plus its own slope's."""
        directions = np.zeros((len(contrasts), len(self.coefficients)))
        for direction, (column, *ends) in zip(directions, contrasts, strict=True):
            start, end = self.curves[column](np.array(ends))
            direction[self._places()[column]] = end - start
        own_slopes, state, information, blocks = self._linearised()
        # The Schur complement gives the curves' change, once each environment has its own slopes.
        score = state.residuals @ self.features
        for block in blocks:
            information -= block.cross.T @ block.inverse @ block.cross
            score -= block.cross.T @ block.inverse @ block.score
        bread = linalg.pinvh(information + self._penalty(), rtol=1e-15)
        change, meat = bread @ score, self._noise_variance() * self._penalty()

        shape, wanted = (len(blocks), len(contrasts)), directions[:, self.lines].T
        values, variances, dispersions, freedom = (np.zeros(shape) for _ in range(4))
        loadings, correlation = np.zeros((*shape, len(change))), self._intraclass_correlation()
        is_informed = np.zeros(shape, dtype=bool)
        influence = np.zeros((0 if self.units is None else len(self.units), len(contrasts)))
        unit_scores = np.zeros((0 if self.units is None else self.units.max() + 1, len(change)))
        for k, (rows, block) in enumerate(zip(self.environments, blocks, strict=True)):
            # The ridge stays on the other slopes. Its shrinkage along each contrast is undone.
            solved = block.inverse @ wanted
            kept = np.sum(wanted * (block.information @ solved), axis=0) / np.sum(wanted**2, axis=0)
            solved /= np.maximum(kept, 1e-12)
            loadings[k] = directions - solved.T @ block.cross
            values[k] = own_slopes[k] @ wanted + block.score @ solved + loadings[k] @ change
            variances[k] = np.sum(solved * (block.information @ solved), axis=0)
            is_informed[k] = kept > _LEAST_INFORMATION

            weights = state.weights[rows]
            features = self.features[rows] - weights @ self.features[rows] / (
                weights.sum() + 1e-300
            )
            lines = features[:, self.lines]
            features -= lines @ (block.inverse @ block.cross)
            fitted = lines @ (block.inverse @ block.score) + features @ change
            residuals, units = state.residuals[rows] - weights * fitted, self._units_of(rows)
            roots, estimators = np.sqrt(weights)[:, None], lines @ solved
            level = np.full(len(weights), (weights.sum() + 1e-300) ** -0.5)
            design = roots * np.column_stack([level, lines @ _root(block.inverse)])
            working, dispersions[k], freedom[k] = _dispersions(
                roots * estimators, estimators * residuals[:, None], design, units, correlation
            )
            if units is not None:
                variances[k] = working
            if not self.likelihood.is_normal:
                # One event that the model took for impossible is no proof of a difference.
                surprises = (estimators * state.residuals[rows, None]) ** 2
                variances[k] = np.maximum(variances[k], surprises.max(axis=0))
            leverages = np.minimum(np.sum(design**2, axis=1), 0.9)
            residuals /= np.sqrt(1 - leverages)
            if units is None:
                meat += weighted_gram(features.T, residuals**2)
            else:
                np.add.at(unit_scores, units, features * residuals[:, None])
                influence[rows] = estimators * residuals[:, None]
        values += directions @ self.coefficients
        shared = loadings @ _root(bread @ (meat + unit_scores.T @ unit_scores) @ bread)

        measured = []
        for k, contrast in enumerate(contrasts):
            usable = self._can_measure(contrast) & is_informed[:, k]
            dispersion, count = self._moderated(dispersions[usable, k], freedom[usable, k])
            dispersion *= 1 + self.likelihood.small_sample_excess / self.likelihood.events[usable]
            own = values[usable, k], variances[usable, k] * dispersion, count, shared[usable, k]
            measured.append(Measured(Estimates.of(*own), usable, influence[:, k]))
        return measured

    def variance_across(self, measured: Measured) -> float:
        """Return what units that span environments add to the variance of the average."""
        if self.units is None or measured.usable.sum() < 2:
            return 0.0
        weights, estimates = np.zeros(len(measured.usable)), measured.estimates
        weights[measured.usable] = estimates.fit(estimates.between_variance()).weights
        parts = np.where(measured.usable[self.cells], weights[self.cells] * measured.influence, 0)
        whole, within = np.bincount(self.units, parts), np.bincount(self._clusters(), parts)
        return max(float(whole @ whole - within @ within), 0.0)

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
                    np.linalg.inv(_root(self.covariance[np.ix_(own, own)])), mode="r"
                )
                gains = (root @ self.coefficients[own]) ** 2 / self._noise_variance()
                curve.width = min(int(np.cumsum(gains - 2).argmax()) + 1 + _N_SPARE, curve.width)
            kept += own[: curve.width]
        self.features, self.means = self.features[:, kept], self.means[:, kept]
        self.coefficients = self.coefficients[kept] * (not self.likelihood.is_normal) / 2

    def _linearised(self) -> tuple[Array, State, Array, list[_Block]]:
        """Return the slopes that large environments have so far, and the likelihood at those."""
        likelihood, common = self.likelihood, self.features @ self.coefficients
        is_large = likelihood.events >= _EVENTS_PER_SLOPE * (len(self.lines) + 1)
        n_steps = _N_OWN_STEPS if is_large.any() and not likelihood.is_normal else 0
        slopes, predictor = np.zeros((len(is_large), len(self.lines))), common.copy()
        for step in range(n_steps + 1):
            state, blocks = likelihood.at(predictor), []
            information, absorbed, edges = self._information(predictor, state)
            for k, rows in enumerate(self.environments):
                features, means = self.features[rows], absorbed[edges[k] : edges[k + 1]]
                lines = features[:, self.lines]
                cross = lines.T * state.weights[rows] @ features - means[:, self.lines].T @ means
                own = cross[:, self.lines]
                block = _Block(
                    cross, own, np.linalg.inv(own + self.ridge), state.residuals[rows] @ lines
                )
                blocks.append(block)
                if is_large[k] and step < n_steps:
                    move = block.inverse @ block.score
                    # A full step can overshoot where a slope differs much.
                    slopes[k] += move / max(np.std(lines @ move), 1.0)
                    predictor[rows] = common[rows] + lines @ slopes[k]
        return slopes, state, information, blocks

    def _information(self, predictor: Array, state: State) -> tuple[Array, Array, Array]:
        absorbed, edges = self.likelihood.absorbed(self.features, predictor, state.weights)
        return (
            weighted_gram(self.features.T, state.weights) - absorbed.T @ absorbed,
            absorbed,
            edges,
        )

    def _can_measure(self, contrast: Contrast) -> Array:
        """Mark the environments in which a number varies, or which have both levels of a step."""
        column, starts = self.sample.candidates[contrast.column], self.likelihood.edges[:-1]
        if column.levels is None:
            lowest, highest = (f.reduceat(column.values, starts) for f in (np.minimum, np.maximum))
            varies = lowest < highest
        else:
            varies = np.all(
                [np.logical_or.reduceat(column.values == end, starts) for end in contrast[1:]],
                axis=0,
            )
        return varies & (self.likelihood.events > 0)

    def _moderated(self, dispersions: Array, freedom: Array) -> tuple[Array, Array]:
        """Return by what factor each environment's variance exceeds the likelihood's own."""
        if self.units is None and not self.likelihood.is_normal:
            return np.ones(len(freedom)), np.full(len(freedom), np.inf)
        if freedom[freedom >= 1].sum() < max(len(freedom), _FEWEST_TO_SPARE):
            # The environments have hardly rows to spare, so the common fit's residuals serve.
            spare = max(self.likelihood.events.sum() - len(self.coefficients), 1)
            return np.full(len(freedom), self._noise_variance()), np.full(len(freedom), spare)
        return moderated(np.maximum(dispersions, 1e-9 * self._noise_variance()), freedom)

    def _intraclass_correlation(self) -> float:
        """Estimate it from the common fit's residuals, by the method of moments."""
        if self.units is None:
            return 0.0
        clusters, (_, residuals, weights) = self._clusters(), self.state
        of_residuals, of_ones = (np.bincount(clusters, v) for v in (residuals, np.sqrt(weights)))
        excess = of_residuals @ of_residuals / (residuals @ residuals + 1e-300) - 1
        return float(np.clip(excess / max(of_ones @ of_ones / weights.sum() - 1, 1e-9), 0, 0.99))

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

    def _units_of(self, rows: slice) -> Array | None:
        return None if self.units is None else self.units[rows]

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


def _dispersions(
    estimators: Array, parts: Array, design: Array, units: Array | None, correlation: float
) -> tuple[Array, Array, Array]:
    """Return a working model's variances, the robust ones over those, and degrees of freedom.

    Each column of `estimators` weighs one environment's standardised rows, and that of `parts` has
    its products with the residuals. The working model gives the rows of a unit one `correlation`.
    It also says how much the environment's own fit, on the orthonormal `design`, has taken from the
    residuals (Bell and McCaffrey, 2002).
    """
    masses = estimators**2
    if units is None:
        taken = np.sum(design**2, axis=1) @ masses
    else:
        sums = group_summation(np.unique(units, return_inverse=True)[1])
        totals, levels, taken = sums @ estimators, sums @ design, np.zeros(masses.shape[1])
        for k, own in enumerate(estimators.T):
            fits = sums @ (design * own[:, None])
            shared = 2 * totals[:, k] @ np.sum(fits * levels, axis=1)
            shared -= np.vdot(fits.T @ fits, levels.T @ levels)
            taken[k] = (1 - correlation) * np.vdot(fits, fits) + correlation * shared
        masses, parts = (1 - correlation) * (sums @ masses) + correlation * totals**2, sums @ parts
    variances = masses.sum(axis=0) + 1e-300
    left = np.clip(variances - taken, 1e-9 * variances, variances)
    # Satterthwaite's count, for the share that is left.
    freedom = left / variances / (np.sum((masses / variances) ** 2, axis=0) + 1e-300)
    return variances, np.sum(parts**2, axis=0) / left, freedom


def _root(matrix: Array) -> Array:
    """Return R with RR' equal to a covariance matrix, which rounding may have made indefinite."""
    sizes, directions = np.linalg.eigh(matrix)
    return directions * np.sqrt(np.maximum(sizes, 1e-16 * sizes.max(initial=0)))

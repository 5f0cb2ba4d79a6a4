"""A varying-coefficient model: common curves, and a level and slopes for each environment.

In environment e, the link of the target is a_e + sum_j f_j(x_j) + b_e'x. Each environment's own
slopes are eliminated first, so the cost grows in step with the rows and the environments.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skicp._data.sample import Array, Sample, group_summation
from skicp.effects._common_curves import CommonCurves, covariance_root
from skicp.effects._meta_analysis import KNOWN, Estimates, moderated
from skicp.regression._engine import State, weighted_gram

# In rows. This ridge keeps the slopes of a tiny environment finite.
_RIDGE = 0.25
# An environment with so many events for each slope gets Newton steps of its own. In a smaller one
# they would bias the slopes, which one step from the common fit does not.
_EVENTS_PER_SLOPE, _N_OWN_STEPS = 15, 3
# An environment with under this share of the ridge's information has none but for rounding.
_LEAST_INFORMATION = 1e-4
# A variance with fewer degrees of freedom is mostly noise.
_FEWEST_TO_SPARE = 10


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


class VaryingSlopes(CommonCurves):
    """Adds each environment's slopes in the features that `lines` lists."""

    def __init__(self, sample: Sample, cells: Array, levels: Sequence[Sequence[float]]) -> None:
        super().__init__(sample, cells, levels)
        lines = (own[: c.n_lines] for c, own in zip(self.curves, self._places(), strict=True))
        self.lines = np.array([k for own in lines for k in own], dtype=np.intp)
        weights = self.state.weights
        self.ridge = _RIDGE * np.diag(
            weights @ self.features[:, self.lines] ** 2 / len(weights) + 1e-12
        )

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
            design = roots * np.column_stack([level, lines @ covariance_root(block.inverse)])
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
        shared = loadings @ covariance_root(bread @ (meat + unit_scores.T @ unit_scores) @ bread)

        measured = []
        for k, contrast in enumerate(contrasts):
            usable = self._can_measure(contrast) & is_informed[:, k]
            dispersion, count = self._moderated(dispersions[usable, k], freedom[usable, k])
            dispersion *= 1 + self.likelihood.small_sample_excess / self.likelihood.events[usable]
            own = values[usable, k], variances[usable, k] * dispersion, count, shared[usable, k]
            # A variance that the environments share errs alike in all of them.
            pooled = min(max(freedom[usable, k].sum(), count.max(initial=1)), KNOWN)
            measured.append(Measured(Estimates.of(*own, pooled), usable, influence[:, k]))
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
        # The curves have taken their share of the residuals too.
        n_curved = len(self.coefficients) - len(self.lines)
        n_spare = len(self.cells) - len(self.environments) * (len(self.lines) + 1)
        dispersions = dispersions / max(1 - n_curved / max(n_spare, 1), 0.5)
        return moderated(np.maximum(dispersions, 1e-9 * self._noise_variance()), freedom)

    def _intraclass_correlation(self) -> float:
        """Estimate it from the common fit's residuals, by the method of moments."""
        if self.units is None:
            return 0.0
        clusters, (_, residuals, weights) = self._clusters(), self.state
        of_residuals, of_ones = (np.bincount(clusters, v) for v in (residuals, np.sqrt(weights)))
        excess = of_residuals @ of_residuals / (residuals @ residuals + 1e-300) - 1
        return float(np.clip(excess / max(of_ones @ of_ones / weights.sum() - 1, 1e-9), 0, 0.99))

    def _units_of(self, rows: slice) -> Array | None:
        return None if self.units is None else self.units[rows]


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

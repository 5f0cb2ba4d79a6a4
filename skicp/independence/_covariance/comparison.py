"""Compare scores across one environment column, given a set, by Hotelling's test.

Arrays have one row per code or per family, so they are the transposes of the manual's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special
from scipy.linalg import lapack

from skicp._data.sample import Array, Column, centered_ranks
from skicp.independence._covariance.calibration import (
    ChiSquared,
    bartlett_statistic,
    sign_flip_statistic,
)
from skicp.independence._covariance.scores import Scores
from skicp.independence._covariance.variances import Variance, VarianceEstimator, with_last_level
from skicp.independence._evidence import cauchy_combination
from skicp.regression._engine import LikelihoodFit

# Where the set determines the environment, what is left of the codes is the fit's own error.
# This share of their original variance keeps that from being studentised into a signal.
VARIANCE_FLOOR = 1e-3
# With skewed scores, a small environment with a low mean also has a low variance, which
# inflates its statistic. Each therefore gets this many extra rows of the pooled variance.
PRIOR_ROWS = 1.5
# Keeps 0 / 0 at 0 for a score that is constant.
TINY = 1e-200
# A break then lies within a thirty-second of the series from a cut.
N_STRETCHES = 16
# Weights in Cauchy's rule. A single break is the commonest change; the joint test of all
# stretches is for changes that recur.
STEPS_WEIGHT, INTERVALS_WEIGHT, JOINT_WEIGHT = 0.45, 0.4, 0.15


@dataclass(frozen=True)
class Comparison:
    """How the scores differ across an environment column. Arrays have one value per family."""

    statistics: Array  # X
    degrees_of_freedom: Array  # nu
    correlations: Array  # rho
    isotropy: Array  # gamma
    determined: float  # the share of the environment that the set explains
    # Finds the level that differs most, which only an explanation needs.
    standouts: Callable[[], Array]
    # Gives each row's value of the combination of the codes along which a family differs.
    code: Callable[[int], Array]


class Comparer(Protocol):
    column: Column

    def __call__(self, scores: Scores) -> Comparison: ...


class ScoreSums(NamedTuple):
    """All that a comparison needs of the rows. The first three have one entry per family."""

    sums: Array  # T
    matrices: Array  # V
    sums_of_squares: Array  # s's
    floored_gram: Array  # R'R + floor C'C
    variance: Variance
    codes: Array  # C
    determined: float

    def quadratic_forms(self) -> Array:
        """Return Q = T' V^-1 T."""
        return row_products(self.sums, np.linalg.solve(self.matrices, self.sums[..., None])[..., 0])


class CodeComparer:
    """Tests that the products of each score with what the set leaves of the codes have mean 0.

    The codes C are the rows `responses` of the design. Those of a discrete environment are
    centred indicators, without the redundant last one.
    """

    def __init__(
        self, column: Column, codes: Array, responses: slice, estimate_variance: VarianceEstimator
    ) -> None:
        self.column, self.responses, self.estimate_variance = column, responses, estimate_variance
        self.code_gram = codes @ codes.T
        self.code_precision = np.linalg.inv(self.code_gram)
        # How many environments one statistic compares.
        self.n_compared = len(codes) + 1
        identity = np.eye(len(codes))
        self.to_all_levels = identity if column.levels is None else with_last_level(identity)

    def __call__(self, scores: Scores) -> Comparison:
        moments = self.moments(scores)
        sums, matrices = moments.sums, moments.matrices
        quadratic_forms = moments.quadratic_forms()
        chi_squared = self._calibrate(quadratic_forms, matrices, moments.variance)
        # The regression of each score on the residual codes gives the size of the difference.
        slopes = lapack.dposv(moments.floored_gram, sums.T)[1].T  # b
        explained = row_products(sums, slopes) + TINY
        return Comparison(
            statistics=chi_squared.statistic,
            degrees_of_freedom=chi_squared.degrees_of_freedom,
            correlations=np.sqrt(explained / moments.sums_of_squares),
            isotropy=_isotropy(explained, slopes, matrices, quadratic_forms),
            determined=moments.determined,
            standouts=partial(self._standouts, sums, matrices),
            code=lambda family: slopes[family] @ moments.codes,
        )

    def moments(self, scores: Scores) -> ScoreSums:
        design = scores.code_model.design
        left = scores.code_model.residuals(self.responses)  # R
        residual_gram, floor = (left @ left.T).astype(float), VARIANCE_FLOOR * self.code_gram
        residual_codes = _less_absorbed(left, scores.likelihood_fit)
        sums_of_squares = scores.sums_of_squares

        # V has the shape (n_families, n_codes, n_codes), and T the shape (n_families, n_codes).
        variance = self.estimate_variance(scores, residual_codes)
        # Both additions are in units of the score's mean square.
        prior = PRIOR_ROWS * self.n_compared / design.n_rows * residual_gram + floor
        matrices = scores.inflation * variance.matrices
        matrices += (sums_of_squares / design.n_rows)[:, None, None] * prior
        # The mean, over orthonormal codes, of the share of variance that the set leaves.
        share_left = np.vdot(self.code_precision, residual_gram) / len(residual_gram)
        values = scores.values.astype(residual_codes.dtype, copy=False)
        return ScoreSums(
            sums=(values @ residual_codes.T).astype(float),
            matrices=matrices,
            sums_of_squares=sums_of_squares,
            floored_gram=residual_gram + floor,
            variance=variance,
            codes=design.responses[self.responses],
            determined=float(1 - share_left),
        )

    def _calibrate(self, quadratic_forms: Array, matrices: Array, variance: Variance) -> ChiSquared:
        n_families, dimension, _ = matrices.shape
        statistics = bartlett_statistic(quadratic_forms, dimension, variance.n_units)
        degrees_of_freedom = np.full(n_families, float(dimension))
        for k, unit_sums in enumerate(variance.unit_sums):
            # With fewer than two units a code, the inverse of V is mostly noise.
            if unit_sums.shape[1] <= 2 * dimension:
                statistics[k], degrees_of_freedom[k] = sign_flip_statistic(
                    self.to_all_levels @ unit_sums, self._level_variances(matrices[k])
                )
        return ChiSquared(statistics, degrees_of_freedom)

    def _level_variances(self, matrices: Array) -> Array:
        return np.sum(self.to_all_levels @ matrices * self.to_all_levels, axis=-1)

    def _standouts(self, sums: Array, matrices: Array) -> Array:
        level_sums = sums @ self.to_all_levels.T
        return np.argmax(level_sums**2 / self._level_variances(matrices), axis=1)


def row_products(left: Array, right: Array) -> Array:
    """Return the inner product of each row of `left` with the same row of `right`."""
    return np.einsum("ij,ij->i", left, right)


def _less_absorbed(residual_codes: Array, fit: LikelihoodFit | None) -> Array:
    """Remove what a likelihood of one predictor has absorbed, which would only add variance."""
    if fit is None or len(fit.coefficients) > 1:
        return residual_codes
    # At the maximum the residuals are orthogonal to the features, so T stays as it is.
    weighted_moments = (residual_codes * fit.state.weights) @ fit.features.T
    return residual_codes - weighted_moments @ fit.inverses[0] @ fit.features


def _isotropy(explained: Array, slopes: Array, matrices: Array, quadratic_forms: Array) -> Array:
    """Return gamma = b'T / sqrt(b'Vb Q): the correlation's z-score over the statistic's root."""
    variance_along_slopes = np.einsum("fi,fij,fj->f", slopes, matrices, slopes)
    # It is at most 1 by Cauchy and Schwarz, but for a constant score it is 0 / 0.
    return np.minimum(explained / np.sqrt(variance_along_slopes * quadratic_forms + 1e-300), 1)


def step_codes(time: Column) -> Array:
    """Return, as rows, the centred indicator of the time before each cut."""
    stretch = np.floor(N_STRETCHES * (1 + centered_ranks(time.values)) / 2)
    codes = 1.0 * (stretch <= np.unique(stretch)[:-1, None])
    return codes - codes.mean(axis=1, keepdims=True)


def drift_contrasts(time: Column, codes: Array) -> Array:
    """Return, as rows, the combinations of step codes nearest to time's three slowest cosines."""
    cosines = np.cos(np.outer([1, 2, 3], np.pi * (1 + centered_ranks(time.values)) / 2))
    return np.linalg.solve(codes @ codes.T, codes @ cosines.T).T


class IntervalComparer(CodeComparer):
    """Tests each step and each interval between two cuts on its own, and combines them.

    One contrast that fits a change spends one degree of freedom, where smooth codes spend many.
    """

    def __init__(
        self, column: Column, codes: Array, responses: slice, estimate_variance: VarianceEstimator
    ) -> None:
        super().__init__(column, codes, responses, estimate_variance)
        self.n_compared, steps = 2, np.eye(len(codes))
        intervals = [later - earlier for earlier, later in combinations(steps, 2)]
        self.contrasts = np.vstack([steps, *intervals])  # a
        self.weights = np.concatenate(
            [
                np.full(len(steps), STEPS_WEIGHT / len(steps)),
                np.full(len(intervals), INTERVALS_WEIGHT / max(len(intervals), 1)),
                [JOINT_WEIGHT],
            ]
        )

    def __call__(self, scores: Scores) -> Comparison:
        moments = self.moments(scores)
        # Of the shape (n_families, n_contrasts).
        squares = (moments.sums @ self.contrasts.T) ** 2
        n_units = np.reshape(moments.variance.n_units, (-1, 1))
        statistics = bartlett_statistic(squares / self._along(moments.matrices), 1, n_units)
        joint = self._calibrate(moments.quadratic_forms(), moments.matrices, moments.variance)
        each = np.column_stack(
            [
                special.chdtrc(1, np.maximum(statistics, 0)),
                special.chdtrc(joint.degrees_of_freedom, np.maximum(joint.statistic, 0)),
            ]
        )
        # Each family's contrasts and its joint test become one p-value, and that a statistic.
        n_families = len(each)
        starts = len(self.weights) * np.arange(n_families)
        pvalues = cauchy_combination(each.ravel(), np.tile(self.weights, n_families), starts)
        # The size of a change is that of the contrast that shows it most clearly.
        best = statistics.argmax(axis=1)
        left = self._along(moments.floored_gram)[best]
        explained = squares[np.arange(n_families), best] / left + TINY
        return Comparison(
            statistics=special.chdtri(1, pvalues),
            degrees_of_freedom=np.ones(n_families),
            correlations=np.sqrt(explained / moments.sums_of_squares),
            isotropy=np.ones(n_families),
            determined=moments.determined,
            standouts=lambda: best,
            code=lambda family: self.contrasts[best[family]] @ moments.codes,
        )

    def _along(self, matrices: Array) -> Array:
        """Return a'Ma for each contrast a."""
        return np.sum(self.contrasts @ matrices * self.contrasts, axis=-1)

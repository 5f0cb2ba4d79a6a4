"""Compare scores across environments that are too many, or too small, for Hotelling's test."""

import numpy as np
from scipy.linalg import lapack

from skicp._data.sample import Array, Column, Sample, group_summation
from skicp.independence._covariance import comparison
from skicp.independence._covariance.calibration import matched_chi_squared
from skicp.independence._covariance.comparison import TINY, Comparison, row_products
from skicp.independence._covariance.scores import Scores, twice_smoothed

# A covariance matrix of more levels than this costs more time than it brings power.
_MANY_LEVELS = 20
# Nor can it be estimated for several levels of a few rows each.
_SEVERAL_LEVELS, FEW_ROWS = 6, 30
_LEAST_NULL_SKEWNESS = np.sqrt(8) * 1e-3


def has_many_levels(sample: Sample, environment: Column) -> bool:
    """Tell whether `LevelComparer` serves an environment column."""
    n_levels = len(environment.levels or ())
    are_small = n_levels > _SEVERAL_LEVELS and sample.n_rows < FEW_ROWS * n_levels
    are_independent = not sample.has_dependent_rows and sample.series is None
    return are_independent and (n_levels > _MANY_LEVELS or are_small)


class LevelComparer:
    """Tests the sum of squares that the levels explain of each score, for independent rows.

    Nothing of the size rows times levels is formed. Each row's own square is left out, as by
    Chen and Qin (2010), so the null has mean 0 however small a level and skewed a score is.
    """

    def __init__(self, column: Column) -> None:
        self.column, self.sizes = column, np.bincount(column.values)
        self.summation = group_summation(column.values)

    def __call__(self, scores: Scores) -> Comparison:
        design, smoother = scores.code_model.design, scores.code_model.smoother
        n_levels, width, roots = len(self.sizes), smoother.width, np.sqrt(self.sizes)
        floor = comparison.VARIANCE_FLOOR
        # The codes C are indicators scaled to norm 1, so that C'C = I.
        moments = design.sum_by_level(self.column.values, n_levels, width) / roots
        coefficients = twice_smoothed(smoother, moments)
        # R'R = I less this, for R = C - B coefficients.
        absorbed = coefficients.T @ (2 * moments - design.gram[:width, :width] @ coefficients)
        floored_gram = (1 + floor) * np.eye(n_levels) - (absorbed + absorbed.T) / 2  # G
        whitener = lapack.dtrtri(np.linalg.cholesky(floored_gram), lower=1)[0]
        # h: how much of each level counts, once the set and the floor have taken their part.
        level_shares = np.maximum(1 - floor * row_products(whitener.T, whitener.T), 0)

        sums = self._by_level(scores.values) / roots  # T
        sums -= design.project(scores.values, width).T @ coefficients
        explained = np.sum((sums @ whitener.T) ** 2, axis=1) + TINY  # T' G^-1 T

        squares = scores.values**2
        # Under the null, a level's squared sum has this mean. Shape: (n_families, n_levels).
        mean_squares = self._by_level(squares) / self.sizes
        # Only products of two different rows vary, so each row's own square is taken out.
        own_products = self._by_level(squares * squares) / self.sizes**2
        cross_products = np.maximum(mean_squares**2 - own_products, 0)
        # Only the location's own fit has shrunk its score.
        if scores.families[0].aspect == "location":
            mean_squares[0] *= scores.inflation
        null_mean = mean_squares @ level_shares
        null_deviation = np.sqrt(2 * (cross_products @ level_shares + TINY))
        # Where every level has one row, no two rows can be compared.
        z_scale = cross_products.any(axis=1) / null_deviation
        chi_squared = matched_chi_squared(
            (explained - null_mean) * z_scale,
            _null_skewness(mean_squares / null_deviation[:, None], level_shares),
        )
        # What the statistic would be if the levels explained all of a score.
        ceiling = np.sqrt(2 * chi_squared.degrees_of_freedom) * z_scale * squares.sum(axis=1)
        share_left = (np.trace(floored_gram) - floor * n_levels) / (n_levels - 1)
        return Comparison(
            statistics=chi_squared.statistic,
            degrees_of_freedom=chi_squared.degrees_of_freedom,
            correlations=np.sqrt(chi_squared.statistic / (ceiling + TINY)) * (z_scale > 0),
            isotropy=np.ones(len(sums)),
            determined=float(1 - share_left),
            standouts=lambda: np.argmax(sums**2, axis=1),
            code=lambda family: (sums[family] @ whitener.T @ whitener / roots)[self.column.values],
        )

    def _by_level(self, rows: Array) -> Array:
        return np.array([self.summation @ row for row in rows])


def _null_skewness(variances: Array, level_shares: Array) -> Array:
    """Return the skewness of a sum of independent squared normals with these variances."""
    second, third = variances**2 @ level_shares, variances**3 @ level_shares
    return np.maximum(np.sqrt(8) * third / (second + 1e-100) ** 1.5, _LEAST_NULL_SKEWNESS)

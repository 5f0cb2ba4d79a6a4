"""Compare scores across one environment column, given a set."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from skicp._data import Array, Column, Sample, Series, UntestableError
from skicp.independence._base import has_single_groups
from skicp.independence._statistics.product_moments import (
    group_summation,
    hotelling,
    positive_part,
    sign_flip_sum,
    weighted_grams,
)
from skicp.independence._statistics.scorers import Scores
from skicp.regression import (
    FEWEST_COSINES,
    LikelihoodFit,
    SetDesign,
    Smoother,
    flat_cosines,
    most_cosines,
    smooth_sums,
    without_breaks,
)

# Where the set determines the environment, what is left of the codes is the fit's own error.
# This share of their original variance keeps that from being studentised into a signal.
_VARIANCE_FLOOR = 1e-3
# With skewed scores, a small environment with a low mean also has a low variance, which
# inflates its statistic. Each therefore gets this many extra rows of the pooled variance.
_PRIOR_ROWS = 1.5
_MANY_LEVELS, _SEVERAL_LEVELS, _FEW_ROWS = 20, 6, 30
FEWEST_GROUPS = 6
TOO_PERSISTENT = "The series is too short for its dependence."


@dataclass(frozen=True)
class Comparison:
    """One value per family. `determined` is the share of the environment that the set explains,
    in the direction in which the score differs, and `explained` the same over all directions.
    `standouts` computes which level differs most."""

    statistics: Array
    freedoms: Array
    correlations: Array
    isotropy: Array
    determined: Array
    explained: float
    standouts: Callable[[], Array]


def is_summed_by_level(sample: Sample, environment: Column) -> bool:
    """Tell whether levels are too many, or too small, to estimate a covariance matrix."""
    n_levels = len(environment.levels or ())
    are_small = n_levels > _SEVERAL_LEVELS and sample.n_rows < _FEW_ROWS * n_levels
    are_independent = not sample.has_dependent_rows and sample.series is None
    return are_independent and (n_levels > _MANY_LEVELS or are_small)


def _twice_smoothed(smoother: Smoother, moments: Array) -> Array:
    """Smoothing what the first pass left undoes most of the penalty's shrinkage."""
    coefficients = smoother.solve(moments)
    return coefficients + smoother.solve(smoother.penalty[:, None] * coefficients)


def _inflation(design: SetDesign, smoother: Smoother) -> float:
    return 1 / max(1 - smoother.degrees_of_freedom / design.n_rows, 0.1) if design.terms else 1.0


class ByCodes:
    """Hotelling's test on the products of each score with what the set leaves of the codes.

    The codes are the rows `responses` of the design. Those of a discrete environment are
    centred indicators, without the redundant last one.
    """

    def __init__(self, sample: Sample, column: Column, codes: Array, responses: slice) -> None:
        self.column, self.responses, self.gram = column, responses, codes @ codes.T
        self.precision, self.series = np.linalg.inv(self.gram), sample.series
        self.over_time = sample.over_time
        self.summation = (
            group_summation(sample.groups)
            if sample.groups is not None and sample.has_dependent_rows
            else None
        )
        self.has_fallback = (
            self.summation is not None
            and sample.n_groups >= FEWEST_GROUPS
            and not has_single_groups(sample)
        )
        identity = np.eye(len(codes))
        self.to_all = identity if column.levels is None else np.vstack([identity, -identity.sum(0)])

    def __call__(self, design: SetDesign, scores: Scores) -> Comparison:
        codes = design.responses[self.responses]
        if design.terms:
            fitted = design.expand(
                _twice_smoothed(scores.smoother, design.moments[:, self.responses])
            )
            codes = np.subtract(codes, fitted, out=fitted)
        left = codes @ codes.T
        floored = left + _VARIANCE_FLOOR * self.gram
        codes = _weighted_residuals(codes, scores.fit)
        sums = scores.rows @ codes.T
        totals = np.einsum("ij,ij->i", scores.rows, scores.rows) + 1e-100
        slopes = lapack.dposv(floored, sums.T)[1].T
        explained = np.einsum("ij,ij->i", sums, slopes) + 1e-200

        grams, units = self._variances(scores, codes, design.responses[self.responses])
        prior = _PRIOR_ROWS * (len(codes) + 1) / design.n_rows * left + _VARIANCE_FLOOR * self.gram
        grams *= _inflation(design, scores.smoother) if scores.fit is None else 1.0
        grams += totals[:, None, None] / design.n_rows * prior
        normalised = np.einsum("ij,ij->i", sums, np.linalg.solve(grams, sums[..., None])[..., 0])
        along = np.einsum("fi,fij,fj->f", slopes, grams, slopes)
        statistics, freedoms = self._test(normalised, grams, units, design.n_rows)
        return Comparison(
            statistics,
            freedoms,
            np.sqrt(explained / totals),
            np.clip(explained / np.sqrt(along * normalised + 1e-300), 0.5, 1),
            np.maximum(1 - np.einsum("ij,ij->i", sums @ self.precision, sums) / explained, 0),
            float(1 - np.vdot(self.precision, left) / len(left)),
            partial(self._standouts, sums, grams),
        )

    def _variances(self, scores: Scores, codes: Array, whole: Array) -> tuple[Array, list[Array]]:
        """Return the variance of each score's sums, and the independent units, unless rows are.

        `codes` is what the set leaves of the `whole` codes.
        """
        if self.series is not None:
            units, factors = self._stretches(scores.rows, codes, whole, self.series)
        elif self.summation is not None:
            units, factors = [self._group_sums(codes * row) for row in scores.rows], 1.0
        else:
            return weighted_grams(scores.squares, codes), []
        grams = np.array([part @ part.T for part in units]) * np.reshape(factors, (-1, 1, 1))
        if scores.fit is not None:
            grams += positive_part(weighted_grams(scores.squares - scores.rows**2, codes))
        return grams, units

    def _group_sums(self, products: Array) -> Array:
        assert self.summation is not None
        return (self.summation @ products.T).T

    def _stretches(
        self, rows: Array, codes: Array, whole: Array, series: Series
    ) -> tuple[list[Array], Any]:
        # A change between environments would itself pass for dependence, so it is taken out.
        most = most_cosines(series, len(codes))
        changes = codes if self.column.levels is None else np.vstack([codes, whole])
        rests = (
            rows - np.linalg.lstsq(changes @ changes.T, changes @ rows.T, rcond=1e-9)[0].T @ changes
        )
        if self.over_time:
            rests = np.array(
                [without_breaks(*pair, series) for pair in zip(rows, rests, strict=True)]
            )
        counts, factors = flat_cosines(rests, self.to_all @ codes, series, most)
        if counts[0] >= FEWEST_COSINES:
            units = [
                smooth_sums(codes * row, series, count)
                if count >= FEWEST_COSINES
                else codes[:, :1] * 0
                for row, count in zip(rows, counts, strict=True)
            ]
            return units, factors
        if self.has_fallback:
            return [self._group_sums(codes * row) for row in rows], 1.0
        raise UntestableError(TOO_PERSISTENT)

    def _test(
        self, normalised: Array, grams: Array, units: list[Array], n_rows: int
    ) -> tuple[Array, Array]:
        dimension = grams.shape[1]
        counts = np.array([part.shape[1] for part in units]) if units else n_rows
        statistics = hotelling(normalised, dimension, counts)
        freedoms = np.full(len(grams), 1.0 * dimension)
        for k, part in enumerate(units):
            if 2 * dimension >= part.shape[1]:
                variances = np.sum(self.to_all @ grams[k] * self.to_all, axis=1)
                statistics[k], freedoms[k] = sign_flip_sum(self.to_all @ part, variances)
        return statistics, freedoms

    def _standouts(self, sums: Array, grams: Array) -> Array:
        variances = np.sum(self.to_all @ grams * self.to_all, axis=2)
        return np.argmax((sums @ self.to_all.T) ** 2 / variances, axis=1)


def _weighted_residuals(codes: Array, fit: LikelihoodFit | None) -> Array:
    """Remove what a fit of one predictor has absorbed, which would only add to the variance."""
    if fit is None or len(fit.coefficients) > 1:
        return codes
    return codes - (codes * fit.state.weights) @ fit.features.T @ fit.inverses[0] @ fit.features


class ByLevels:
    """A sum of squares of the levels' sums, for many environments and independent rows.

    Nothing of the size rows times levels is formed. Each row's own square is left out, as by
    Chen and Qin (2010), so the null has mean 0 however small a level and skewed a score is.
    """

    def __init__(self, column: Column) -> None:
        self.column, self.sizes = column, np.bincount(column.values)
        self.summation = group_summation(column.values)

    def __call__(self, design: SetDesign, scores: Scores) -> Comparison:
        sizes, smoother, rows = self.sizes, scores.smoother, scores.rows
        width, roots = smoother.width, np.sqrt(sizes)
        # Indicators are scaled to norm 1. `left` is the Gram matrix of what the set leaves.
        moments = design.sum_by_level(self.column.values, len(sizes), width) / roots
        coefficients = _twice_smoothed(smoother, moments)
        left = coefficients.T @ (design.gram[:width, :width] @ coefficients - 2 * moments)
        left = (left + left.T) / 2 + (1 + _VARIANCE_FLOOR) * np.eye(len(sizes))
        whitener = lapack.dtrtri(np.linalg.cholesky(left), lower=1)[0]
        shares = np.maximum(1 - _VARIANCE_FLOOR * np.einsum("ij,ij->j", whitener, whitener), 0)

        sums = self._by_level(rows) / roots - design.project(rows, width).T @ coefficients
        squares = rows * rows
        means = self._by_level(squares) / sizes
        pairs = np.maximum(means**2 - self._by_level(squares * squares) / sizes**2, 0)
        explained = np.sum((sums @ whitener.T) ** 2, axis=1) + 1e-200
        # Only the location's own fit has shrunk its score.
        means[0] *= _inflation(design, smoother) if scores.fit is None else 1.0
        spreads = np.sqrt(pairs @ shares + 1e-200)
        skews = (
            (means / spreads[:, None]) ** 3
            @ shares
            / ((means / spreads[:, None]) ** 2 @ shares + 1e-100) ** 1.5
        )
        freedoms = 1 / np.maximum(skews, 1e-3) ** 2
        rates = np.sqrt(freedoms) / spreads * (pairs.any(axis=1))
        statistics = np.maximum(freedoms + (explained - means @ shares) * rates, 0)
        return Comparison(
            statistics,
            freedoms,
            np.sqrt(statistics / (rates * squares.sum(axis=1) + 1e-200)) * (rates > 0),
            np.ones(len(rows)),
            np.maximum(1 - np.einsum("ij,ij->i", sums, sums) / explained, 0),
            float(1 - (np.trace(left) - _VARIANCE_FLOOR * len(sizes)) / (len(sizes) - 1)),
            lambda: np.argmax(sums**2, axis=1),
        )

    def _by_level(self, rows: Array) -> Array:
        return np.array([self.summation @ row for row in rows])

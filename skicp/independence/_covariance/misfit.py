"""Check how much of a correlation may come from misfit, and add index curves where that matters.

The test's bias is the product of two misfits, the target's and the codes'. Both models get curves
of the target's fit, and the codes' model also those of its own.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from skicp._data.sample import Array, Column
from skicp.independence._covariance import comparison
from skicp.independence._covariance.comparison import CodeComparer, Comparer
from skicp.independence._covariance.scores import CodeModel, Scores, TargetFit
from skicp.regression._engine import solve_penalised
from skicp.regression._index_curves import (
    Curves,
    DesignWithCurves,
    curve_degree,
    leading_directions,
    linear_fits,
)
from skicp.regression._smoothing import PenaltyPath
from skicp.regression._term import row_chunks

# The check regresses on a few curves alone. The splines hold much of those, so it finds only a
# part of the bias: in the benchmarks' invariant sets, seldom less than one part in this many.
UNDERSTATEMENT = 3.5
# In standard errors of independent rows: a bias that hardly moves a p-value, and a correlation
# that rejects the set whatever the index curves would do.
NEGLIGIBLE_BIAS, CLEAR_CORRELATION = 0.6, 4.0
# A set is far from invariant if a correlation exceeds the bias by this much more. Index curves
# would triple its time, and at most move its violation.
FAR = 0.125
# The largest correlation that is put down to the fits' own errors, and the number of rows at
# which half of it may be allowed whatever the noise.
MOST_BIAS, _MANY_ROWS = 0.06, 10_000
# Sites that a set determines to this share meet only at their edges. What is left of the codes is
# then too sharp for the check's quartics, which show a fifth of the bias on 100,000 rows.
_NO_OVERLAP = 0.95
_DEGREE = 4
# Curves of two indices that are alike would otherwise be singular.
_PENALTY = 1e-6
# Sites seldom differ in more directions than this.
_MOST_DIRECTIONS = 3
# The fewest indices that a model gets: a linear and a flexible fit, of the target and the codes.
_FEWEST_INDICES = 4


class Misfit(NamedTuple):
    """Correlations, each the largest over the scores."""

    correlation: float  # of a score with R
    bias: float  # the part of that which curves of the two fits carry
    of_target: float  # of a score with those curves, beyond what chance gives
    of_mean: float  # the same, of the first score alone

    def matters(self, n_rows: int) -> bool:
        standard_error = 1 / np.sqrt(n_rows)
        least_left = self.correlation - min(UNDERSTATEMENT * self.bias, self.bias + FAR)
        return bool(
            self.bias > NEGLIGIBLE_BIAS * standard_error
            and least_left < CLEAR_CORRELATION * standard_error
        )

    def allowance(self, determined: Array, explained: float, column: Column) -> Array:
        """Return a, the correlation that the fits' own errors may still cause.

        No curve fits a step, so where a set all but determines the environment, what is left of
        the codes is bias, and any misfit of the target correlates with that. It matters when
        little noise hides it, or when rows are many. No more is allowed than the check has shown,
        which for a right model falls with the rows; with little noise the check misses more.
        """
        explained, n_rows = float(np.clip(explained, 0, 1 - 1e-12)), len(column.values)
        exposure = max(explained**3, n_rows / (n_rows + _MANY_ROWS))
        # Index curves remove most of a number's bias. Sites seldom get them, and are steps.
        least_factor = 1.0 if column.levels is None else UNDERSTATEMENT
        shown = self.of_target + self.bias * max(np.sqrt(explained / (1 - explained)), least_factor)
        most = MOST_BIAS * determined**2 * exposure
        is_unchecked = (determined > _NO_OVERLAP) & (column.levels is not None)
        return np.where(is_unchecked, most, np.minimum(most, shown))


def estimate_misfit(scores: Scores, fitted: Array, comparer: Comparer) -> Misfit:
    """Regress the scores and R on quartics in the target's and the codes' leading fit."""
    if not isinstance(comparer, CodeComparer):
        # R is never formed for many levels, so its bias is taken to matter.
        gram, of_scores, _ = _quartic_sums(fitted.copy(), scores.values, scores.values[:0])
        return Misfit(0.0, 1 / np.sqrt(fitted.shape[1]), *_regressed(scores, gram, of_scores)[1:])
    model, responses, whitener = scores.code_model, comparer.responses, comparer.code_whitener
    residual_codes, residual_gram = model.residuals(responses)
    # The combination of the codes that the set leaves least of.
    direction = whitener @ lapack.dsyev(whitener.T @ residual_gram @ whitener)[1][:, 0]
    indices = np.empty((len(fitted) + 1, fitted.shape[1]))
    indices[:-1] = fitted
    indices[-1] = direction @ model.design.responses[responses] - direction @ residual_codes
    gram, of_scores, of_codes = _quartic_sums(indices, scores.values, residual_codes)
    coefficients, of_target, of_mean = _regressed(scores, gram, of_scores)
    sums = np.hstack([residual_codes @ scores.values.T, of_codes.T @ coefficients])
    floored_gram = residual_gram + comparison.VARIANCE_FLOOR * comparer.code_gram
    explained = (sums * lapack.dposv(floored_gram, sums)[1]).sum(axis=0).reshape(2, -1)
    correlation, bias = np.sqrt((explained / scores.sums_of_squares).max(axis=1))
    return Misfit(correlation, bias, of_target, of_mean)


def _regressed(scores: Scores, gram: Array, sums: Array) -> tuple[Array, float, float]:
    """Return the scores' coefficients on the curves, and the largest and the first correlation."""
    n_rows = gram[0, 0]
    coefficients = solve_penalised(gram, _PENALTY * n_rows, sums)
    shares = (sums * coefficients).sum(axis=0) / scores.sums_of_squares
    # The mean of a chi-squared variable, and three of its standard deviations.
    by_chance = (len(gram) + 3 * np.sqrt(2 * len(gram))) / n_rows
    correlations = np.sqrt(np.maximum(shares - by_chance, 0))
    return coefficients, correlations.max(), correlations[0]


def _quartic_sums(indices: Array, scores: Array, codes: Array) -> tuple[Array, Array, Array]:
    """Return the Gram matrix of quartics in z / sqrt(4 + z²), and their sums with two responses.

    Each z is a standardised row of `indices`, which are overwritten.
    """
    n_indices, n_rows = indices.shape
    indices -= indices.sum(axis=1, keepdims=True) / n_rows
    squares = indices * indices
    squares += 4 / n_rows * squares.sum(axis=1, keepdims=True) + 1e-300
    indices /= np.sqrt(squares, out=squares)
    width, sums = 1 + _DEGREE * n_indices, []
    for rows in row_chunks(n_rows, width):
        points = indices[:, rows]
        features = np.empty((width, points.shape[1]))
        powers = features[1:].reshape(_DEGREE, n_indices, -1)
        features[0], powers[0] = 1.0, points
        for k in range(1, _DEGREE):
            np.multiply(powers[k - 1], points, out=powers[k])
        # With a copy as the second factor this is a general product, which is faster here.
        sums.append(
            [features @ other.T for other in (features.copy(), scores[:, rows], codes[:, rows])]
        )
    gram, of_scores, of_codes = map(sum, zip(*sums, strict=True))
    return np.asarray(gram), np.asarray(of_scores), np.asarray(of_codes)


class IndexCurves:
    """One target's scores on one set, with index curves for the environments that need them."""

    def __init__(self, path: PenaltyPath, fit: TargetFit, plain: Scores) -> None:
        self.path, self.fit, self.plain = path, fit, plain
        self.n_rows = path.design.n_rows

    def scores_for(self, comparer: Comparer) -> tuple[Scores | None, Misfit]:
        """Return the scores to compare, or None if nothing is left, and the misfit before."""
        if not self.path.design.terms:
            return self.plain, Misfit(0.0, 0.0, 0.0, 0.0)
        misfit = estimate_misfit(self.plain, self.fit.fitted, comparer)
        # A real change between sites is much like a curve of what tells them apart, so there
        # curves cost power. They are used only if the target's mean shows misfit.
        is_continuous = comparer.column.levels is None
        is_called_for = misfit.matters(self.n_rows) and (is_continuous or misfit.of_mean > 0)
        if not is_called_for or curve_degree(self.n_rows, _FEWEST_INDICES) < 2:
            return self.plain, misfit
        return self._with_curves(comparer), misfit

    def _with_curves(self, comparer: Comparer) -> Scores | None:
        scores = self._scores_after_curves
        if scores is None:
            return None
        design, moments = self.path.design, comparer.orthonormal_moments(self.path.design)
        smoother = scores.code_model.smoother
        linear, whitened = linear_fits(design, moments)
        # The codes of a number all follow one index. By chance, a fit of k features to d
        # orthonormal codes has a largest sum of squares of about (sqrt k + sqrt d)² / n.
        most = 1 if comparer.column.levels is None else _MOST_DIRECTIONS
        by_chance = np.sqrt(whitened.shape).sum() ** 2 / self.n_rows
        whitened_fit = smoother.whiten(moments)
        indices = [
            self._target_indices,
            design.expand(linear @ leading_directions(whitened, most, 2 * by_chance)),
            design.expand(smoother.unwhiten(whitened_fit @ leading_directions(whitened_fit, 1))),
        ]
        with_curves = DesignWithCurves(design, smoother, self._curves(np.vstack(indices)))
        return replace(scores, code_model=CodeModel(with_curves, with_curves.smoother))

    @cached_property
    def _target_indices(self) -> Array:
        return np.vstack([self.fit.fitted, self.fit.linear_fits()])

    @cached_property
    def _scores_after_curves(self) -> Scores | None:
        return self.fit.scores(self._curves(self._target_indices))

    def _curves(self, indices: Array) -> Curves:
        degree = curve_degree(self.n_rows, max(len(indices), _FEWEST_INDICES))
        return Curves(indices, max(degree, 1))

"""What tests C and D share: a split, a decoy column, and a comparison of held-out losses."""

import numpy as np
from scipy import special, stats

from skicp._data.folds import assign_folds
from skicp._data.sample import Array, Columns, Sample
from skicp.independence._prepared import NO_EVIDENCE, Verdict
from skicp.regression import SplineRegressor
from skicp.regression._regressor import SharedSplines

# The fewest rows that swap values. Fewer would often keep their own.
_NEIGHBOURS = 6
# Held-out losses do not show how much the two fits vary with their training rows. Nadeau and
# Bengio's (2003) correction adds the ratio of test rows to training rows.
_TRAINING_VARIANCE = 1 + 1 / 2


class Split:
    """Two thirds of the rows to train on and one to test on, stratified, with whole groups."""

    def __init__(self, sample: Sample, seed: int) -> None:
        self.test = assign_folds(sample.strata, sample.groups, 3, seed) == 1
        self.train = ~self.test
        self.test_groups = None
        if sample.groups is not None:
            self.test_groups = np.unique(sample.groups[self.test], return_inverse=True)[1]

    def gains(self, small_loss: Array, full_loss: Array) -> Array:
        """Return the fall in loss for each independent unit of the test rows."""
        gains = small_loss - full_loss
        # Rounding is no gain, though it can have a steady sign.
        gains[np.abs(gains) <= 1e-9 * np.abs(small_loss)] = 0
        return gains if self.test_groups is None else np.bincount(self.test_groups, gains)


class Decoy:
    """Permutes some values, so that the smaller model has as many columns as the full one.

    A column that depends on the set helps a forest even when it adds no information, and one
    permuted freely does not. A conditional permutation keeps that dependence: it swaps values
    only among rows for which the set predicts nearly the same.
    """

    def __init__(self, values: Array, sample: Sample, conditional: bool, seed: int) -> None:
        self.values, self.seed = values, seed
        self.splines = None
        if conditional:
            regressor = SplineRegressor(robust=False)
            self.splines = SharedSplines(regressor, sample.candidates, values.T, in_test=True)

    def __call__(self, columns: Columns) -> Array:
        rng = np.random.default_rng([self.seed, 2])
        order = rng.permutation(len(self.values))
        if self.splines is None or not columns:
            return self.values[order]
        path = self.splines.path(columns)
        smoother = path.select(path.design.moments, path.design.totals)
        predicted = path.design.expand(smoother.solve(path.design.moments)).T
        # Rounded, so that floating-point noise does not decide which rows are neighbours.
        predicted = np.round(predicted / (predicted.std() or 1.0), 7)
        decoy = np.empty_like(self.values)
        for rows in _neighbourhoods(predicted, order):
            decoy[rows] = self.values[rng.permutation(rows)]
        return decoy


def _neighbourhoods(points: Array, rows: Array) -> list[Array]:
    """Halve the rows along their widest coordinate until each part is small."""
    if len(rows) < 2 * _NEIGHBOURS:
        return [rows]
    widest = np.ptp(points[rows], axis=0).argmax()
    rows = rows[np.argsort(points[rows, widest], kind="stable")]
    middle = len(rows) // 2
    return _neighbourhoods(points, rows[:middle]) + _neighbourhoods(points, rows[middle:])


def paired_mean_test(gains: Array, *, corrected: bool) -> Verdict:
    """Test that the mean gain is positive. The square of the statistic is an F statistic."""
    if len(gains) < 2 or not gains.any():
        return NO_EVIDENCE
    variance = max(gains.var(ddof=1), 1e-12 * gains.mean() ** 2) / len(gains)
    statistic = gains.mean() / np.sqrt(variance * (_TRAINING_VARIANCE if corrected else 1))
    return Verdict(float(special.stdtr(len(gains) - 1, -statistic)), float(statistic))


def signed_rank_test(gains: Array, *, corrected: bool) -> Verdict:
    """Wilcoxon's one-sided signed-rank test, in its normal approximation."""
    gains = gains[gains != 0]
    if not len(gains):
        return NO_EVIDENCE
    ranks = _ranks_up_to_rounding(np.abs(gains))
    variance = ranks @ ranks * (_TRAINING_VARIANCE if corrected else 1)
    # The 1 is the correction for continuity.
    statistic = (ranks @ np.sign(gains) - 1) / np.sqrt(variance)
    return Verdict(float(special.ndtr(-statistic)), float(statistic))


def _ranks_up_to_rounding(sizes: Array) -> Array:
    """Two flat predictions give many equal gains, which each processor rounds in its own way."""
    order = np.argsort(sizes)
    is_step = np.diff(sizes[order], prepend=0) > 1e-9 * sizes[order]
    return stats.rankdata(np.cumsum(is_step))[np.argsort(order)]


def two_proportion_test(small_hits: Array, full_hits: Array) -> Verdict:
    """The one-sided chi-squared test, with Yates's correction, that the full model hits more."""
    n, difference = len(small_hits), float(full_hits.sum()) - float(small_hits.sum())
    pooled = (full_hits.mean() + small_hits.mean()) / 2
    if pooled in (0, 1):
        return NO_EVIDENCE
    z = np.sign(difference) * max(abs(difference) - 1, 0) / np.sqrt(2 * n * pooled * (1 - pooled))
    return Verdict(float(special.ndtr(-z)), float(z**2))


def nested_f_test(small_loss: Array, full_loss: Array, n_added: int, n_given: int) -> Verdict:
    """The F test of nested linear models, applied to held-out sums of squares."""
    spare = len(full_loss) - n_added - n_given
    if spare < 1 or small_loss.sum() <= full_loss.sum():
        return NO_EVIDENCE
    statistic = (small_loss.sum() / max(full_loss.sum(), 1e-300) - 1) * spare / n_added
    return Verdict(float(special.fdtrc(n_added, spare, statistic)), float(statistic))

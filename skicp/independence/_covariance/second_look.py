"""The second look: discount a rejection by a multiple of what flexible learners remove of it.

The test's bias is the product of two misfits, the score's and the codes'. So the strongest score s
is split into the *change* d, which is its regression on the residual codes, and the *rest*
e = s - d. If the change is real, the rest is noise, and s keeps its slope of 1 on d whatever is
learned of both from the set's columns. If it is misfit, that slope falls as the learners remove it.
"""

from collections.abc import Sequence

import numpy as np

from skicp._data.sample import Array, Column, centered_ranks, standardize
from skicp.independence._codes import slope_codes
from skicp.independence._covariance.comparison import TINY, Comparison, row_products
from skicp.independence._covariance.scores import Scores
from skicp.regression._learners import bin_means, kernel_ridge, learned_metric

# The learners find only a part of a misfit: of steps and waves, as little as a fifth.
LARGEST_MULTIPLE = 5.0
# In standard errors: how far the slope may fall by chance. With less, real changes are lost.
SLACK = 0.75
# The fall varies even where next to nothing is learned, as if this share of the change were.
LEAST_REMOVED = 0.1
# This share of the rows lies too far out to learn from. The splines' misfit is largest there.
OUTERMOST = 0.02
# If the learners leave little of the change, it lies at the edges between environments that do not
# overlap, where a step in the target's curve looks just the same. A stronger curve can hide a larger
# step, so they must leave this share for each unit of signal to noise, up to a limit.
LEFT_PER_SIGNAL, MOST_LEFT_NEEDED = 0.012, 0.4
# More rows cost more time than they find misfit.
MOST_ROWS = 30_000
N_FOLDS, ROWS_PER_BIN = 10, 10


def kept_shares(
    scores: Scores, comparison: Comparison, columns: Sequence[Column], clusters: Array | None
) -> Array:
    """Return the share of each family's statistic that stands. Folds keep `clusters` whole.

    All scores are functions of the same residuals, so all get the discount of the strongest.
    """
    statistics, freedom = comparison.statistics, comparison.degrees_of_freedom
    # A chi-squared variable's cube root is nearly normal, which ranks statistics of any size.
    strongest = int(np.argmax(np.sqrt(freedom) * (np.cbrt(statistics / freedom) - 1)))
    # The direction of a change was fitted, so chance alone gives it this much of the statistic.
    signals = np.maximum(statistics - (freedom - 1), TINY)
    score, code = scores.values[strongest], comparison.code(strongest)
    change = scores.code_model.unexplained(code)
    fits = np.vstack([scores.fitted(), code - change])
    change *= score @ change / (change @ change + TINY)
    # What the codes' splines can fit of the rest causes no bias, and would distract the learners.
    rest = scores.code_model.unexplained(score - change)

    # Rows go by their say in the statistic, so that their order in the table has none.
    importance = np.abs(score * change) + TINY
    rows = np.argsort(importance)[:: -(-len(score) // MOST_ROWS)]
    rest, change = rest[rows], change[rows]
    members = [column.take(rows) for column in columns]
    points, folds = _points(members, fits[:, rows]), _folds(rows, importance, clusters)
    parts = _less_learned(np.array([rest, change]), members, points, folds, importance[rows])
    # The outermost rows count as fully learned. Rounding must not split rows that are tied.
    radii = row_products(points, points)
    new_rest, new_change = parts * (radii <= np.quantile(radii, 1 - OUTERMOST) * (1 + 1e-9))

    size = new_change @ new_change + TINY
    left = min(size / (change @ change + TINY), 1.0)
    fall = (rest @ change - new_rest @ new_change) / size
    fall *= statistics[strongest] / signals[strongest]
    # Hausman's standard error for the difference of two slopes, of which the first is efficient.
    error = np.sqrt((1 - left + LEAST_REMOVED) / left / signals[strongest] * len(score) / len(rows))
    # Were all of the change misfit, the slope would go on falling in step with it (Oster, 2019).
    multiple = 1 / max(1 - left, 1 / LARGEST_MULTIPLE)
    standing = max(1 - multiple * max(fall - SLACK * error, 0), 0)  # K
    signal_to_noise = scores.explained / (1 - scores.explained + TINY)
    standing *= left / max(left, min(LEFT_PER_SIGNAL * signal_to_noise, MOST_LEFT_NEEDED))
    return 1 - (1 - standing**2) * signals / np.maximum(statistics, signals)


def _folds(rows: Array, importance: Array, clusters: Array | None) -> Array:
    """Deal the rows, or whole clusters in the order of their importance, by one fixed shuffle."""
    ranks = np.arange(len(rows))
    if clusters is not None:
        ranks = np.argsort(np.argsort(np.bincount(clusters, importance)))[clusters[rows]]
    return np.random.default_rng(0).permutation(ranks.max() + 1)[ranks] % N_FOLDS


def _points(columns: Sequence[Column], fitted: Array) -> Array:
    """Return the rows as points. Misfit often follows the target's fit, so that is a coordinate."""
    coordinates = [c.values if c.levels is None else slope_codes(c) for c in columns]
    gaps_at_the_mean = np.nan_to_num(standardize(np.vstack([*coordinates, fitted]).T))
    # The inverse hyperbolic sine pulls outliers in.
    return standardize(np.arcsinh(gaps_at_the_mean / 2))


def _less_learned(
    parts: Array, columns: Sequence[Column], points: Array, folds: Array, importance: Array
) -> Array:
    """Return the rest and the change, less what each learner in turn predicts of them."""
    # Kernels learn smooth shapes of several columns.
    score_and_change = np.array([parts.sum(axis=0), parts[1]])
    points = points @ learned_metric(points, score_and_change, importance)
    parts = _less_prediction(parts, kernel_ridge(points, parts, folds, importance))
    # Narrow bins learn steps and ripples along one column.
    n_bins = len(folds) // ROWS_PER_BIN
    for column in columns:
        if column.levels is None:
            bins = np.floor(n_bins * (1 + centered_ranks(column.values)) / 2).astype(np.intp)
        else:
            bins = np.unique(column.values, return_inverse=True)[1]
        parts = _less_prediction(parts, bin_means(bins, parts, folds))
    return parts


def _less_prediction(parts: Array, predictions: Array) -> Array:
    """Subtract the multiple of each prediction that fits best, which is 0 for a useless one."""
    predictions = predictions - predictions.mean(axis=1, keepdims=True)
    slopes = row_products(parts, predictions) / (row_products(predictions, predictions) + TINY)
    return parts - np.maximum(slopes, 0)[:, None] * predictions

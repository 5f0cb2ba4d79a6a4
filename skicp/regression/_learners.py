"""Learners that assume no shape. Each predicts a row from the other folds' rows.

Responses have the shape (n_responses, n_rows), and points the shape (n_rows, n_coordinates).
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from sklearn import config_context
from sklearn.tree import DecisionTreeRegressor

from skicp._data.sample import Array

# The kernel's width, for points whose variances add up to 1, and the weight of its penalty. Widths
# from 0.55 to 0.8, and weights from 0.02 to 0.1, gave the same level and power.
KERNEL_WIDTH, KERNEL_PENALTY = 0.65, 0.05
# A metric has few numbers to learn, so a rough fit on some of the rows will do. The first round
# finds that columns interact, and the others which ones.
METRIC_ROUNDS, METRIC_CENTRES, METRIC_ROWS = 3, 100, 4000
# Every direction keeps this share of an even weight, so that a later round can still find it.
LEAST_WEIGHT = 0.02
# Single precision is three times as fast, and a learner needs no more.
PRECISION = np.float32
_RIDGE = 2e-6
# Leaves of 8 and of 15 rows gave the same level. A tree finds its cuts on at most so many rows.
ROWS_PER_LEAF, TREE_ROWS = 8, 2000
# Trees come in pairs, one for each half of the rows. Few rows need more pairs, and can afford them.
FEWEST_PAIRS, MOST_PAIRS, ROWS_IN_ALL_PAIRS = 2, 5, 4000


def bin_means(bins: Array, responses: Array, folds: Array) -> Array:
    """Predict each row by the mean of the other folds' rows in its bin, or by 0 if it has none."""
    n_folds, n_rows = folds.max() + 1, len(folds)
    cells, n_cells = bins * n_folds + folds, (bins.max() + 1) * n_folds
    summation = sparse.csc_array((np.ones(n_rows), cells, np.arange(n_rows + 1)), (n_cells, n_rows))
    # Of the shape (n_bins, n_folds, n_responses).
    sums = (summation @ responses.T).reshape(-1, n_folds, len(responses))
    counts = np.bincount(cells, minlength=n_cells).reshape(-1, n_folds, 1)
    others = np.einsum("bfr->br", sums)[:, None] - sums
    others /= np.maximum(counts.sum(axis=1, keepdims=True) - counts, 1)
    return others.reshape(n_cells, -1).take(cells, axis=0).T


def leaf_means(points: Array, guides: Array, responses: Array, folds: Array) -> Array:
    """Predict each row by the mean in its leaf, in trees that other folds grew on `guides`."""
    points, n_folds = np.ascontiguousarray(points, np.float32), folds.max() + 1
    n_pairs = int(np.clip(ROWS_IN_ALL_PAIRS // len(folds), FEWEST_PAIRS, MOST_PAIRS))
    tree = DecisionTreeRegressor(min_samples_leaf=ROWS_PER_LEAF, random_state=0)
    predictions = np.zeros_like(responses)
    for pair in range(n_pairs):
        halves = 2 * ((folds + pair * n_folds // (2 * n_pairs)) % n_folds) // n_folds
        for half in np.unique(halves):
            rows = np.flatnonzero(halves == half)
            rows = rows[:: -(-len(rows) // TREE_ROWS)]
            # The checks would take as long as the fit.
            with config_context(skip_parameter_validation=True):
                tree.fit(points[rows], guides[rows], check_input=False)
            leaves = tree.apply(points, check_input=False)
            predictions += bin_means(leaves, responses, halves) * (halves != half)
    return predictions / n_pairs


def kernel_ridge(
    points: Array, responses: Array, folds: Array, importance: Array, metric: Array
) -> Array:
    """Predict by Gaussian kernels around some of the points, which lie densest where it matters."""
    n_rows = len(points)
    # More rows show finer detail. The time grows with the square of the centres.
    centres = _centres(points, importance, min(int(12 * n_rows ** (1 / 3)), 300))
    points, centres = points @ metric, centres @ metric
    members = [np.flatnonzero(folds == fold) for fold in np.unique(folds)]
    features = [_kernel(points[rows], centres) for rows in members]
    grams = [part.T @ part for part in features]
    by_row = responses.T.astype(PRECISION)
    moments = [part.T @ by_row[rows] for part, rows in zip(features, members, strict=True)]
    gram, moment = sum(grams, _penalty(centres, n_rows)), sum(moments, np.zeros(moments[0].shape))
    predictions = np.empty_like(responses)
    for rows, part, own_gram, own_moment in zip(members, features, grams, moments, strict=True):
        # A fold's model is that of all rows, less the fold's own sums.
        coefficients = lapack.dposv(gram - own_gram, moment - own_moment)[1]
        predictions[:, rows] = (part @ coefficients.astype(PRECISION)).T
    return predictions


def learned_metric(points: Array, responses: Array, importance: Array) -> Array:
    """Return the matrix that stretches standardised points along the responses' gradients.

    A kernel wastes its detail on directions in which nothing changes. So each round fits the
    responses, and weighs directions by the mean outer product of the fits' gradients
    (Radhakrishnan, Beaglehole, Pandit and Belkin, 2024).
    """
    step = -(-len(points) // METRIC_ROWS)
    points, responses, importance = points[::step], responses[:, ::step], importance[::step]
    by_row = (responses.T / (responses.std(axis=1) + 1e-300)).astype(PRECISION)
    n_coordinates = points.shape[1]
    metric = np.eye(n_coordinates) / np.sqrt(n_coordinates)
    picked = _centres(points, importance, METRIC_CENTRES)
    for _ in range(METRIC_ROUNDS):
        stretched, centres = points @ metric, picked @ metric
        features = _kernel(stretched, centres)
        gram = features.T @ features + _penalty(centres, len(points))
        outer = np.zeros((n_coordinates, n_coordinates))
        for fit in lapack.dposv(gram, features.T @ by_row)[1].T:
            # A kernel's gradient at a point is its value times the way to its centre.
            sums = features @ np.column_stack([fit, fit[:, None] * centres]).astype(PRECISION)
            gradients = sums[:, 1:] - sums[:, :1] * stretched
            outer += metric @ (gradients.T @ gradients) @ metric.T
        sizes, directions = np.linalg.eigh(outer)
        shares = np.maximum(sizes, 0) / (np.abs(sizes).sum() + 1e-300)
        metric = directions * np.sqrt(shares + LEAST_WEIGHT / n_coordinates)
        metric /= np.sqrt((points @ metric).var(axis=0).sum() + 1e-300)
    return metric


def _centres(points: Array, importance: Array, count: int) -> Array:
    """Pick points at even steps of cumulative importance, from the middle outwards.

    That is done before any stretching, whose rounding would change the choice.
    """
    count = min(count, len(points) // 2)
    order = np.argsort(np.einsum("ij,ij->i", points, points))
    cumulative = np.cumsum(importance[order])
    picked = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
    return points[order[np.unique(picked)]]


def _kernel(points: Array, centres: Array) -> Array:
    """Return exp(-|point - centre|² / 2 width²), with the square expanded into one product."""
    left, right = points / KERNEL_WIDTH, centres / KERNEL_WIDTH
    left = np.column_stack([left, np.einsum("ij,ij->i", left, left), np.ones(len(left))])
    squares = np.einsum("ij,ij->i", right, right)
    right = np.vstack([right.T, np.full(len(right), -0.5), -0.5 * squares])
    exponents = left.astype(PRECISION) @ right.astype(PRECISION)
    # Products of smaller values would be subnormal, which processors are very slow at.
    return np.exp(np.maximum(exponents, -30, out=exponents), out=exponents)


def _penalty(centres: Array, n_rows: int) -> Array:
    """Return the kernel's own penalty, and a ridge that outweighs the Gram matrix's rounding."""
    return KERNEL_PENALTY * _kernel(centres, centres) + _RIDGE * n_rows * np.eye(len(centres))

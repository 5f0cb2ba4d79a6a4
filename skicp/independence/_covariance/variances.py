"""The variance V of the sums T = R's, for independent rows and for groups.

This is the only step that depends on how the rows are dependent. Each estimator takes the
scores s and the residual codes R, which have one row per code. Those for rows in time are in
`series_variances`.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skicp._data.sample import Array
from skicp.independence._covariance.scores import Scores
from skicp.regression._term import row_chunks

# The signs of five groups have 16 patterns, up to an overall sign, so no p-value is below 0.05.
FEWEST_GROUPS = 6


class Variance(NamedTuple):
    """One entry per family."""

    matrices: Array  # V
    n_units: Any  # N, the number of independent units
    # Each unit's share of T, as a column. Empty if the units are rows.
    unit_sums: list[Array]


# From the scores and the residual codes R, of shape (n_codes, n_rows).
VarianceEstimator = Callable[[Scores, Array], Variance]


def row_variance(scores: Scores, residual_codes: Array) -> Variance:
    """V = sum over rows of v R R'."""
    if scores.variances is None:
        matrices = weighted_grams(scores.values, residual_codes, power=2)
    else:
        matrices = weighted_grams(scores.variances, residual_codes)
    return Variance(matrices, n_units=residual_codes.shape[1], unit_sums=[])


def group_variance(summation: sparse.csr_array, scores: Scores, residual_codes: Array) -> Variance:
    """V = sum over groups of U U', where U is a group's sum of s R."""
    unit_sums = [(summation @ (residual_codes * score).T).T for score in scores.values]
    return from_units(unit_sums, scores, residual_codes)


def from_units(
    unit_sums: list[Array], scores: Scores, residual_codes: Array, factors: Any = 1.0
) -> Variance:
    """Return the variance that independent units show, times a factor for each family."""
    matrices = np.array([sums @ sums.T for sums in unit_sums]) * np.reshape(factors, (-1, 1, 1))
    if scores.likelihood_fit is not None and scores.variances is not None:
        # Units show only the observed variance; add what the model expects beyond it.
        shortfall = weighted_grams(scores.variances - scores.values**2, residual_codes)
        matrices += positive_part(shortfall)
    return Variance(matrices, np.array([sums.shape[1] for sums in unit_sums]), unit_sums)


def with_last_level(rows: Array) -> Array:
    """Add the row of the level that has no code. Centred indicators add up to 0."""
    return np.vstack([rows, -rows.sum(axis=0)])


def weighted_grams(weights: Array, codes: Array, power: int = 1) -> Array:
    """Return the Gram matrix of the rows of `codes` under a power of each row of `weights`."""
    # The products of pairs of codes are formed once, so that one matrix product serves all.
    left, right = _upper_triangle(len(codes))
    packed = np.zeros((len(weights), len(left)))
    for rows in row_chunks(codes.shape[1], 3 * len(left)):
        part, start = codes[:, rows], 0
        pairs = np.empty((len(left), part.shape[1]), part.dtype)
        for k, code in enumerate(part):
            stop = start + len(part) - k
            np.multiply(code, part[k:], out=pairs[start:stop])
            start = stop
        packed += weights[:, rows].astype(part.dtype, copy=False) ** power @ pairs.T
    grams = np.empty((len(weights), len(codes), len(codes)))
    grams[:, left, right] = grams[:, right, left] = packed
    return grams


@cache
def _upper_triangle(size: int) -> Any:
    return np.triu_indices(size)


def positive_part(matrices: Array) -> Array:
    """Set the negative eigenvalues of each symmetric matrix to 0."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(values, 0)[:, None] @ vectors.transpose(0, 2, 1)

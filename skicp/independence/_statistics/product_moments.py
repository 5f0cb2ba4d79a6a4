"""Test that products of a score and environment codes have mean zero."""

import numpy as np
from scipy import sparse, special

from skicp._data import Array
from skicp.regression import row_chunks


def group_summation(groups: Array) -> sparse.csr_array:
    """Return the matrix that sums rows within groups."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def sums_and_gram(
    scores: Array, codes: Array, summation: sparse.csr_array | None
) -> tuple[Array, Array]:
    """Return, for each score, the sum of its products with the codes, and their Gram matrix.

    With `summation`, the Gram matrix is that of the sums within groups.
    """
    if summation is not None:
        units = np.array([(summation @ (codes * score).T).T for score in scores])
        return units.sum(axis=2), units @ units.transpose(0, 2, 1)
    gram = np.zeros((len(scores), len(codes), len(codes)))
    for rows in row_chunks(scores.shape[1], 8 * len(scores) * len(codes)):
        part, squares = codes[:, rows], scores[:, rows] ** 2
        if len(codes) <= len(scores):
            pairs = (part[:, None] * part).reshape(len(codes) ** 2, -1)
            gram += (squares @ pairs.T).reshape(gram.shape)
        else:
            products = scores[:, None, rows] * part
            gram += products @ products.transpose(0, 2, 1)
    return scores @ codes.T, gram


def hotelling(sums: Array, gram: Array, n_units: int) -> tuple[Array, Array]:
    """Return Hotelling's test in its self-normalised form, for a stack of scores."""
    dimension = sums.shape[1]
    statistics = np.sum(sums * np.linalg.solve(gram, sums[..., None])[..., 0], axis=1)
    left_over = np.clip(1 - statistics / n_units, 0, 1)
    return statistics, special.betainc((n_units - dimension) / 2, dimension / 2, left_over)


def sign_flip_sum(units: Array, variances: Array) -> tuple[float, float]:
    """Test the sum of squared, studentised row sums, for when units are too few for Hotelling.

    The null is that of flipping each unit's sign, matched in three cumulants by a gamma law.
    """
    units = units / np.sqrt(variances)[:, None]
    statistic = float(np.sum(units.sum(axis=1) ** 2))
    inner = units.T @ units
    mean = np.trace(inner)
    np.fill_diagonal(inner, 0)
    variance = 2 * np.vdot(inner, inner)
    if variance < 1e-12:
        return statistic, 1.0
    skewness = max(8 * np.vdot(inner @ inner, inner) / variance**1.5, 0.1)
    shape = 4 / skewness**2
    position = shape + (statistic - mean) * np.sqrt(shape / variance)
    return statistic, float(special.gammaincc(shape, max(position, 0)))


def cauchy_combination(pvalues: Array, weights: Array) -> float:
    """Combine dependent p-values (Liu and Xie, 2020).

    Capping them keeps one p-value near 1 from cancelling the evidence of the others.
    """
    capped = np.minimum(np.maximum(pvalues, 1e-300), 0.9)
    total = weights @ (1 / np.tan(np.pi * capped)) / weights.sum()
    return float(np.arctan2(1, total) / np.pi)

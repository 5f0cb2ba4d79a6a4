"""Test that products of a score and environment codes have mean zero."""

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from skicp._data import Array
from skicp.regression import row_chunks


def group_summation(groups: Array) -> sparse.csr_array:
    """Return the matrix that sums rows within groups."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def weighted_grams(weights: Array, codes: Array) -> Array:
    """Return the Gram matrix of the rows of `codes` under each row of `weights`."""
    left, right = _upper_triangle(len(codes))
    packed = np.zeros((len(weights), len(left)))
    for rows in row_chunks(codes.shape[1], 32 * len(left)):
        part, start = codes[:, rows], 0
        pairs = np.empty((len(left), part.shape[1]))
        for k, code in enumerate(part):
            start += len(np.multiply(code, part[k:], out=pairs[start : start + len(part) - k]))
        packed += weights[:, rows] @ pairs.T
    grams = np.empty((len(weights), len(codes), len(codes)))
    grams[:, left, right] = grams[:, right, left] = packed
    return grams


@cache
def _upper_triangle(size: int) -> Any:
    return np.triu_indices(size)


def hotelling(self_normalised: Array, dimension: int, n_units: Any) -> Array:
    """Turn Hotelling's self-normalised statistic into a chi-squared one, by Bartlett's factor."""
    left_over = np.maximum(1 - self_normalised / n_units, 1e-12)
    return (1 + dimension / 2 - n_units) * np.log(left_over)


def sign_flip_sum(units: Array, variances: Array) -> tuple[float, float]:
    """Test the sum of squared, studentised row sums, for when units are too few for Hotelling.

    The null is that of flipping each unit's sign. The result is a statistic and the freedom
    of the chi-squared law that matches it in three cumulants.
    """
    units = units / np.sqrt(variances)[:, None]
    inner = units.T @ units
    np.fill_diagonal(inner, 0)
    variance = 2 * np.vdot(inner, inner)
    if variance < 1e-12:
        return 0.0, 1.0
    freedom = 8 / max(8 * np.vdot(inner @ inner, inner) / variance**1.5, 0.1) ** 2
    return float(max(freedom + inner.sum() * np.sqrt(2 * freedom / variance), 0)), float(freedom)


def positive_part(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(values, 0)[:, None] @ vectors.transpose(0, 2, 1)

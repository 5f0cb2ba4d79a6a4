"""Bounded numeric codes for environments and candidates, which no outlier can dominate."""

import numpy as np
from numpy.polynomial import legendre

from skicp._data.sample import Array, Column, centered_ranks, indicators

# A cubic follows a trend, a bend and one wave.
_CONTINUOUS_DEGREE = 3
_MOST_SLOPED_LEVELS = 8


def environment_codes(environment: Column) -> Array:
    """Return, as rows, each level's indicator, or a few smooth functions of the rank."""
    if environment.levels is not None:
        return indicators(environment.values, len(environment.levels))
    return legendre.legvander(centered_ranks(environment.values), _CONTINUOUS_DEGREE).T[1:]


def slope_codes(candidate: Column) -> Array:
    """Return, as rows, the directions in which a candidate's effect may change."""
    if candidate.levels is None:
        return centered_ranks(candidate.values)[None]
    # Of two levels, either says all. Of many, the commonest have rows enough for a slope.
    n_kept = 1 if len(candidate.levels) == 2 else _MOST_SLOPED_LEVELS
    kept = indicators(candidate.values, candidate.commonest_levels()[:n_kept])
    return kept - kept.mean(axis=1, keepdims=True)


def orthonormal_columns(matrix: Array, tolerance: float = 1e-10) -> Array:
    """Return an orthonormal basis of the column space, without its negligible directions."""
    if not matrix.shape[1]:
        return matrix
    basis, singular, _ = np.linalg.svd(matrix, full_matrices=False)
    return basis[:, singular > tolerance * max(singular[0], 1.0)]


def contrast_codes(environment: Column) -> Array:
    """Return, as rows, centred codes that are linearly independent."""
    codes = environment_codes(environment)
    codes -= codes.mean(axis=1, keepdims=True)
    return orthonormal_columns(codes.T).T if environment.levels is None else codes[:-1]


def less_regression(rows: Array, regressors: Array) -> Array:
    """Return what least squares on the rows of `regressors` leaves of each row."""
    gram, moments = regressors @ regressors.T, regressors @ rows.T
    return rows - np.linalg.lstsq(gram, moments, rcond=1e-9)[0].T @ regressors


def distinct_comparisons(n_environments: int) -> int:
    """With two environments, each against the rest is the same comparison twice."""
    return 1 if n_environments == 2 else n_environments

"""Scores of the noise's shape, where its scale is free to differ between environments."""

from collections.abc import Sequence

import numpy as np

from skicp._data import Array, Column

# The spreads are fitted in turn, each given the others, which settles within these rounds.
_N_ROUNDS = 6
# Each stratum's spread gets so many rows of the common one, lest a few rows set their own shape.
_PRIOR_ROWS = 3.0
# The step of the numerical derivatives, in units of the mean absolute residual.
_STEP = 0.05


def shape_scores_in_own_spread(residuals: Array, columns: Sequence[Column]) -> Array:
    """Return scores of skew and peakedness that no change of scale along the columns moves.

    The residuals are divided by their fitted spread. That fit, and the one of the mean, have
    errors of their own, so each score also loses its response to a small shift and stretch.
    """
    z = residuals / _fitted_spread(np.abs(residuals), [column.strata() for column in columns])
    z /= np.abs(z).mean()
    responses = np.column_stack(
        [
            (_scores(z + _STEP) - _scores(z - _STEP)).mean(axis=1),
            (_scores(z * (1 + _STEP)) - _scores(z * (1 - _STEP))).mean(axis=1),
        ]
    )
    scores = _scores(z)
    scores -= scores.mean(axis=1, keepdims=True)
    return scores[2:] - responses[2:] @ np.linalg.pinv(responses[:2], 1e-9) @ scores[:2]


def _scores(z: Array) -> Array:
    """Return the functions that set the mean and the spread, then those of skew and peakedness."""
    return np.array([z, np.abs(z), (z / np.sqrt(5 + z**2)) ** 3, np.log(z**2 + 0.05)])


def _fitted_spread(sizes: Array, factors: Sequence[Array]) -> Array:
    """Fit the residuals' sizes as a product, with one number for each stratum of each factor."""
    codes = [np.unique(factor, return_inverse=True)[1] for factor in factors]
    parts = [np.ones(len(sizes)) for _ in codes]
    spread = np.full(len(sizes), sizes.mean())
    for _ in range(_N_ROUNDS):
        for k, strata in enumerate(codes):
            spread /= parts[k]
            totals = np.bincount(strata, sizes / spread) + _PRIOR_ROWS
            parts[k] = (totals / (np.bincount(strata) + _PRIOR_ROWS))[strata]
            spread *= parts[k]
    return spread

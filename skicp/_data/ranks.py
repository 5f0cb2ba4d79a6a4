"""Ranks, which no outlier can dominate."""

import numpy as np

from skicp._data.sample import Array


def centered_ranks(values: Array) -> Array:
    """Map values to (-1, 1) by rank. Ties share their mean rank, and missing values go to 0."""
    present = ~np.isnan(values)
    _, positions, counts = np.unique(values[present], return_inverse=True, return_counts=True)
    ranks = np.zeros(len(values))
    ranks[present] = ((2 * np.cumsum(counts) - counts) / max(len(positions), 1) - 1)[positions]
    return ranks

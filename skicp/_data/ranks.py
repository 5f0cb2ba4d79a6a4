"""Ranks, which no outlier can dominate."""

import numpy as np
from scipy.stats import rankdata

from skicp._data.sample import Array


def centered_ranks(values: Array) -> Array:
    """Map values to (-1, 1) by rank. Missing values go to 0."""
    present = ~np.isnan(values)
    ranks = np.zeros(len(values))
    ranks[present] = (2 * rankdata(values[present]) - 1) / max(present.sum(), 1) - 1
    return ranks

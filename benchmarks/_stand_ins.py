"""Wide tables in which screening keeps a column that stands in for the causes."""

import numpy as np


def total_score(n_columns, n_children, seed):
    """Six items cause the target, and their noisy total does not. Sites move every column."""
    rng = np.random.default_rng(seed)
    site = rng.integers(4, size=1000)
    X = rng.normal(size=(1000, n_columns)) + 0.7 * rng.normal(size=(4, n_columns))[site]
    y, X[:, 6] = rng.normal(X[:, :6].sum(axis=1), [[1], [0.5]])
    X[:, 7 : 7 + n_children] += y[:, None]
    return X, y, site, range(6)


def close_effect(seed):
    """An effect of the target all but repeats it, and hides the one cause."""
    rng, site = np.random.default_rng(seed), np.arange(600) % 3
    X = rng.normal(size=(600, 30))
    X[:, 0] += site
    y = rng.normal(X[:, 0], 0.5)
    X[:, 1] = rng.normal(y, 0.04)
    return X, y, site, [0]

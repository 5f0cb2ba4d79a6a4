"""The paper's baselines. Each returns the positions of the columns that it calls parents."""

from functools import cache
from itertools import permutations

import numpy as np
from _common import ALPHA
from scipy import stats

from skicp._data.sample import Column
from skicp.regression import SplineRegressor
from skicp.regression._regressor import SharedSplines

CAM_PRUNING_LEVEL = 0.001


def cam(X, y, environment, seed):
    """Causal additive models in each environment; the parents that all of them find."""
    table = np.column_stack([X, y])
    found = [cam_parents(table[environment == level]) for level in np.unique(environment)]
    return set.intersection(*found)


def cam_parents(table):
    """The last column's parents: the likeliest causal order, then pruning by F tests."""
    n_rows, n_nodes = table.shape
    columns = [Column(k, values) for k, values in enumerate(table.T)]
    splines = SharedSplines(SplineRegressor(interactions=False), columns, table.T)

    @cache
    def fit(node, causes):
        result = splines.fit(tuple(sorted(causes)), node)[1]
        error = np.sum((result.response - result.fitted) ** 2) + 1e-12
        return error, result.smoother.degrees_of_freedom

    def cost(order):
        fits = (fit(node, frozenset(order[:k])) for k, node in enumerate(order))
        return sum(np.log(error / (n_rows - freedom)) for error, freedom in fits)

    order, target = min(permutations(range(n_nodes)), key=cost), n_nodes - 1
    earlier = frozenset(order[: order.index(target)])
    error, freedom = fit(target, earlier)
    parents = set()
    for cause in earlier:
        without, fewer = fit(target, earlier - {cause})
        added, spare = max(freedom - fewer, 1), n_rows - freedom
        if (
            stats.f.sf((without - error) / added / (error / spare), added, spare)
            < CAM_PRUNING_LEVEL
        ):
            parents.add(cause)
    return parents


def pc_kernel(X, y, environment, seed):
    return _pc(np.column_stack([X, y, environment]), X.shape[1], "kci")


def pc_linear(X, y, environment, seed):
    return _pc(np.column_stack([X, y]), X.shape[1], "fisherz")


def _pc(table, target, test):
    from causallearn.search.ConstraintBased.PC import pc

    marks = pc(table, ALPHA, test, show_progress=False).G.graph
    return [k for k in range(target) if marks[k, target] == -1 and marks[target, k] == 1]


def linear_icp(X, y, environment, seed):
    import causalicp

    table = np.column_stack([X, y])
    parts = [table[environment == level] for level in np.unique(environment)]
    return causalicp.fit(parts, X.shape[1], alpha=ALPHA).estimate or ()


def lingam(X, y, environment, seed):
    from causallearn.search.FCMBased.lingam import ICALiNGAM

    model = ICALiNGAM(random_state=seed).fit(np.column_stack([X, y]))
    return np.flatnonzero(model.adjacency_matrix_[-1]).tolist()


def random_selection(X, y, environment, seed):
    rng = np.random.default_rng(seed)
    return [int(rng.integers(X.shape[1]))] if rng.random() < ALPHA else []


BASELINES = {
    "CAM": cam,
    "PC(i)": pc_kernel,
    "PC(ii)": pc_linear,
    "Linear ICP": linear_icp,
    "LiNGAM": lingam,
    "Random": random_selection,
}

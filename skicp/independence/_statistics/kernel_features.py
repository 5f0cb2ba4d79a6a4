"""Kernels as feature matrices F with F F' equal to the kernel matrix, or close to it."""

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import rbf_kernel

from skicp._data import Array
from skicp.regression import row_chunks

# Four orders of magnitude below the ridge that the kernel test adds.
_EXACT_TOLERANCE = 1e-7
_LANDMARK_POOL = 10_000


def exact_features(points: Array, gamma: float) -> Array:
    """Factor the whole RBF kernel matrix, stopping where what is left is negligible."""
    kernel = rbf_kernel(points, gamma=gamma)
    factor, pivots, rank, _ = lapack.dpstrf(kernel.T, tol=_EXACT_TOLERANCE, lower=1, overwrite_a=1)
    features = np.empty((len(points), rank))
    features[pivots - 1] = np.tril(factor[:, :rank])
    return features


def low_rank_features(points: Array, gamma: float, rank: int, seed: int) -> Array:
    """Factor the RBF kernel by Nyström's method, without forming its matrix."""
    rng = np.random.default_rng(seed)
    if len(points) <= _LANDMARK_POOL:
        return _pivoted_cholesky(points, gamma, rank, rng)[0]
    pool = rng.choice(points, _LANDMARK_POOL, replace=False)
    factor, pivots = _pivoted_cholesky(pool, gamma, rank, rng)
    features = np.empty((len(points), len(pivots)))
    for rows in row_chunks(len(points), 4 * len(pivots)):
        kernel = np.exp(-gamma * cdist(points[rows], pool[pivots], "sqeuclidean"))
        features[rows] = solve_triangular(factor[pivots], kernel.T, lower=True).T
    return features


def _pivoted_cholesky(
    points: Array, gamma: float, rank: int, rng: np.random.Generator
) -> tuple[Array, list[int]]:
    """Return a factor of the kernel, and the landmarks that it rests on.

    They are drawn in proportion to what is still unexplained, which covers the tails that
    uniform landmarks miss and does not waste the rank on outliers as greedy ones do.
    """
    features = np.empty((min(rank, len(points)), len(points)))
    unexplained, pivots = np.ones(len(points)), []
    for step, feature in enumerate(features):
        cumulative = np.cumsum(unexplained)
        if cumulative[-1] < _EXACT_TOLERANCE * len(points) / 100:
            break
        pivot = int(np.searchsorted(cumulative, rng.random() * cumulative[-1]))
        feature[:] = np.exp(-gamma * cdist(points[[pivot]], points, "sqeuclidean")[0])
        feature -= features[:step, pivot] @ features[:step]
        feature /= np.sqrt(unexplained[pivot])
        unexplained = np.maximum(unexplained - feature**2, 0)
        pivots.append(pivot)
    return features[: len(pivots)].T, pivots


def principal_features(features: Array, most: int | None = None) -> Array:
    """Centre the features and keep the directions that carry their variance."""
    features = features - features.mean(axis=0)
    variances, directions = np.linalg.eigh(features.T @ features)
    kept = np.flatnonzero(variances > 1e-5 * variances[-1])[::-1][:most]
    return features @ directions[:, kept]


def negative_log_evidence(features: Array, targets: Array, ridges: Array) -> Array:
    """Score each ridge by a Gaussian process's likelihood, with each target's scale profiled."""
    variances, directions = np.linalg.eigh(features.T @ features)
    variances = np.maximum(variances, 0)
    explained = (1 / (variances + ridges[:, None])) @ (directions.T @ (features.T @ targets)) ** 2
    totals = np.sum(targets**2, axis=0)
    left = np.maximum(totals - explained, 1e-12 * totals)
    determinants = np.log1p(variances / ridges[:, None]).sum(axis=1)
    return len(targets) * np.log(left).sum(axis=1) + targets.shape[1] * determinants

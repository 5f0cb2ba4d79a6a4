"""Stepwise regression that suggests invariant sets among more columns than a search could try."""

from collections.abc import Iterator, Sequence

import numpy as np

from skicp._data.sample import Array, Columns, Sample, feature_owners, linear_features, standardize
from skicp.regression._residuals import as_responses

# Keeps copies of a column, and exact fits, solvable.
_JITTER = 1e-8
# An environment's own slopes and spread count only if it has so many rows for each column.
_ROWS_PER_COLUMN, _MOST_ENVIRONMENTS = 3, 8
# A step must lower the statistic by more than chance would.
_LEAST_GAIN = 1.0
_MOST_STEPS = 40


class LinearGuide:
    """The covariances of a sample's candidates and target: pooled, within and in environments.

    A linear model with normal noise stands in for the test, which has the last word. Sweeping its
    covariance matrices gives the violation after adding or removing any one column at once.
    """

    def __init__(self, sample: Sample) -> None:
        features = linear_features(sample.candidates, sample.n_rows, drop_first=True)
        self.owners = feature_owners(sample.candidates, drop_first=True)
        target = standardize(as_responses(sample.targets, sample.durations)[-1:].T)
        table = np.hstack([features, target])  # (n_rows, n_features + 1)
        strata = np.unique(sample.strata, return_inverse=True)[1]
        sizes = np.bincount(strata)
        within = table - np.array([np.bincount(strata, x) / sizes for x in table.T]).T[strata]
        rows = [table, within]
        self.sizes = sizes[:0]
        if len(sizes) <= _MOST_ENVIRONMENTS and sizes.min() >= _ROWS_PER_COLUMN * table.shape[1]:
            rows += [within[strata == k] for k in range(len(sizes))]
            self.sizes = sizes
        self.n_rows = len(table)
        self.covariances = np.array([x.T @ x / len(x) + _JITTER * np.eye(x.shape[1]) for x in rows])

    def suggestions(self, allowed: Sequence[int], fixed: Columns) -> list[tuple[float, Columns]]:
        """Return sets and their statistics, the smallest first, from a walk up and a walk down."""
        free = np.flatnonzero(np.isin(self.owners, allowed) & ~np.isin(self.owners, fixed))
        held = np.flatnonzero(np.isin(self.owners, fixed))
        starts = [free[:0]]
        if _ROWS_PER_COLUMN * len(free) < self.n_rows and len(free) <= _MOST_STEPS:
            starts.append(free)
        found: dict[Columns, float] = {}
        for start in starts:
            for statistic, features in self._walk(held, free, start):
                columns = tuple(sorted({*fixed, *self.owners[features].tolist()}))
                found[columns] = min(statistic, found.get(columns, np.inf))
        return sorted((statistic, columns) for columns, statistic in found.items())

    def _walk(self, held: Array, free: Array, start: Array) -> Iterator[tuple[float, Array]]:
        """Add or remove the feature that lowers the statistic most, while one does."""
        kept = np.concatenate([held, free, [-1]])
        swept = self.covariances[:, kept[:, None], kept]
        is_in = np.isin(kept[:-1], np.concatenate([held, start]))
        for k in np.flatnonzero(is_in):
            _sweep(swept, int(k))
        current = float(self._statistics(swept[:, -1, -1:], is_in.sum())[0])
        for _ in range(_MOST_STEPS if len(free) else 0):
            pivots = swept.diagonal(axis1=1, axis2=2)[:, :-1]
            variances = swept[:, -1, -1:] - swept[:, -1, :-1] ** 2 / pivots
            statistics = self._statistics(variances, is_in.sum() + np.where(is_in, -1, 1))
            costs = statistics + np.where(is_in, -_LEAST_GAIN, _LEAST_GAIN)
            best = len(held) + int(costs[len(held) :].argmin())
            if costs[best] >= current:
                break
            _sweep(swept, best)
            is_in[best], current = ~is_in[best], float(statistics[best])
            yield current + _LEAST_GAIN * is_in.sum(), kept[:-1][is_in]
        yield current + _LEAST_GAIN * is_in.sum(), kept[:-1][is_in]

    def _statistics(self, variances: Array, n_features: Array) -> Array:
        """Add the likelihood ratios of equal means and, beyond chance, of slopes and spreads."""
        logs = np.log(np.maximum(variances, _JITTER))
        of_means = self.n_rows * (logs[0] - logs[1])
        if not len(self.sizes):
            return of_means
        by_chance = (len(self.sizes) - 1) * (n_features + 1)
        of_the_rest = self.n_rows * logs[1] - self.sizes @ logs[2:]
        return of_means + np.maximum(of_the_rest - by_chance - 2 * np.sqrt(2 * by_chance), 0)


def _sweep(matrices: Array, k: int) -> None:
    """Regress feature k out of each matrix in place, or undo that."""
    column, pivot = matrices[:, :, k].copy(), matrices[:, k, k, None].copy()
    matrices -= column[:, :, None] * (column / pivot)[:, None]
    matrices[:, :, k] = matrices[:, k] = column / np.abs(pivot)
    matrices[:, k, k] = -1 / pivot[:, 0]

"""How suspect each variable is, with no guarantee, even from a few rows that overlap nothing.

If one mechanism changed, its variable given its parents diverges more than any variable given any
set. So a variable's score is its largest divergence given a few others, which are added greedily.
The models are lines with normal noise. A divergence is twice Kullback and Leibler's, for each new
row. Unlike the search's `LinearGuide`, the lines are fitted on the reference alone: five new rows
can be judged by them, but could not fit their own.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from skicp._base.threads import one_blas_thread
from skicp._data.sample import Array, Column, Label, Sample, centered_ranks, indicators

_N_STEPS = 12
# Those are taken from so many of a variable's closest correlates.
_N_CORRELATES = 50
# No column's noise counts as less than this share of its variance, nor of its spread in all rows.
_FLOOR = 1e-3
# The new rows' own variance is believed in step with their number, against so many prior rows.
_PRIOR_ROWS = 10
# What a step gains by chance, over the numbers of rows.
_COST_OF_A_STEP = 5.0
_MOST_DEGREES_OF_FREEDOM, _MOST_LEVELS = 300, 10
# More environments than this are compared with the reference all together.
_MOST_COMPARED = 20


def ranked(table: Sample, targets: tuple[Label, ...], reference: Any) -> tuple[Label, ...]:
    """Order the targets by their largest divergence from the reference in any environment."""
    scores = np.zeros(len(table.candidates))
    with one_blas_thread():
        for column in table.environments:
            strata = column.strata()
            # Without a reference it is the largest environment, or the first fifth of a number.
            base = int(np.bincount(strata).argmax()) if column.levels else strata.min()
            if reference is not None:
                base = (column.levels or ()).index(reference)
            for rows in _compared(strata, base):
                scores = np.maximum(scores, divergences(table.candidates, strata == base, rows))
    order = np.argsort(-scores, kind="stable")
    return tuple(label for label in (table.labels[k] for k in order) if label in targets)


def _compared(strata: Array, base: int) -> list[Array]:
    others = [level for level in np.unique(strata) if level != base]
    return [strata != base] if len(others) > _MOST_COMPARED else [strata == k for k in others]


def divergences(columns: Sequence[Column], reference: Array, new: Array) -> Array:
    """Return each column's score, given masks of the reference's rows and of the new ones."""
    rows = np.concatenate([np.flatnonzero(reference), np.flatnonzero(new)])
    n_old, columns = int(reference.sum()), [column.take(rows) for column in columns]
    parts = [_features(column, n_old) for column in columns]
    # A category has several features. `table` has the shape (n_rows, n_features).
    owners = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    freedom = np.array([_degrees_of_freedom(column, n_old) for column in columns])[owners]
    table = np.hstack(parts)
    spreads = np.maximum(table[:n_old].std(axis=0), _FLOOR * table.std(axis=0)) + 1e-300
    # Both periods are measured in the reference's means and spreads.
    old, recent = np.split((table - table[:n_old].mean(axis=0)) / spreads, [n_old])
    covariance = old.T @ old / n_old
    np.fill_diagonal(covariance, 1 + _FLOOR)
    squares = recent.T @ recent / len(recent) + _FLOOR * np.eye(len(owners))
    means, scores = recent.mean(axis=0), np.zeros(len(columns))
    for feature in np.flatnonzero(table.std(axis=0) > 0):
        closest = np.argsort(-np.abs(covariance[feature]), kind="stable")
        kept = np.append(feature, closest[owners[closest] != owners[feature]][:_N_CORRELATES])
        block = np.ix_(kept, kept)
        largest = _largest_divergence(
            covariance[block], squares[block], means[kept], freedom[kept], n_old, len(recent)
        )
        scores[owners[feature]] = max(scores[owners[feature]], largest)
    return scores + [_of_one_value(column, n_old) for column in columns]


def _largest_divergence(
    covariance: Array, squares: Array, means: Array, freedom: Array, n_old: int, n_new: int
) -> float:
    """Regress others out of the first feature, each time the one that leaves it most unusual.

    `covariance` is the reference's. `squares` and `means` are the new rows' moments about it.
    """
    belief = n_new / (n_new + _PRIOR_ROWS)

    def divergence(variance: Array, square: Array, mean: Array, nu: Array) -> Array:
        # With Student's tails, as the reference's spread is known from nu values only.
        ratio = np.maximum(square, 1e-9) / np.maximum(variance, 1e-9)
        spread_ratio = np.maximum(ratio - belief * mean**2 / np.maximum(variance, 1e-9), 1e-9)
        return (nu + 1) * np.log((nu + ratio) / (nu + 1)) - np.log(spread_ratio)

    best = float(divergence(covariance[0, 0], squares[0, 0], means[0], freedom[0]))
    is_free, nu = np.arange(len(means)) > 0, freedom[0]
    for n_used in range(1, min(_N_STEPS, len(means) - 1, n_old // 3) + 1):
        # What regressing out each free feature would leave, all at once. The factor on the variance
        # is for slopes that were fitted on the reference and meet new rows.
        slopes = covariance[0] / np.maximum(covariance.diagonal(), 1e-9)
        gains = divergence(
            (covariance[0, 0] - slopes * covariance[0]) * (n_old + n_used) / (n_old - n_used),
            squares[0, 0] - 2 * slopes * squares[0] + slopes**2 * squares.diagonal(),
            means[0] - slopes * means,
            np.minimum(nu, freedom),
        )
        k = int(np.where(is_free, gains, -np.inf).argmax())
        best = max(best, gains[k] - _COST_OF_A_STEP * n_used * (1 / n_old + 1 / n_new))
        is_free[k], nu, slopes = False, min(nu, freedom[k]), covariance[k] / covariance[k, k]
        # Sweep the chosen feature out of all others, so that the next step is given it.
        means, covariance = means - slopes * means[k], covariance - np.outer(slopes, covariance[k])
        squares = squares - np.outer(slopes, squares[k])
        squares -= np.outer(squares[:, k], slopes)
    return best


def _features(column: Column, n_old: int) -> Array:
    """Return a category's indicators, or normal scores unless ranks would hide a far move."""
    values, is_present = column.values, ~np.isnan(column.values)
    if column.levels is not None:
        n_kept = min(len(np.unique(values[is_present])), _MOST_LEVELS)
        features = indicators(values, column.commonest_levels()[:n_kept]).T
    else:
        old, new = (part[~np.isnan(part)] for part in np.split(values, [n_old]))
        features = values[:, None].copy()
        if len(old) and len(new) and old.min() <= np.median(new) <= old.max():
            features[is_present, 0] = special.ndtri((1 + centered_ranks(values[is_present])) / 2)
    if not is_present.all():
        # Other rows of the same period stand in, so that a gap is no change of the spread.
        for part, has in zip(
            np.split(features, [n_old]), np.split(is_present, [n_old]), strict=True
        ):
            donors = part[has] if has.any() else features[is_present]
            part[~has] = np.resize(donors, (np.sum(~has), features.shape[1]))
    return features


def _degrees_of_freedom(column: Column, n_old: int) -> float:
    """A gauge that showed few values, such as of memory, has not shown how far it can drift."""
    distinct = np.unique(column.values[:n_old][~np.isnan(column.values[:n_old])])
    is_count = len(distinct) > 1 and not np.any(distinct % 1) and np.diff(distinct).min() == 1
    if column.levels is not None or is_count:
        return _MOST_DEGREES_OF_FREEDOM
    return float(np.clip(len(distinct) - 1, 1, _MOST_DEGREES_OF_FREEDOM))


def _of_one_value(column: Column, n_old: int) -> float:
    """Return the divergence of the share of gaps, and of a number's commonest new value."""
    old, new = np.split(column.values, [n_old])
    counts = [(np.isnan(old).sum(), np.isnan(new).sum())]
    if column.levels is None and not np.isnan(new).all():
        values, repeats = np.unique(new[~np.isnan(new)], return_counts=True)
        before = np.sum(old == values[repeats.argmax()])
        counts.append((before, max(repeats.max() - 1, before / n_old * len(new))))
    shares = np.array([[(before + 0.5) / (n_old + 1), now / len(new)] for before, now in counts]).T
    terms = special.rel_entr(shares[1], shares[0]) + special.rel_entr(1 - shares[1], 1 - shares[0])
    return float(2 * terms.sum())

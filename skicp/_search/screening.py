"""Choose the few candidates that a search can afford."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from skicp._base import fresh
from skicp._data import Array, Column, Columns, Sample, assign_folds, centered_ranks, encode

_RESOLUTIONS = (2, 4, 10, 40)


def split_rows(sample: Sample, fraction: float, seed: int) -> tuple[Sample, Sample]:
    """Return the rows to screen on and the rows to test on, with groups kept whole."""
    units = sample.n_rows if sample.groups is None else int(sample.groups.max()) + 1
    positions = assign_folds(sample.strata, sample.groups, units, seed)
    # Takes evenly spaced units from a list that is sorted by environment.
    screened = np.floor((positions + 1) * fraction) > np.floor(positions * fraction)
    tested = sample.take(~screened)
    lost = any(e.levels is not None and len(e.levels) < 2 for e in tested.environments)
    if min(screened.sum(), tested.n_rows) < 10 or lost:
        raise ValueError(
            f"screening_fraction={fraction} leaves too few rows or environments on one side. "
            "Move it towards 0.5, or set it to None."
        )
    return sample.take(screened), tested


def screen(screening: Any, sample: Sample, free: Columns, seed: int) -> Columns:
    """Return those of the `free` columns that a number or a selector keeps."""
    columns = sample.select(free)
    if isinstance(screening, Integral):
        scores = relevance(columns, sample.y)
        kept = np.argsort(-scores, kind="stable")[: int(screening)]
    else:
        y = sample.y[:, 0] if len(sample.targets) == 1 else sample.y
        support = fresh(screening, seed).fit(encode(columns, sample.n_rows), y).get_support()
        widths = [1 if column.levels is None else len(column.levels) for column in columns]
        kept = np.unique(np.repeat(np.arange(len(columns)), widths)[support])
    return tuple(sorted(free[position] for position in kept))


def relevance(columns: Sequence[Column], y: Array) -> Array:
    """Score how much each column alone says about the rank of `y`, or about its spread.

    Bins of several widths see trends, bumps and oscillations. The spread shows a parent that
    acts only through a product.
    """
    ranks = np.array([centered_ranks(target) for target in y.T])
    responses = np.vstack([ranks, ranks**2])
    responses = responses[responses.std(axis=1) > 1e-9]
    responses = (responses - responses.mean(axis=1, keepdims=True)) / responses.std(axis=1)[:, None]
    return np.array(
        [
            max(
                _between_bins(bins, response)
                for bins in _binnings(column)
                for response in responses
            )
            for column in columns
        ]
    )


def _binnings(column: Column) -> list[Array]:
    missing = np.isnan(column.values)
    if column.levels is not None:
        return [np.where(missing, len(column.levels), column.values).astype(int)]
    position = (centered_ranks(column.values) + 1) / 2
    return [np.where(missing, count, position * count).astype(int) for count in _RESOLUTIONS]


def _between_bins(bins: Array, response: Array) -> float:
    """Return the between-bin chi-squared statistic as a Wilson-Hilferty normal score."""
    sizes = np.bincount(bins)
    freedom = np.count_nonzero(sizes) - 1
    if not freedom:
        return -np.inf
    statistic = np.sum(np.bincount(bins, response) ** 2 / np.maximum(sizes, 1))
    variance = 2 / (9 * freedom)
    return float((np.cbrt(statistic / freedom) - 1 + variance) / np.sqrt(variance))

"""Folds and subsamples of the rows, with dependent rows kept together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skicp._data.sample import Array, Sample, is_constant

N_FOLDS = 5
# Leaving out one of two environments leaves nothing that differs between environments.
_FEWEST_TO_HOLD_OUT = 3
# More environments than this are dealt into as many folds, which bounds the cost.
_MOST_FOLDS = 8
# Far tails of a test are not to be trusted on fewer groups, or fewer events.
_FEWEST_GROUPS, _FEWEST_EVENTS = 100, 100
# Enough stretches to meet most regimes, and each still long.
_N_STRETCHES = 16


class Folds(NamedTuple):
    """Each row's fold, and what a fold consists of, in words.

    With `are_shifted`, a fold has environments that the other folds lack.
    """

    of_row: Array
    unit: str
    are_shifted: bool


def environment_folds(sample: Sample) -> Folds:
    """Return the folds that come nearest to a new environment. Nothing in them is random."""
    y = sample.targets[0].values if sample.durations is None else sample.durations
    discrete = [column.values for column in sample.environments if column.levels is not None]
    if discrete:
        cells = np.unique(np.column_stack(discrete), axis=0, return_inverse=True)[1].ravel()
        if cells.max() + 1 >= _FEWEST_TO_HOLD_OUT:
            return Folds(_dealt(cells, y, _MOST_FOLDS), "environments", True)
    for column in sample.environments:
        if column.levels is None and not is_constant(column.values):
            unit = "stretches of time" if sample.over_time else "stretches of the environment"
            return Folds(_stretches(column.values), unit, True)
    if sample.series is not None and sample.time is not None:
        return Folds(_stretches(sample.time.values), "stretches of time", False)
    if sample.groups is not None and sample.has_dependent_rows and sample.n_groups > 1:
        return Folds(_dealt(sample.groups, y, N_FOLDS), "groups", False)
    order = np.lexsort([*(column.values for column in sample.candidates), y])
    return Folds(np.argsort(order) % N_FOLDS, "rows", False)


def _dealt(units: Array, y: Array, n_folds: int) -> Array:
    """Deal units in the order of their mean target, which no label or order of rows affects."""
    means = np.bincount(units, y) / np.bincount(units)
    return (np.argsort(np.argsort(means, kind="stable")) % n_folds)[units]


def _stretches(values: Array) -> Array:
    below = np.searchsorted(np.sort(values), values)
    stretches = below * N_FOLDS // len(values)
    return stretches if stretches.any() else 1 * (below > 0)


def assign_folds(strata: Array, groups: Array | None, n_folds: int, seed: int) -> Array:
    """Deal rows, or whole groups, into folds that each get a share of every stratum."""
    units = np.arange(len(strata)) if groups is None else groups
    unit_strata = np.zeros(units.max() + 1, dtype=int)
    unit_strata[units] = strata
    if len(unit_strata) < 2:
        raise ValueError("groups has only one value, so no group can be held out. Leave it out.")
    order = np.lexsort((np.random.default_rng(seed).random(len(unit_strata)), unit_strata))
    return (np.argsort(order) % n_folds)[units]


def cross_fit(predict: Callable[[Array, Array], Array], folds: Array) -> Array:
    """Collect `predict(train, test)` over the folds, in the order of the rows."""
    parts = [predict(folds != fold, folds == fold) for fold in np.unique(folds)]
    return np.concatenate(parts)[np.argsort(np.argsort(folds, kind="stable"))]


def subsample(sample: Sample, n_rows: int) -> Sample | None:
    """Return about so many rows, or None if they would say too little. Nothing in it is random."""
    share = n_rows / sample.n_rows
    if sample.series is not None and sample.time is not None:
        rows = _in_stretches(sample.time.values, share)
    elif sample.groups is not None and sample.has_dependent_rows:
        if share * sample.n_groups < _FEWEST_GROUPS:
            return None
        rows = np.flatnonzero(np.isin(sample.groups, _chosen(sample.n_groups, share)))
    else:
        rows = _chosen(sample.n_rows, share)
    part = sample.take(rows)
    return part if _n_events(part) >= _FEWEST_EVENTS and part.target_varies else None


def _chosen(n_units: int, share: float) -> Array:
    return np.sort(np.random.default_rng(0).choice(n_units, round(share * n_units), replace=False))


def _in_stretches(time: Array, share: float) -> Array:
    """Take the middle of each of some equal parts of the time."""
    ordered = np.sort(time)
    middles = (np.arange(_N_STRETCHES)[:, None] + 0.5 + share * np.array([-0.5, 0.5])).ravel()
    edges = ordered[(middles / _N_STRETCHES * len(time)).astype(int)]
    return np.flatnonzero(np.searchsorted(edges, time, side="right") % 2)


def _n_events(sample: Sample) -> int:
    """Count the events, or the rows outside the commonest value."""
    if sample.durations is not None:
        return int(sample.targets[0].values.sum())
    commonest = max(np.unique(t.values, return_counts=True)[1].max() for t in sample.targets)
    return int(sample.n_rows - commonest)

"""Columns that identify an environment, and so can stand in for whatever differs there.

A set with such columns passes whatever the causes are, so its pass is no evidence. The exception is
a column that also predicts the target within environments, as a dose that each experiment draws
from its own range does.
"""

from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from skicp import sets
from skicp._data.sample import MIN_ROWS, Array, Column, Columns, Sample, centered_ranks
from skicp._search.forward_selection import ForwardSelection
from skicp._search.space import Choice
from skicp.regression._residuals import as_responses

IDENTIFIES = "Its columns identify an environment."

# Ranges show on few rows, if each environment has some. A weak effect within them needs more.
_ROWS_FOR_RANGES, _ROWS_PER_ENVIRONMENT, _ROWS_FOR_EFFECTS = 2000, 10, 20_000
# Of more environments, the largest speak for all. Each costs a pass over the rows.
_MOST_ENVIRONMENTS = 200
# An environment's range leaves out this share at each end, so that a copy with errors counts too.
_TAIL = 0.05
# A range helps if it holds at most this share of the other environments' rows. A yes/no column,
# which halves them, does. The range of a few rows is narrow by chance, up to this p-value.
_MOST_COVERED, _BY_CHANCE = 0.6, 1e-4
# An environment is identified if its ranges hold at most so many other rows for each of its own.
# Two normal distributions must lie three standard deviations apart for that.
_MOST_INTRUDERS = 0.1
# Within so few neighbours along a continuous environment, a drift of the target does not show.
_ROWS_PER_STRETCH = 20
# Each further predictor costs time, and by then the others have taken their share.
_MOST_PREDICTORS = 20


class Identifiers:
    """Finds the columns by which a set identifies one of a sample's environments."""

    def __init__(self, sample: Sample, is_wanted: bool = True) -> None:
        self._of_columns = [_Ranges(sample, k) for k in range(is_wanted * len(sample.environments))]

    def among(self, columns: Columns, without: Choice = ()) -> Columns:
        """Return those columns of a set; none, if it identifies only environments left out."""
        return sets.union(ranges.identifiers(columns, without) for ranges in self._of_columns)


class _Ranges:
    """Which rows lie within each environment's range of each candidate.

    A continuous environment is cut into fifths. Masks have the shape (n_environments, n_rows).
    """

    def __init__(self, sample: Sample, which: int) -> None:
        self.sample, self.which = sample, which
        n_levels = len(sample.environments[which].levels or ())
        self.rows = sample.even_rows(max(_ROWS_FOR_RANGES, _ROWS_PER_ENVIRONMENT * n_levels))
        environment = sample.environments[which].take(self.rows)
        strata = environment.strata()
        sizes = np.bincount(strata)
        largest = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)][:_MOST_ENVIRONMENTS]
        self.is_own = strata == largest[:, None]
        self.levels = [environment.levels and environment.levels[k] for k in largest]
        self._inside: dict[int, Array] = {}
        self._seen: set[int] = set()
        self._identified: dict[Columns, list[int]] = {(): []}

    def identifiers(self, columns: Columns, without: Choice) -> Columns:
        if not self.identified(narrow := self.narrow(columns)):
            return ()
        idle = tuple(k for k in narrow if k not in self.predictors)
        found = [level for level in self.identified(idle) if self.levels[level] not in without]
        return tuple(k for k in idle if not self._inside[k][found].all())

    def identified(self, columns: Columns) -> list[int]:
        """Return the environments whose ranges, taken together, hold hardly any other's rows."""
        if columns not in self._identified:
            inside = reduce(np.logical_and, (self._inside[k] for k in columns))
            own, others = (np.sum(inside & rows, axis=1) for rows in (self.is_own, ~self.is_own))
            sizes = self.is_own.sum(axis=1)
            # An environment with most of the rows would otherwise have few intruders anyway.
            weights = np.minimum((len(self.rows) - sizes) / sizes, 1)
            is_identified = others < _MOST_INTRUDERS * weights * own
            self._identified[columns] = np.flatnonzero(is_identified).tolist()
        return self._identified[columns]

    def narrow(self, columns: Columns) -> Columns:
        """Keep the columns with a narrow range. Any other range is taken to hold all rows."""
        for column in set(columns) - self._seen:
            candidate = self.sample.candidates[column].take(self.rows)
            present = ~np.isnan(candidate.values)
            own, others = self.is_own & present, ~self.is_own & present
            inside = np.array([_in_range(candidate, rows) for rows in own])
            sizes = own.sum(axis=1)
            covered = (np.sum(inside & others, axis=1) + 1) / (others.sum(axis=1) + 1)
            is_narrow = (covered <= _MOST_COVERED) & (covered ** (sizes - 1.0) < _BY_CHANCE)
            is_narrow &= np.sum(inside & own, axis=1) >= (1 - 4 * _TAIL) * sizes
            if is_narrow.any():
                self._inside[column] = inside | ~is_narrow[:, None]
            self._seen.add(column)
        return tuple(column for column in columns if column in self._inside)

    @cached_property
    def predictors(self) -> Columns:
        """The columns that predict the target within environments.

        Those that identify none on their own are selected first. Else a cause plus a step between
        environments could be taken for that cause.
        """
        sample = _within_environments(self.sample.evenly_spaced(_ROWS_FOR_EFFECTS), self.which)
        if not sample.targets or sample.n_rows < MIN_ROWS:
            return ()
        varying = sample.varying(range(len(sample.candidates)))
        alone = tuple(k for k in self.narrow(varying) if self.identified((k,)))
        others = tuple(k for k in varying if k not in alone)
        first = ForwardSelection(sample, others, ()).significant(_MOST_PREDICTORS)
        return first + ForwardSelection(sample, alone, first).significant(_MOST_PREDICTORS)


def _in_range(column: Column, rows: Array) -> Array:
    """Mark all rows whose value is a usual one among some `rows`."""
    own = column.values[rows]
    if column.levels is not None:
        # A level that only one row has says nothing about any other row.
        levels, counts = np.unique(own, return_counts=True)
        ordered = np.sort(counts)
        least = ordered[np.cumsum(ordered) > 2 * _TAIL * len(own)].min(initial=len(own))
        return np.isin(column.values, levels[counts >= max(least, 2)])
    if not len(own):
        return np.zeros(len(rows), dtype=bool)
    own, tail = np.sort(own), int(_TAIL * len(own))
    return (column.values >= own[tail]) & (column.values <= own[-1 - tail])


def _within_environments(sample: Sample, which: int) -> Sample:
    """Centre all numbers within each environment, and within each group or stretch of a series."""
    environment, strata = sample.environments[which], sample.environments[which].values
    if environment.levels is None:
        strata = np.floor(centered_ranks(strata) * sample.n_rows / (2 * _ROWS_PER_STRETCH))
    strata = np.unique(strata, return_inverse=True)[1]
    if sample.clusters is not None:
        strata = np.unique(strata * sample.n_rows + sample.clusters, return_inverse=True)[1]

    def centered(values: Array) -> Array:
        counts = np.maximum(np.bincount(strata, ~np.isnan(values)), 1)
        left = values - (np.bincount(strata, np.nan_to_num(values)) / counts)[strata]
        # What rounding leaves of a constant would still tell the environments apart.
        return np.where(np.abs(left) <= 1e-12 * np.abs(values), 0.0, left)

    responses = [centered(row) for row in as_responses(sample.targets, sample.durations)]
    # Each mean has used up one row, so one goes. Which, must not depend on the order of the rows.
    order = np.lexsort([responses[0], strata])
    kept = order[1:][np.diff(strata[order]) == 0]
    candidates = tuple(
        (c if c.levels is not None else replace(c, values=centered(c.values))).take(kept)
        for c in sample.candidates
    )
    targets = tuple(Column(k, row[kept]) for k, row in enumerate(responses) if row[kept].any())
    return Sample(candidates, targets, ())

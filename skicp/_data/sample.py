"""The validated data that every test, regressor and band works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Label = str | int
Columns = tuple[int, ...]


@dataclass(frozen=True)
class Column:
    """One variable: numbers, or codes into `levels`. NaN marks a missing value."""

    label: Label
    values: Array
    levels: tuple[Any, ...] | None = None

    def take(self, rows: Array) -> "Column":
        return replace(self, values=self.values[rows])

    def decoded(self) -> Array:
        """Return the values as the user wrote them."""
        if self.levels is None:
            return self.values
        codes = np.nan_to_num(self.values, nan=len(self.levels)).astype(np.intp)
        if codes.max() == len(self.levels):
            return np.array([*self.levels, None], dtype=object)[codes]
        return np.array(self.levels)[codes]

    def encoded(self) -> Array:
        """Return a numeric matrix: the column itself, or one indicator a level."""
        if self.levels is None:
            return self.values[:, None]
        indicators = (self.values[:, None] == np.arange(len(self.levels))).astype(float)
        indicators[np.isnan(self.values)] = np.nan
        return indicators


@dataclass(frozen=True)
class Sample:
    """Candidates, targets and environments, row by row.

    A discrete environment has `levels`, and integer codes in order of first appearance, so
    that no random draw depends on how it is labelled. `groups` is coded likewise.
    """

    candidates: tuple[Column, ...]
    targets: tuple[Column, ...]
    environments: tuple[Column, ...]
    groups: Array | None = None
    time: Array | None = None
    frame_library: str | None = None

    @property
    def n_rows(self) -> int:
        return len(self.targets[0].values)

    @property
    def labels(self) -> tuple[Label, ...]:
        return tuple(column.label for column in self.candidates)

    @property
    def y(self) -> Array:
        """The targets, one a column."""
        return np.column_stack([target.values for target in self.targets])

    @property
    def environment_type(self) -> str | tuple[str, ...]:
        kinds = tuple("continuous" if e.levels is None else "discrete" for e in self.environments)
        return kinds[0] if len(kinds) == 1 else kinds

    @property
    def has_dependent_rows(self) -> bool:
        return self.groups is not None and self.groups.max() + 1 < self.n_rows

    @property
    def clusters(self) -> Array | None:
        """The groups, if rows share them and one can be held out."""
        several = self.groups is not None and self.groups.max() > 0
        return self.groups if several and self.has_dependent_rows else None

    def select(self, columns: Sequence[int]) -> list[Column]:
        return [self.candidates[position] for position in columns]

    def varying(self, columns: Sequence[int]) -> Columns:
        """Drop constant columns, on which conditioning changes nothing."""
        return tuple(k for k in columns if not is_constant(self.candidates[k].values))

    def matrix(self, columns: Sequence[int]) -> Array:
        """Return the varying columns of a set as a numeric matrix."""
        return encode(self.select(self.varying(columns)), self.n_rows)

    @property
    def strata(self) -> Array:
        """The first environment column, cut into five if it is continuous."""
        first = self.environments[0]
        if first.levels is not None:
            return first.values
        return np.searchsorted(np.quantile(first.values, [0.2, 0.4, 0.6, 0.8]), first.values)

    def separates_environments(self, column: int) -> bool:
        """Tell whether a candidate's levels, or its ranges, each lie in one environment."""
        candidate = self.candidates[column]
        order = np.argsort(candidate.values)
        is_new_value = np.diff(candidate.values[order]) != 0
        for environment in self.environments:
            if environment.levels is not None:
                switches = np.diff(environment.values[order]) != 0
                has_repeats = 2 * is_new_value.sum() < self.n_rows
                is_coarse = has_repeats or switches.sum() < len(environment.levels)
                if is_coarse and is_new_value[switches].all():
                    return True
        return False

    def take(self, rows: Array) -> "Sample":
        """Keep some rows, and drop the environments and groups that are then empty."""
        environments = []
        for column in self.environments:
            column = column.take(rows)
            if column.levels is not None:
                codes, used = codes_by_appearance(column.values)
                column = Column(column.label, codes, tuple(column.levels[k] for k in used))
            environments.append(column)
        return replace(
            self,
            candidates=tuple(column.take(rows) for column in self.candidates),
            targets=tuple(column.take(rows) for column in self.targets),
            environments=tuple(environments),
            groups=None if self.groups is None else codes_by_appearance(self.groups[rows])[0],
            time=None if self.time is None else self.time[rows],
        )


def codes_by_appearance(values: Array) -> tuple[Array, Array]:
    """Return integer codes and the distinct values, both in order of first appearance."""
    distinct, first, codes = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[codes], distinct[order]


def is_constant(values: Array) -> bool:
    """Tell whether all values are equal; a missing value counts as a value of its own."""
    missing = np.isnan(values)
    return bool(missing.all() or (not missing.any() and values.min() == values.max()))


def encode(columns: Sequence[Column], n_rows: int) -> Array:
    """Return the columns as one numeric matrix, with indicators for categories."""
    return np.hstack([np.empty((n_rows, 0)), *(column.encoded() for column in columns)])


def standardize(matrix: Array) -> Array:
    """Give each column mean 0 and variance 1; a constant column becomes 0."""
    centered = matrix - np.nanmean(matrix, axis=0)
    spread = np.nanstd(centered, axis=0)
    return centered / np.where(spread > 0, spread, 1.0)

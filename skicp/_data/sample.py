"""The validated data that every test, regressor and band works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]
Label = str | int
Columns = tuple[int, ...]
Kind = Literal["number", "boolean", "date", "duration", "text", "category", "long integer"]
TargetKind = Literal["number", "classes", "survival"]

MIN_ROWS = 10
# From here on, whole groups are enough independent units, and the order in time is not needed.
MANY_GROUPS = 20
# Fewer times than this cannot show how a series depends on its past.
FEWEST_STEPS = 20
# A number of up to this many values is compared value by value, which a cubic would also do.
_MOST_DISCRETE_VALUES = 4


@dataclass(frozen=True)
class Column:
    """One variable: numbers, or codes into `levels`. NaN marks a missing value.

    Dates and durations are in seconds. `ordered` says that the levels are grades, lowest first.
    `zone` is the time zone in which dates were given.
    """

    label: Label
    values: Array
    levels: tuple[Any, ...] | None = None
    kind: Kind = "number"
    ordered: bool = False
    zone: tzinfo | None = None

    @property
    def is_empty(self) -> bool:
        return bool(np.isnan(self.values[:1]).all() and np.isnan(self.values).all())

    def take(self, rows: Array | slice) -> "Column":
        return replace(self, values=self.values[rows])

    def strata(self) -> Array:
        """Return the levels' codes, or a number's fifths."""
        if self.levels is not None:
            return self.values
        return np.searchsorted(np.quantile(self.values, [0.2, 0.4, 0.6, 0.8]), self.values)

    def decoded(self) -> Array:
        """Return the values as the user wrote them."""
        if self.kind in ("date", "duration") and self.levels is None:
            elapsed = np.round(self.values * 1e6) * np.timedelta64(1, "us")
            return elapsed + np.datetime64(0, "us") if self.kind == "date" else elapsed
        if self.levels is None:
            is_boolean = self.kind == "boolean" and not np.isnan(self.values).any()
            return self.values.astype(bool) if is_boolean else self.values
        codes = np.nan_to_num(self.values, nan=len(self.levels)).astype(np.intp)
        if codes.max() == len(self.levels):
            return np.array([*self.levels, None], dtype=object)[codes]
        return np.array(self.levels)[codes]

    def on_the_clock(self) -> "Column":
        """Return dates as the user's own clock showed them, for display."""
        if self.zone is None or self.levels is not None:
            return self
        offsets = [datetime.fromtimestamp(value, self.zone).utcoffset() for value in self.values]
        seconds = [offset.total_seconds() if offset else 0.0 for offset in offsets]
        return replace(self, values=self.values + seconds, zone=None)

    def in_words(self, values: Array) -> list[str]:
        """Write some values of this column, with two digits or more of the gap between them."""
        written = replace(self, values=values).on_the_clock().decoded()
        if self.levels is not None or self.kind == "boolean":
            return [str(value) for value in written]
        if self.kind == "date":
            return [str(day).removesuffix(".000000").removesuffix("T00:00:00") for day in written]
        if self.kind == "duration":
            return [str(value.item()).removesuffix(", 0:00:00") for value in written]
        largest, gap = np.abs(values).max(), np.ptp(values)
        digits = int(np.clip(np.ceil(np.log10(largest / gap)) + 2, 4, 17)) if gap else 4
        if 1e4 <= largest < 1e15:
            decimals = max(digits - len(f"{largest:.0f}"), 0) * bool(np.any(values % 1))
            return [f"{value:,.{decimals}f}" for value in values]
        return [f"{value:.{digits}g}" for value in values]

    def encoded(self, drop_first: bool = False) -> Array:
        """Return a matrix of shape (n_rows, n_features): the column, or one indicator per level.

        With `drop_first`, the first level is the one that the others are measured from.
        """
        if self.levels is None:
            return self.values[:, None]
        matrix = np.ascontiguousarray(
            indicators(self.values, len(self.levels))[int(drop_first) :].T
        )
        matrix[np.isnan(self.values)] = np.nan
        return matrix

    def commonest_levels(self) -> Array:
        """Return a category's codes, from that of the most rows to that of the fewest."""
        codes = self.values[~np.isnan(self.values)].astype(np.intp)
        return np.argsort(-np.bincount(codes, minlength=len(self.levels or ())), kind="stable")

    def n_features(self, drop_first: bool = False) -> int:
        """Count the columns of `encoded`."""
        return 1 if self.levels is None else len(self.levels) - drop_first


@dataclass(frozen=True)
class Series:
    """One series per group, laid end to end. A step is one time of one group.

    `steps` has each row's step, and `lengths` each series' number of steps.
    """

    steps: Array
    lengths: Array

    @classmethod
    def of(cls, time: Array, groups: Array | None) -> "Series":
        times, ranks = np.unique(time, return_inverse=True)
        if groups is None:
            return cls(ranks, np.array([len(times)]))
        keys, steps = np.unique(groups * len(times) + ranks, return_inverse=True)
        return cls(steps, np.bincount(keys // len(times)))

    @property
    def n_steps(self) -> int:
        return int(self.lengths.sum())

    def split(self, rows: Array) -> list[Array]:
        """Sum each of `rows` within steps, and return one array per series."""
        summed = np.array([np.bincount(self.steps, row, self.n_steps) for row in rows])
        return np.split(summed, np.cumsum(self.lengths)[:-1], axis=1)

    def shares(self, count: int) -> Array:
        """Share out about `count` things by length; each series gets at least one."""
        return np.clip(np.round(count * self.lengths / self.n_steps), 1, self.lengths).astype(int)

    def blocks(self, count: int) -> Array:
        """Cut the series into about `count` stretches, and return each row's."""
        shares = self.shares(count)
        pieces = zip(self.lengths, shares, np.cumsum(shares) - shares, strict=True)
        of_step = [first + np.arange(length) * share // length for length, share, first in pieces]
        return np.concatenate(of_step)[self.steps]


@dataclass(frozen=True)
class Sample:
    """Candidates, targets and environments, row by row.

    A discrete environment has `levels`, and integer codes in order of first appearance, so
    that no random draw depends on how it is labelled. `groups` is coded likewise. A survival
    target is its event indicator, and `durations` has its times. With `over_time`, time itself
    is the environment. With `drops_missing`, a set uses only the rows that are complete for it.
    """

    candidates: tuple[Column, ...]
    targets: tuple[Column, ...]
    environments: tuple[Column, ...]
    groups: Array | None = None
    time: Column | None = None
    frame_library: str | None = None
    durations: Array | None = None
    over_time: bool = False
    drops_missing: bool = False
    # Groups were routed here, but only name the environments.
    ignores_groups: bool = False
    # The times of a survival target were given as durations.
    in_seconds: bool = False
    # Known non-descendants, coded as environments. Each serves as one for the sets that lack it.
    known: tuple[Column, ...] = ()
    # The labels of the candidates that are in every set.
    controls: tuple[Label, ...] = ()
    # Only the set of all candidates will be tested, so a test need not prepare for any other.
    is_one_set: bool = False

    @property
    def n_rows(self) -> int:
        return len(self.targets[0].values)

    @property
    def labels(self) -> tuple[Label, ...]:
        return tuple(column.label for column in self.candidates)

    @property
    def y(self) -> Array:
        """The targets, one per column."""
        return np.column_stack([target.values for target in self.targets])

    @property
    def environment_type(self) -> str | tuple[str, ...]:
        kinds = tuple("continuous" if e.levels is None else "discrete" for e in self.environments)
        return kinds[0] if len(kinds) == 1 else kinds

    @property
    def has_dependent_rows(self) -> bool:
        return 0 < self.n_groups < self.n_rows

    @property
    def n_groups(self) -> int:
        return 0 if self.groups is None else int(self.groups.max()) + 1

    @cached_property
    def series(self) -> Series | None:
        """The rows in order of time, if it is that order by which they are dependent."""
        if self.time is None or self.n_groups >= MANY_GROUPS:
            return None
        series = Series.of(self.time.values, self.groups)
        # With an environment per time, what rows of one time share is the change itself.
        is_cross_section = any(
            len(e.levels or ()) == series.n_steps
            and len(np.unique(series.steps * series.n_steps + e.values)) == series.n_steps
            for e in self.environments
        )
        return None if series.n_steps < FEWEST_STEPS or is_cross_section else series

    @property
    def fold_groups(self) -> Array | None:
        """What a fold keeps whole: groups, or stretches of a series."""
        return self.groups if self.series is None else self.series.blocks(2 * MANY_GROUPS)

    @property
    def clusters(self) -> Array | None:
        """The fold groups, if rows share them and one can be held out."""
        groups = self.fold_groups
        return groups if groups is not None and 0 < groups.max() < self.n_rows - 1 else None

    def target_kind(self, which: int = 0) -> TargetKind:
        """Two values are two classes, also if they are numbers."""
        if self.durations is not None:
            return "survival"
        target = self.targets[which]
        extremes = (target.values == target.values.min()) | (target.values == target.values.max())
        return "classes" if target.levels is not None or extremes.all() else "number"

    @property
    def target_varies(self) -> bool:
        if self.durations is not None:
            return bool(self.targets[0].values.any()) and not is_constant(self.durations)
        return not any(is_constant(target.values) for target in self.targets)

    @property
    def has_numeric_targets(self) -> bool:
        """Whether the targets can be read as numbers, as two classes can."""
        return self.durations is None and all(len(t.levels or ()) <= 2 for t in self.targets)

    def follows_up_to(self, horizon: float) -> bool:
        """Tell whether a time lies between the first event and the end of follow-up."""
        assert self.durations is not None
        first = self.durations[self.targets[0].values > 0].min(initial=np.inf)
        return bool(first <= horizon <= self.durations.max())

    def usable_rows(self, columns: Sequence[int], without: Sequence[Any] = ()) -> Array:
        """Mark the rows that a set uses when some of the environments are left out."""
        rows = np.ones(self.n_rows, dtype=bool)
        for level in without:
            rows &= self.environments[0].values != (self.environments[0].levels or ()).index(level)
        for column in self.select(columns) if self.drops_missing else ():
            rows &= ~np.isnan(column.values)
        return rows

    def complete_columns(self, columns: Sequence[int]) -> Columns:
        """Keep the columns that cost a set no row."""
        return tuple(k for k in columns if self.usable_rows([k]).all())

    def knowing(self, columns: Sequence[int]) -> "Sample":
        """Return the sample in which some candidates are known not to be effects of the target."""
        return replace(self, known=tuple(map(_as_environment, self.select(self.varying(columns)))))

    def only(self, columns: Sequence[int]) -> "Sample":
        """Keep some of the candidates, which are numbered anew."""
        return replace(self, candidates=tuple(self.select(columns)))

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
        if not self.environments:
            return np.zeros(self.n_rows, dtype=np.intp)
        return self.environments[0].strata()

    def separates_environments(self, column: int) -> bool:
        """Tell whether a candidate's levels, or its ranges, each lie in one environment."""
        candidate = self.candidates[column]
        order = np.argsort(candidate.values)[: np.count_nonzero(~np.isnan(candidate.values))]
        is_new_value = np.diff(candidate.values[order]) != 0
        for environment in self.environments:
            if environment.levels is not None:
                switches = np.diff(environment.values[order]) != 0
                has_repeats = 2 * is_new_value.sum() < self.n_rows
                is_coarse = has_repeats or switches.sum() < len(environment.levels)
                if is_coarse and is_new_value[switches].all():
                    return True
        return False

    def marks_an_environment(self, column: int) -> bool:
        """Tell whether a candidate is constant in an environment, at a value rare elsewhere."""
        values = self.candidates[column].values
        for codes in (e.values for e in self.environments if e.levels is not None):
            _, first, sizes = np.unique(codes, return_index=True, return_counts=True)
            n_equal = np.bincount(codes, values == values[first][codes])
            for code in np.flatnonzero((n_equal == sizes) & (sizes >= MIN_ROWS)):
                if np.mean(values[codes != code] == values[first[code]]) < 0.05:
                    return True
        return False

    def evenly_spaced(self, count: int) -> "Sample":
        """Keep up to `count` rows, evenly spaced in the target, whatever the order of the rows."""
        return self if self.n_rows <= count else self.take(self.even_rows(count))

    def even_rows(self, count: int) -> Array:
        """Return the positions of the rows that `evenly_spaced` keeps."""
        if self.n_rows <= count:
            return np.arange(self.n_rows)
        keys = [*(column.values for column in self.candidates[:1]), self.targets[0].values]
        order = np.lexsort(keys if self.durations is None else [self.durations, *keys])
        return np.sort(order[np.linspace(0, len(order) - 1, count).astype(int)])

    def take(self, rows: Array) -> "Sample":
        """Keep some rows, and drop the environments and groups that are then empty."""
        if rows.dtype == bool and rows.all():
            return self
        return replace(
            self,
            candidates=tuple(column.take(rows) for column in self.candidates),
            targets=tuple(column.take(rows) for column in self.targets),
            environments=tuple(_on_rows(column, rows) for column in self.environments),
            known=tuple(
                _on_rows(column, rows)
                for column in self.known
                if not is_constant(column.values[rows])
            ),
            groups=None if self.groups is None else codes_by_appearance(self.groups[rows])[0],
            time=None if self.time is None else self.time.take(rows),
            durations=None if self.durations is None else self.durations[rows],
        )


def _on_rows(environment: Column, rows: Array) -> Column:
    column = environment.take(rows)
    if column.levels is None:
        return column
    codes, used = codes_by_appearance(column.values)
    return replace(column, values=codes, levels=tuple(column.levels[k] for k in used))


def _as_environment(candidate: Column) -> Column:
    """Any function of a non-descendant is one too, so missing values need cost no row."""
    values, is_missing = candidate.values, np.isnan(candidate.values)
    if candidate.levels is None and len(np.unique(values[~is_missing])) > _MOST_DISCRETE_VALUES:
        return replace(candidate, values=np.where(is_missing, np.nanmedian(values), values))
    codes, distinct = codes_by_appearance(np.where(is_missing, np.inf, values))
    written = replace(candidate, values=distinct[np.isfinite(distinct)]).decoded().tolist()
    levels = [written.pop(0) if np.isfinite(value) else "(missing)" for value in distinct]
    return Column(candidate.label, codes, tuple(levels))


def codes_by_appearance(values: Array) -> tuple[Array, Array]:
    """Return integer codes and the distinct values, both in order of first appearance."""
    distinct, first, codes = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[codes], distinct[order]


def is_constant(values: Array) -> bool:
    """Tell whether all values are equal; a missing value counts as a value of its own."""
    # Most columns show it at once, which saves three passes.
    if values.size and abs(float(values.flat[0]) - float(values.flat[-1])) > 0:
        return False
    missing = np.isnan(values)
    return bool(missing.all() or (not missing.any() and values.min() == values.max()))


def indicators(codes: Array, levels: int | Array) -> Array:
    """Return the one coding of a category, of shape (n_levels, n_rows): 1 where a row has a level.

    `levels` are the codes that get a row, or their number if all do. A missing code has only 0s.
    """
    levels = levels if isinstance(levels, np.ndarray) else np.arange(levels)
    return (codes == levels[:, None]).astype(float)


def encode(columns: Sequence[Column], n_rows: int, drop_first: bool = False) -> Array:
    """Return the columns as one numeric matrix, with indicators for categories."""
    return np.hstack([np.empty((n_rows, 0)), *(column.encoded(drop_first) for column in columns)])


def feature_owners(columns: Sequence[Column], drop_first: bool = False) -> Array:
    """Return, for each column of `encode`, the position of the variable that it comes from."""
    widths = np.array([column.n_features(drop_first) for column in columns], dtype=np.intp)
    return np.repeat(np.arange(len(columns)), widths)


def linear_features(columns: Sequence[Column], n_rows: int, drop_first: bool = False) -> Array:
    """Return what a linear stand-in regresses on: `encode`, standardised, with gaps at the mean."""
    return np.nan_to_num(standardize(encode(columns, n_rows, drop_first)))


def standardize(matrix: Array) -> Array:
    """Give each column mean 0 and variance 1; a constant column becomes 0."""
    # Skipping missing values takes several times as long, so it is done only if there are any.
    mean = np.nanmean if np.isnan(matrix).any() else np.mean
    centered = matrix - mean(matrix, axis=0)
    spread = np.sqrt(mean(centered**2, axis=0))
    return centered / np.where(spread > 0, spread, 1.0)


class UntestableError(ValueError):
    """The rows at hand could never reject a set. Where other rows can, the search goes on."""


def centered_ranks(values: Array) -> Array:
    """Map values to (-1, 1) by rank. Ties share their mean rank, and missing values go to 0."""
    present = ~np.isnan(values)
    _, positions, counts = np.unique(values[present], return_inverse=True, return_counts=True)
    ranks = np.zeros(len(values))
    ranks[present] = ((2 * np.cumsum(counts) - counts) / max(len(positions), 1) - 1)[positions]
    return ranks


def group_summation(groups: Array) -> sparse.csr_array:
    """Return the matrix, of shape (n_groups, n_rows), that sums rows within groups."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))

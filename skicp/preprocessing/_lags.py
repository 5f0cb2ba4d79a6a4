"""Earlier values as new columns, on the calendar that the times follow."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from skicp._base.warning import warn
from skicp._data.building import with_columns
from skicp._data.frames import RawColumn, check_indexes_agree, date_index, read_table, read_vector
from skicp._data.labels import as_labels, positions_of
from skicp._data.reading import check_lengths
from skicp._data.sample import Array, Column
from skicp._data.schema import require_columns
from skicp._data.variables import as_column, as_groups, as_time

_MOST_LAGS = 10_000
# A short piece of a series may be given the lags that the whole one had.
_ALWAYS_ALLOWED = 1000
_DAY, _WEEK = 86400.0, 7 * 86400.0
# Weeks counted from 1970 start on a Thursday, so this is the midnight before their Sunday.
_MIDDLE_OF_WEEKEND = 3 * _DAY
# A day that is absent from so many weeks is closed, and not just missing.
_WEEKS_TO_BE_SURE = 3
# If this share of the usual steps are equal, the others are accidents. Months reach only 7/12.
_REGULAR_SHARE = 0.7


def add_lags(
    X: Any, lags: Any, *, y: Any = None, time: Any = None, groups: Any = None, columns: Any = None
) -> Any:
    """Add the earlier values of each column, and of the target, as new columns.

    Lag *k* is the row of the same group that lies *k* steps earlier, give or take half a step.
    Where there is none, its value is missing, so fit with ``missing="drop"``. A step is the
    commonest distance between a group's times. Days of the week that never have a row, such as
    weekends, do not count.

    Parameters
    ----------
    X : array-like or data frame of shape (n_samples, n_features)
        The candidates.
    lags : int or list of int
        The lags to add; a number *k* means 1 to *k*. There may be 10,000, and past lag 1,000
        none may be longer than the series.
    y : array-like of shape (n_samples,), optional
        The target, whose lags are named after it, or ``y_lag1`` and so on.
    time : array-like of shape (n_samples,) or str, optional
        The time of each row, or the name of its column, which gets no lags. Whole numbers such
        as 20241, 202401 and 20240131 are read as quarters, months and days. By default a
        group's rows follow each other without gaps, in the order of a pandas index of dates, or
        else as they stand.
    groups : array-like of shape (n_samples,) or str, optional
        The series of each row, or the name of its column, which gets no lags.
    columns : label or list of labels, optional
        The columns of `X` that get lags; by default all others. Leave out the environment.

    Returns
    -------
    table of the same kind as X
        Its rows, in the same order. The columns of `X` come first, then those of the first
        lag, such as ``price_lag1``, and so on.

    Warns
    -----
    UserWarning
        If a lag is missing in most rows.

    Examples
    --------
    >>> add_lags({"price": [1.0, 2.0, 3.0, 4.0]}, 1, time=[1, 2, 4, 5])["price_lag1"]
    array([nan,  1., nan,  3.])
    """
    wanted = _read_lags(lags)
    table = read_table(X, "X")
    require_columns(table, X)
    given = {"y": y, "time": time, "groups": groups}
    check_indexes_agree({"X": X, **given})
    labels, n_rows = [raw.label for raw in table], len(table[0].values)
    read = {
        name: table[positions_of([value], labels, name)[0]]
        if isinstance(value, str)
        else read_vector(value, _name_of(value, name), name)
        for name, value in given.items()
        if value is not None
    }
    check_lengths(n_rows, {name: [raw] for name, raw in read.items()}, of="X")
    reserved = {value for value in given.values() if isinstance(value, str)}
    sources = [raw for raw in table if raw.label not in reserved]
    if columns is not None:
        sources = [
            table[k] for k in sorted(set(positions_of(as_labels(columns), labels, "columns")))
        ]
    if "y" in read and not any(raw is read["y"] for raw in sources):
        sources.append(read["y"])
    if not sources:
        raise ValueError("No column is left to lag. Name some in columns, or pass y.")

    series = as_groups(read["groups"]) if "groups" in read else np.zeros(n_rows, dtype=int)
    if "time" in read:
        steps = in_steps(as_time(read["time"]), series)
    else:
        steps = _positions(date_index({"X": X, **given}), table, series)
    earlier = _earlier_rows(steps, series, wanted)
    added = [_shifted(raw, rows, lag) for lag, rows in earlier.items() for raw in sources]
    counts = Counter([*labels, *(column.label for column in added)])
    if repeated := [label for label, n_uses in counts.items() if n_uses > 1]:
        raise ValueError(f"The column {repeated[0]!r} would stand twice. Rename X's column, or y.")
    _warn_if_mostly_empty(earlier)
    return with_columns(X, added)


def _read_lags(lags: Any) -> list[int]:
    wanted: Any = range(1, int(lags) + 1) if isinstance(lags, Integral) else lags
    wanted = wanted if isinstance(wanted, range) else as_labels(wanted)
    if len(wanted[: _MOST_LAGS + 1]) > _MOST_LAGS:
        raise ValueError(
            f"The limit is {_MOST_LAGS:,} lags, and a number k means all from 1 to k. List those "
            "that you need, as in lags=[1, 24, 168]."
        )
    if not wanted or not all(isinstance(lag, Integral) and int(lag) > 0 for lag in wanted):
        raise ValueError(f"lags must be a positive whole number, or a list of them; got {lags!r}.")
    return sorted(set(map(int, wanted)))


def _name_of(values: Any, default: str) -> str:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else default


def _shifted(raw: RawColumn, rows: Array, lag: int) -> Column:
    column, name = as_column(raw.as_numbers()), raw.label if raw.name is None else raw.name
    return replace(column, label=f"{name}_lag{lag}", values=np.append(column.values, np.nan)[rows])


def _positions(index: RawColumn | None, table: Sequence[RawColumn], series: Array) -> Array:
    """Number the rows of each series: by the index of dates if it can tell, else as they stand."""
    order, doubt = np.argsort(series, kind="stable"), ""
    follows = np.diff(series[order]) == 0
    if index is not None:
        by_date = np.lexsort((index.values, series))
        if np.all(np.diff(index.values[by_date])[follows] > 0):
            return 1.0 * np.argsort(by_date)
        doubt = "The index has dates that repeat or are missing"
    for raw in table:
        if (
            raw.kind == "date"
            and np.sum(np.diff(raw.values[order])[follows] < 0) > 0.9 * follows.sum()
        ):
            doubt = f"The dates in {raw.label!r} run backwards"
    if doubt:
        warn(
            f"{doubt}, and the rows were taken as they stand, so a lag may come from the future "
            "or from another series. Pass time, and groups if there are several series.",
            UserWarning,
        )
    return 1.0 * np.argsort(order)


def _earlier_rows(steps: Array, series: Array, lags: list[int]) -> dict[int, Array]:
    """For each lag, return the row that lies so many steps before each row, or -1."""
    span = steps.max(initial=0)
    if lags[-1] > max(span + 0.5, _ALWAYS_ALLOWED):
        raise ValueError(
            f"Lag {lags[-1]:,} is longer than the series, which spans {span:,.0f} steps, and past "
            f"{_ALWAYS_ALLOWED:,} that is the limit. Give lags in steps of time."
        )
    # Complex numbers sort by their real part first, so one search serves all series.
    keys = series + 1j * steps
    order, earlier = np.argsort(keys), {}
    for lag in lags:
        after = np.searchsorted(keys[order], keys - 1j * lag)
        neighbours = order[np.clip([after - 1, after], 0, len(keys) - 1)]
        # A row of another series is at a distance of 1 or more.
        distances = np.abs(keys[neighbours] - (keys - 1j * lag))
        nearest = np.where(distances[0] < distances[1], *neighbours)
        earlier[lag] = np.where(distances.min(axis=0) < 0.5, nearest, -1)
    return earlier


def _warn_if_mostly_empty(earlier: dict[int, Array]) -> None:
    if empty := [lag for lag, rows in earlier.items() if 2 * np.sum(rows < 0) > len(rows)]:
        others = f", and {len(empty) - 1} more are mostly missing" if empty[1:] else ""
        warn(
            f"Lag {empty[0]} is missing in {np.mean(earlier[empty[0]] < 0):.0%} of the rows"
            f"{others}. A set that "
            "holds it is tested on the few others, and can block every claim. Leave it out; or, "
            "if the rows follow each other on an uneven calendar, leave time out.",
            UserWarning,
        )


def is_lag(label: Any) -> bool:
    """Tell whether a label is that of a column which :func:`add_lags` made.

    The past is no effect of the present, so this function can be passed as ``non_descendants``.

    Parameters
    ----------
    label : str or int
        A column's label.

    Returns
    -------
    bool
        Whether it ends in ``_lag`` and a number.

    Examples
    --------
    >>> is_lag("price_lag2"), is_lag("price")
    (True, False)
    """
    return re.search(r"_lag\d+$", str(label)) is not None


def in_steps(time: Column, groups: Array) -> Array:
    """Return each row's time, in units of the usual distance between a group's times."""
    ticks, are_dates = _ticks(time)
    order = np.lexsort((ticks, groups))
    distances = np.diff(ticks[order])[np.diff(groups[order]) == 0]
    if not len(distances):
        return np.zeros(len(ticks))
    if n_shared := int(np.sum(distances == 0)):
        is_clock_change = are_dates and n_shared < len(distances) / 100
        raise ValueError(
            f"{n_shared + 1} or more rows share a time, so none of them is the previous one. "
            + (
                "If clocks were set back, give the times their zone, as with "
                "tz_localize(zone, ambiguous='infer'); otherwise combine those rows."
                if is_clock_change
                else "Pass groups to tell the series apart, or combine those rows."
            )
        )
    step = _usual_step(distances)
    if are_dates:
        ticks = _without_closed_days(ticks, step)
    return (ticks - ticks.min()) / step


def _ticks(time: Column) -> tuple[Array, bool]:
    """Return numbers that grow evenly with time, and whether they are the seconds of dates."""
    values = time.values
    if time.levels is not None:
        if not all(hasattr(level, "ordinal") for level in time.levels):
            return values, False
        periods, codes = time.levels, values.astype(int)
        if periods[0].freqstr == "D":
            return _DAY * np.array([period.ordinal for period in periods])[codes], True
        return np.array([float(period.ordinal) for period in periods])[codes], False
    if time.kind != "number" or np.any(values % 1):
        return values, time.kind == "date"
    # Whole numbers may be written dates: yyyyq, yyyymm or yyyymmdd.
    for base, per_year in ((10, 4), (100, 12)):
        years, parts = np.divmod(values, base)
        if _are_years(years) and np.all((parts >= 1) & (parts <= per_year)):
            return per_year * years + parts, False
    years, months, days = values // 10_000, values // 100 % 100, values % 100
    if _are_years(years) and np.all((months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)):
        firsts = (12 * (years - 1970) + months - 1).astype(int).astype("datetime64[M]")
        return _DAY * (firsts.astype("datetime64[D]").astype(int) + days - 1), True
    return values, False


def _are_years(values: Array) -> bool:
    return bool(values.min() >= 1500 and values.max() <= 2500)


def _usual_step(distances: Array) -> float:
    """Return the distance that most others are near; on a tie, the shortest."""
    ordered = np.sort(distances)
    n_near = np.searchsorted(ordered, 1.2 * ordered) - np.arange(len(ordered))
    start = int(np.argmax(n_near))
    typical = ordered[start + n_near[start] // 2]
    usual = ordered[np.abs(ordered / typical - 1) < 0.5]
    is_regular = np.isclose(usual, typical, rtol=1e-6, atol=0).mean() >= _REGULAR_SHARE
    return float(typical if is_regular else usual.mean())


def _without_closed_days(seconds: Array, step: float) -> Array:
    """Take the days of the week that never have a row, such as weekends, out of the clock."""
    weeks, phases = np.divmod(seconds, _WEEK)
    starts = np.unique(phases)
    gaps = np.diff(starts, append=starts[0] + _WEEK)
    # The tenth of a day allows for summer time.
    closed = np.maximum(np.floor((gaps - step) / _DAY + 0.1), 0)
    if np.ptp(seconds) < _WEEKS_TO_BE_SURE * _WEEK:
        closed *= (closed == 2) & (np.abs(starts + gaps / 2 - _MIDDLE_OF_WEEKEND) < 1.1 * _DAY)
    closed_before = (np.cumsum(closed) - closed)[np.searchsorted(starts, phases)]
    return seconds - _DAY * (weeks * closed.sum() + closed_before)

"""Times as a number of steps, on the calendar that they follow."""

import numpy as np

from skicp._data import Array, Column

_DAY, _WEEK = 86400.0, 7 * 86400.0
# Weeks counted from 1970 start on a Thursday, so this is the midnight before their Sunday.
_MIDDLE_OF_WEEKEND = 3 * _DAY
# A day that is absent from so many weeks is closed, and not just missing.
_WEEKS_TO_BE_SURE = 3
# If this share of the usual steps are equal, the others are accidents. Months reach only 7/12.
_REGULAR_SHARE = 0.7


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

"""Read an event with its time, and a horizon on the same scale."""

import datetime
import re
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from skicp._base import warn
from skicp._data.frames import RawColumn
from skicp._data.sample import Array, Column
from skicp._data.variables import level_of

_FORM = (
    "A survival target is a structured array or a table of two columns: whether the event was "
    "seen (boolean, or 0 and 1), and the time until it or until observation ended."
)
_MOST_STATUSES = 10
# Missing times may differ by site, and so a little by outcome. This is far beyond that.
_LOPSIDED_RATIO, _LOPSIDED_PVALUE = 10, 1e-3


def is_flag(raw: RawColumn) -> bool:
    """Tell whether a column holds nothing but true and false, or 1 and 0."""
    if raw.levels is not None:
        return set(raw.levels) <= {0, 1}
    is_bit = (raw.values == 0) | (raw.values == 1) | np.isnan(raw.values)
    return raw.kind in ("boolean", "number") and bool(is_bit.all())


def event_and_time(columns: list[RawColumn]) -> list[RawColumn]:
    """Return the event and then its time, from either order. Whatever is ambiguous is refused."""
    if len(columns) == 3 and sum(raw.levels is None and not is_flag(raw) for raw in columns) >= 1:
        raise ValueError(
            "y has three columns, and late entry is not served. If one is the time of entry, "
            "pass exit - entry as the time; unless entry is constant, add it to X and name it in "
            f"always_include. Horizons then count from entry. {_FORM}"
        )
    if len(columns) != 2:
        raise ValueError(
            f"y has {len(columns)} column(s). {_FORM} Build one with np.rec.fromarrays("
            "[event, time], names='event,time'). For a number use NonlinearICP, and for classes "
            "NonlinearICPClassifier."
        )
    event, time = sorted(columns, key=_unlike_an_event)
    if not is_flag(event):
        raise ValueError(f"{_advice_on_status(event)} {_FORM}")
    if time.kind == "date" or time.levels is not None:
        fix = (
            "Subtract the start of follow-up." if time.kind == "date" else "Convert it to numbers."
        )
        raise ValueError(f"Column {time.label!r} of y holds no lengths of time. {fix} {_FORM}")
    if event.levels is not None:
        flags = np.array([*event.levels, np.nan], dtype=float)
        event = RawColumn(
            event.label, "boolean", flags[np.nan_to_num(event.values, nan=-1).astype(int)]
        )
    _refuse_if_missing_by_outcome(event, time)
    if re.search("censored|alive|survived", str(event.label), re.IGNORECASE):
        warn(
            f"Column {event.label!r} of y is read as true where the event was seen. If true marks "
            "the rows without one, pass its negation; otherwise name it 'event'.",
            UserWarning,
            stacklevel=6,
        )
    return [event, time]


def _unlike_an_event(raw: RawColumn) -> tuple[bool, int]:
    n_values = 0 if is_flag(raw) else len(np.unique(raw.values))
    return raw.kind != "boolean", n_values


def _advice_on_status(status: RawColumn) -> str:
    distinct = np.unique(status.values[np.isfinite(status.values)])
    if len(distinct) > _MOST_STATUSES:
        return "Neither column of y marks events. For two numbers use NonlinearICP."
    levels = [level_of(status, value) for value in distinct]
    found = f"Column {status.label!r} of y holds {levels}."
    if levels == [1, 2]:
        return (
            f"{found} If 1 is censored and 2 the event, as in R's survival package, pass "
            "status == 2. Check the codebook: the other way round, it is status == 1."
        )
    if len(levels) <= 2:
        options = " or ".join(f"status == {level!r}" for level in levels)
        return f"{found} Pass {options}, whichever means that the event was seen."
    return (
        f"{found} If these are competing risks, analyse one at a time: pass status == "
        f"{levels[1]!r}, for example, so that the others count as censored. Do not merge them, "
        "unless you ask for the causes of any event."
    )


def _refuse_if_missing_by_outcome(event: RawColumn, time: RawColumn) -> None:
    """Dropping rows by their outcome would bias every survival curve."""
    has_time = ~np.isnan(time.values)
    if (
        np.any(np.isnan(event.values) & has_time)
        and not np.any(event.values == 0)
        and event.values.any()
    ):
        raise ValueError(
            f"Column {event.label!r} of y marks events and is otherwise missing, so dropping those "
            "rows would drop all survivors. If missing means no event, fill it with False."
        )
    for outcome, name in ((0, "censored rows"), (1, "rows with an event")):
        own, other = (~has_time[event.values == value] for value in (outcome, 1 - outcome))
        if not own.any() or not len(other) or own.mean() <= _LOPSIDED_RATIO * other.mean():
            continue
        share = len(own) / (len(own) + len(other))
        if stats.binom.sf(own.sum() - 1, own.sum() + other.sum(), share) < _LOPSIDED_PVALUE:
            fix = "the time at which it was last seen" if outcome == 0 else "the time of its event"
            raise ValueError(
                f"The time is missing in {own.sum():,} of the {len(own):,} {name}, and in "
                f"{other.sum():,} others. Dropping rows by their outcome would bias survival, so "
                f"it is refused. Give each of those rows {fix}."
            )


def as_survival(event: RawColumn, time: RawColumn) -> tuple[tuple[Column, ...], Array]:
    if n_negative := int((time.values < 0).sum()):
        raise ValueError(
            f"y has {n_negative} negative time(s). Pass the time from the start of follow-up."
        )
    if not event.values.any():
        raise ValueError(
            "y has no events: every row is censored. Check that True marks an observed event."
        )
    return (Column(event.label, event.values),), time.values


def read_horizon(horizon: Any, in_seconds: bool) -> float | None:
    """Return a number or a duration on the scale of the times, which may have been durations."""
    horizon = horizon.as_py() if hasattr(horizon, "as_py") else horizon
    if horizon is None:
        return None
    if isinstance(horizon, datetime.timedelta | np.timedelta64):
        if not in_seconds:
            raise ValueError(
                "horizon is a duration, but the times of y are plain numbers, whose unit is not "
                "known. Pass a number in that unit."
            )
        return float(np.array(horizon, dtype="timedelta64[us]") / np.timedelta64(1, "s"))
    if not isinstance(horizon, Real):
        raise ValueError(f"horizon must be a number or a duration; got {horizon!r}.")
    if in_seconds:
        warn(
            f"The times of y are durations, so horizon={horizon} means seconds. Pass a duration, "
            f"such as datetime.timedelta(days={horizon}).",
            UserWarning,
            stacklevel=5,
        )
    return float(horizon)


def show_time(time: float, in_seconds: bool) -> str:
    if not in_seconds:
        return f"{time:g}"
    units = (("days", 86400), ("hours", 3600), ("seconds", 1))
    unit, length = next((pair for pair in units if time >= pair[1]), units[-1])
    return f"{time / length:g} {unit}"

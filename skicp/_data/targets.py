"""Read a target: numbers, classes, or an event with its time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from skicp._data.building import to_records
from skicp._data.frames import RawColumn, check_indexes_agree, read_table
from skicp._data.sample import Array, Column, Sample
from skicp._data.variables import (
    as_column,
    check_finite,
    check_labels,
    check_spelling,
    level_of,
    recode,
)

# "any" is for a test, which knows the kind by the type.
Expected = Literal["number", "classes", "survival", "any"]


def read_target_columns(y: Any, expected: Expected) -> tuple[list[RawColumn], bool]:
    """Return the columns of `y`, and whether they are an event and its time, in that order."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    columns = read_table(y, "y", allow_vector=True)
    if not columns:
        raise ValueError("y has no columns. Pass the target.")
    is_record = bool(getattr(getattr(y, "dtype", None), "names", None))
    has_one_flag = len(columns) == 2 and sum(raw.kind == "boolean" for raw in columns) == 1
    if expected != "survival" and not (is_record and has_one_flag):
        return columns, False
    if expected in ("number", "classes"):
        raise ValueError(
            "y is a survival array of an event and a time, and reading it as two numbers would "
            "ignore censoring. Use NonlinearICPSurvival."
        )
    if has_one_flag and columns[1].kind == "boolean":
        columns.reverse()
    events = columns[0].values[~np.isnan(columns[0].values)]
    is_pair = len(columns) == 2 and all(raw.levels is None for raw in columns)
    if not is_pair or not np.isin(events, (0, 1)).all() or columns[1].kind == "date":
        raise ValueError(
            "A survival target is a structured array of a boolean event and the time until it, "
            "as from np.rec.fromarrays([event.astype(bool), time], names='event,time'). For a "
            "number use NonlinearICP, and for classes NonlinearICPClassifier."
        )
    return columns, True


def as_targets(
    columns: list[RawColumn], is_survival: bool, expected: Expected
) -> tuple[tuple[Column, ...], Array | None]:
    """Return the targets, and the times of a survival target."""
    names = ["y"] if len(columns) == 1 else [f"Column {raw.label!r} of y" for raw in columns]
    for raw, where in zip(columns, names, strict=True):
        check_finite(raw.values, where)
    if is_survival:
        return _as_survival(*columns)
    if expected == "classes":
        return (_as_classes(columns),), None
    return tuple(map(partial(_as_target, expected=expected), columns, names)), None


def read_targets(y: Any, expected: Expected = "number") -> tuple[tuple[Column, ...], Array | None]:
    return as_targets(*read_target_columns(y, expected), expected)


def read_new_targets(
    X: Any, y: Any, fitted: Sequence[Column], unseen_code: float | None = None
) -> Array:
    """Read the targets of new rows, coding classes as they were coded in `fit`."""
    check_indexes_agree({"X": X, "y": y})
    columns = read_table(y, "y", allow_vector=True)
    if len(columns) != len(fitted):
        raise ValueError(f"y has {len(columns)} column(s), and had {len(fitted)} in fit.")
    pairs = zip(columns, fitted, strict=True)
    return np.column_stack([recode(raw, target.levels, "y", unseen_code) for raw, target in pairs])


def sorted_classes(target: Column) -> tuple[Array, Array]:
    """Return the classes in sorted order, which scikit-learn's scorers assume, and their codes."""
    levels = np.array(target.levels)
    try:
        order = np.argsort(levels, kind="stable")
    except TypeError:
        order = np.arange(len(levels))
    return levels[order], order


def _as_target(raw: RawColumn, where: str, expected: Expected) -> Column:
    if len(raw.levels or ()) > 2:
        raw = raw.as_numbers()
    if len(raw.levels or ()) <= 2:
        check_spelling(raw, where)
        return as_column(raw)
    if expected == "number":
        check_labels(raw, where)
        raise ValueError(
            f"{where} has {len(raw.levels or ())} classes, and this target must be numeric or "
            "have two. Use NonlinearICPClassifier, or convert it to numbers."
        )
    return _as_classes([raw])


def _as_classes(columns: list[RawColumn]) -> Column:
    if len(columns) > 1:
        raise ValueError(f"y has {len(columns)} columns. Pass one column of class labels.")
    (raw,) = columns
    check_spelling(raw, "y")
    if raw.levels is None:
        distinct, codes = np.unique(raw.values, return_inverse=True)
        if len(distinct) > 2 and np.any(distinct != np.round(distinct)):
            raise ValueError(
                "Unknown label type: y is continuous. Use NonlinearICP for numbers, or give "
                "classes a categorical dtype."
            )
        raw = replace(raw, values=1.0 * codes, levels=tuple(level_of(raw, v) for v in distinct))
    n_classes = len(raw.levels or ())
    if n_classes < 2:
        raise ValueError(
            "y has only one class, so nothing can cause it to vary. Add rows of another class."
        )
    if n_classes > max(20, len(raw.values) / 5):
        raise ValueError(
            f"y has {n_classes} classes in {len(raw.values)} rows. Merge rare classes, or use "
            "NonlinearICP if it is a number."
        )
    return as_column(raw)


def _as_survival(event: RawColumn, time: RawColumn) -> tuple[tuple[Column, ...], Array]:
    if n_negative := int((time.values < 0).sum()):
        raise ValueError(
            f"y has {n_negative} negative time(s). Pass the time from the start of follow-up."
        )
    if not event.values.any():
        raise ValueError(
            "y has no events: every row is censored. Check that True marks an observed event."
        )
    return (Column(event.label, event.values),), time.values


def target_array(sample: Sample) -> Array:
    """Return the target as an estimator from elsewhere expects it."""
    first = sample.targets[0]
    if sample.durations is not None:
        return to_records({"event": first.values > 0, "time": sample.durations})
    if len(sample.targets) > 1:
        return sample.y
    return first.values if sample.has_numeric_targets else first.decoded()

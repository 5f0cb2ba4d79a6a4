"""Read a target: numbers, classes, or an event with its time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from skicp._data.building import to_records
from skicp._data.frames import RawColumn, check_indexes_agree, read_table
from skicp._data.sample import Array, Column, Sample
from skicp._data.survival import as_survival, event_and_time, is_flag
from skicp._data.variables import (
    as_column,
    check_finite,
    check_labels,
    check_not_empty,
    check_spelling,
    level_of,
    recode,
)

# "any" is for a test, which knows the kind by the type.
Expected = Literal["number", "classes", "survival", "any"]
# Each class has a model of its own, which all sets refit.
_MOST_CLASSES = 500


def read_target_columns(y: Any, expected: Expected) -> tuple[list[RawColumn], bool]:
    """Return the columns of `y`, and whether they are an event and its time, in that order."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    columns = read_table(y, "y", allow_vector=True)
    if not columns:
        raise ValueError("y has no columns. Pass the target.")
    is_record = bool(getattr(getattr(y, "dtype", None), "names", None))
    is_pair = is_record and len(columns) == 2
    has_one_boolean = is_pair and sum(raw.kind == "boolean" for raw in columns) == 1
    if has_one_boolean and expected in ("number", "classes"):
        raise ValueError(
            "y is a survival array of an event and a time, and reading it as two numbers would "
            "ignore censoring. Use NonlinearICPSurvival."
        )
    if has_one_boolean or expected == "survival":
        return event_and_time(columns), True
    if expected == "any" and is_pair and sum(map(is_flag, columns)) == 1:
        (other,) = (raw for raw in columns if not is_flag(raw))
        if other.levels is None and not np.any(other.values < 0):
            return event_and_time(columns), True
    return columns, False


def as_targets(
    columns: list[RawColumn], is_survival: bool, expected: Expected
) -> tuple[tuple[Column, ...], Array | None]:
    """Return the targets, and the times of a survival target."""
    names = ["y"] if len(columns) == 1 else [f"Column {raw.label!r} of y" for raw in columns]
    for raw, where in zip(columns, names, strict=True):
        check_not_empty(raw, where)
        check_finite(raw.values, where)
    if is_survival:
        return as_survival(*columns)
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


def most_classes(n_rows: int) -> int:
    return min(max(20, n_rows // 5), _MOST_CLASSES)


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
    if n_classes > (most := most_classes(len(raw.values))):
        raise ValueError(
            f"y has {n_classes} classes in {len(raw.values)} rows, and the limit is {most}. "
            "Merge rare classes, or use NonlinearICP if it is a number."
        )
    return as_column(raw)


def target_array(sample: Sample) -> Array:
    """Return the target as an estimator from elsewhere expects it."""
    first = sample.targets[0]
    if sample.durations is not None:
        return to_records({"event": first.values > 0, "time": sample.durations})
    if len(sample.targets) > 1:
        return sample.y
    return first.values if sample.has_numeric_targets else first.decoded()

"""Give a raw column its role (candidate, target, environment, label), or say why not."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from skicp._data.frames import RawColumn, check_indexes_agree, read_table
from skicp._data.sample import Array, Column, codes_by_appearance, is_constant

_NUMBER_AS_TEXT = re.compile(r"[-+\u2212]?[$€£]?\s?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s?[%$€£]?")
_FEW_VALUES = 10
_ROWS_PER_ENVIRONMENT = 5


def as_candidate(raw: RawColumn, *, allow_nan: bool) -> Column:
    where = f"Column {raw.label!r} of X"
    check_finite(raw.values, where, allow_nan=allow_nan)
    if raw.levels is not None:
        _check_not_numbers(raw, where)
        if len(raw.levels) > max(_FEW_VALUES, len(raw.values) / 2):
            raise ValueError(
                f"{where} looks like an ID: {len(raw.levels)} distinct labels in "
                f"{len(raw.values)} rows. Drop it, or pass it as groups if rows share it."
            )
        _check_spelling(raw, where)
    return Column(raw.label, raw.values, raw.levels)


def read_targets(y: Any) -> tuple[Column, ...]:
    """Read one or more targets. Two classes become 0 and 1, in sorted order."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    targets = []
    columns = read_table(y, "y", allow_vector=True)
    if not columns:
        raise ValueError("y has no columns. Pass the target.")
    for raw in columns:
        where = "y" if len(columns) == 1 else f"Column {raw.label!r} of y"
        check_finite(raw.values, where)
        if raw.levels is not None and len(raw.levels) > 2:
            _check_not_numbers(raw, where)
            _check_spelling(raw, where)
            raise ValueError(
                f"{where} has {len(raw.levels)} classes, and a target must be numeric or have "
                "two. Convert it to numbers, or pass one indicator column a class."
            )
        if raw.levels is not None:
            _check_spelling(raw, where)
        targets.append(Column(raw.label, raw.values, raw.levels))
    return tuple(targets)


def read_new_targets(X: Any, y: Any, fitted: Sequence[Column]) -> Array:
    """Read the targets of new rows, coding classes as they were coded in `fit`."""
    check_indexes_agree({"X": X, "y": y})
    columns = read_table(y, "y", allow_vector=True)
    if len(columns) != len(fitted):
        raise ValueError(f"y has {len(columns)} column(s), and had {len(fitted)} in fit.")
    pairs = zip(columns, fitted, strict=True)
    return np.column_stack([recode(raw, target.levels, "y") for raw, target in pairs])


def as_environment(raw: RawColumn, environment_type: str) -> Column:
    where = "environment" if raw.label == 0 else f"The environment {raw.label!r}"
    _check_labelled(raw, where)
    if is_constant(raw.values):
        raise ValueError(
            f"{where} has only one value, and invariance needs at least two environments to "
            "compare. Add rows from another site, period or experiment."
        )
    if environment_type == "discrete" or (environment_type == "auto" and _looks_discrete(raw)):
        codes, distinct = codes_by_appearance(raw.values)
        if len(distinct) == len(codes):
            raise ValueError(
                f"{where} has a different value in every row. Pass coarser labels, or numbers "
                "with environment_type='continuous'."
            )
        return Column(raw.label, codes, tuple(_level(raw, value) for value in distinct))
    if raw.levels is not None:
        raise ValueError(
            f"{where} holds labels, so it cannot be continuous. Convert it to numbers, or use "
            "environment_type='auto'."
        )
    return Column(raw.label, raw.values)


def as_groups(raw: RawColumn, where: str = "groups") -> Array:
    _check_labelled(raw, where)
    return codes_by_appearance(raw.values)[0]


def read_labels(data: Any, name: str) -> Array:
    """Return one integer code for each distinct row of `data`."""
    codes = [as_groups(raw, name) for raw in read_table(data, name, allow_vector=True)]
    return np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()


def as_time(raw: RawColumn) -> Array:
    _check_labelled(raw, "time")
    if raw.levels is None:
        return raw.values
    if any(isinstance(level, str) for level in raw.levels):
        raise ValueError("time holds text, which has no order. Convert it to numbers or dates.")
    return raw.values


def recode(raw: RawColumn, levels: tuple[Any, ...] | None, where: str) -> Array:
    """Express new values in the coding of a fitted column."""
    if levels is None:
        if raw.levels is not None:
            raise ValueError(
                f"{where} was numeric in fit and now holds labels such as {raw.levels[0]!r}. "
                "Convert it to numbers."
            )
        return raw.values
    present = ~np.isnan(raw.values)
    distinct, positions = np.unique(raw.values[present], return_inverse=True)
    seen = [_level(raw, value) for value in distinct]
    code_of = {level: code for code, level in enumerate(levels)}
    unseen = [level for level in seen if level not in code_of]
    if unseen:
        raise ValueError(
            f"{where} has the unseen category {unseen[0]!r}. Use one of those seen in fit: "
            f"{list(levels[:20])}."
        )
    codes = np.full(len(present), np.nan)
    codes[present] = np.array([code_of[level] for level in seen])[positions]
    return codes


def check_finite(values: Array, where: str, *, allow_nan: bool = False) -> None:
    if np.isfinite(values).all():
        return
    if n_infinite := int(np.isinf(values).sum()):
        raise ValueError(
            f"{where} has {n_infinite} infinite value(s) (inf). Drop those rows or replace the "
            "values; the logarithm of 0 is a common source."
        )
    if not allow_nan:
        advice = ", or use a regressor that accepts NaN" if " of X" in where else ""
        raise ValueError(
            f"{where} has {int(np.isnan(values).sum())} missing value(s) (NaN). Drop or impute "
            f"those rows{advice}."
        )


def _looks_discrete(raw: RawColumn) -> bool:
    if raw.kind not in ("number", "date"):
        return True
    distinct = np.unique(raw.values)
    rows_per_value = len(raw.values) / len(distinct)
    if len(distinct) <= _FEW_VALUES and rows_per_value >= 2:
        return True
    is_code = raw.kind == "date" or bool(np.all(distinct == np.round(distinct)))
    return is_code and rows_per_value >= _ROWS_PER_ENVIRONMENT


def _level(raw: RawColumn, value: float) -> Any:
    if raw.levels is not None:
        return raw.levels[int(value)]
    if raw.kind == "boolean":
        return bool(value)
    if raw.kind == "date":
        moment = np.datetime64(round(value * 1e6), "us")
        return moment.astype("datetime64[D]").item() if value % 86400 == 0 else moment.item()
    return int(value) if value == np.round(value) and abs(value) < 2**53 else float(value)


def _check_labelled(raw: RawColumn, where: str) -> None:
    if n_missing := int((~np.isfinite(raw.values)).sum()):
        raise ValueError(
            f"{where} has {n_missing} missing or infinite label(s) (NaN, inf or blank). Label "
            "those rows or drop them."
        )
    if raw.levels is not None:
        _check_spelling(raw, where)


def _check_not_numbers(raw: RawColumn, where: str) -> None:
    levels = raw.levels or ()
    numeric = [bool(_NUMBER_AS_TEXT.fullmatch(str(level).strip())) for level in levels]
    if raw.kind == "text" and sum(numeric) > len(levels) / 2:
        words = [level for level, is_number in zip(levels, numeric, strict=True) if not is_number]
        others = f", and other entries such as {words[0]!r}" if words else ""
        raise ValueError(
            f"{where} holds numbers stored as text, such as {levels[numeric.index(True)]!r}"
            f"{others}. Convert it to numbers (read_csv has decimal= and na_values=), or to a "
            "categorical dtype if they are codes."
        )


def _check_spelling(raw: RawColumn, where: str) -> None:
    first_spelling: dict[str, Any] = {}
    for level in raw.levels or ():
        other = first_spelling.setdefault(" ".join(str(level).casefold().split()), level)
        if other is level:
            continue
        message = (
            f"{where} has labels that differ only by case or spaces: {other!r} and {level!r}. "
            "Unify them, with .str.strip().str.lower() for example"
        )
        if raw.kind == "text":
            raise ValueError(f"{message}; if they do differ, use a categorical dtype.")
        warnings.warn(f"{message}. They are kept apart.", UserWarning, stacklevel=2)
        return

"""Read an argument that names columns, in the ways that people write one."""

import difflib
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from skicp._data.sample import Label


def as_labels(labels: Any) -> list[Label]:
    """Turn None, one label or several into a list. Flags by label give those that are set."""
    if labels is None:
        return []
    if isinstance(labels, Mapping) or _is_series_of_flags(labels):
        return _flagged(dict(labels.items()))
    return list(labels) if is_collection(labels) else [labels]


def is_collection(value: Any) -> bool:
    return hasattr(value, "__iter__") and not isinstance(value, str)


def _is_flag(value: Any) -> bool:
    return isinstance(value, Real | np.bool_) and value in (0, 1)


def _is_series_of_flags(value: Any) -> bool:
    is_series = hasattr(value, "items") and getattr(value, "ndim", 0) == 1
    return is_series and all(isinstance(k, str) and _is_flag(v) for k, v in value.items())


def _flagged(flags: dict[Label, Any]) -> list[Label]:
    for label, flag in flags.items():
        if not _is_flag(flag):
            raise ValueError(
                f"Labels were given as a dict, in which {label!r} has the value {flag!r}. Pass a "
                "list of labels, or a dict from labels to True or False."
            )
    return [label for label, flag in flags.items() if flag]


def _refuse_mask(wanted: Sequence[Any], n_labels: int, argument: str) -> None:
    """Positions do not repeat, so a 0 or a 1 for each column is no list of them."""
    is_flags = len(wanted) >= n_labels and all(map(_is_flag, wanted))
    has_booleans = any(isinstance(flag, bool | np.bool_) for flag in wanted)
    if is_flags and (has_booleans or len(set(wanted)) < len(wanted)):
        raise ValueError(
            f"{argument} takes labels, and this looks like a mask with a flag for each column. "
            "Pass the labels of the flagged columns: X.columns[mask] for a frame, and "
            "np.flatnonzero(mask) for an array."
        )


def positions_of(wanted: Sequence[Label], labels: Sequence[Label], argument: str) -> list[int]:
    """Return the position of each wanted label, or say which labels exist."""
    _refuse_mask(wanted, len(labels), argument)
    position_of = {label: position for position, label in enumerate(labels)}
    for label in wanted:
        if label in position_of and not isinstance(label, bool | np.bool_):
            continue
        names = [name for name in labels if isinstance(name, str)]
        close = [name for name in names if name.endswith(f"__{label}")]
        close += difflib.get_close_matches(str(label), names, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        if isinstance(label, str) and not names:
            hint = (
                " X has no column names, so labels are positions; in a pipeline, "
                "set_output(transform='pandas') keeps names."
            )
        shown = f"{list(labels[:20])}" + (" and more" if len(labels) > 20 else "")
        raise ValueError(f"Unknown label {label!r} in {argument}. Use one of {shown}.{hint}")
    return [position_of[label] for label in wanted]

"""Read the `do` and `sets` arguments of an effect query."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skicp._data.frames import check_indexes_agree
from skicp._data.labels import as_labels, positions_of
from skicp._data.sample import Column, Columns
from skicp._data.schema import Schema


def candidate_positions(labels: Any, schema: Schema, argument: str) -> Columns:
    """Return the sorted positions, among the candidates, of one label or several."""
    labels = as_labels(labels)
    for label in labels:
        if label in schema.labels and label not in schema.levels:
            raise ValueError(
                f"{label!r} in {argument} is an environment, groups or time column, and those "
                f"are never causes. Use a candidate: {list(schema.levels)[:20]}."
            )
    return tuple(sorted(set(positions_of(labels, list(schema.levels), argument))))


def read_sets(sets: Any, schema: Schema) -> list[Columns]:
    # A dict of sets, such as set_pvalues_, stands for its keys.
    sets = list(sets) if isinstance(sets, Mapping) else as_labels(sets)
    if not sets or any(np.isscalar(members) for members in sets):
        raise ValueError(
            f"sets must be a list of one or more sets, such as [('a',), ('a', 'b')]; got {sets}."
        )
    found = {candidate_positions(members, schema, "sets") for members in sets}
    return sorted(found, key=lambda columns: (len(columns), columns))


def intervene(X: Any, table: list[Column], do: Any, schema: Schema, owner: str) -> list[Column]:
    """Return the candidates of `X`, already read as `table`, after the intervention."""
    if do is None:
        return table
    if not isinstance(do, Mapping):
        check_indexes_agree({"X": X, "do": do})
        changed = schema.read(do, owner, "do")
        _check_length(changed[0], table[0], "do")
        return changed
    changed = list(table)
    for label, value in do.items():
        (position,) = candidate_positions([label], schema, "do")
        old, name = table[position], f"do[{label!r}]"
        if callable(value):
            value = value(old.decoded().copy())
        check_indexes_agree({"X": X, name: value})
        if np.ndim(value) == 0:
            single = schema.read_column(
                [value.item() if isinstance(value, np.ndarray) else value], label, name
            )
            changed[position] = single.take(np.zeros(len(old.values), dtype=int))
        else:
            changed[position] = schema.read_column(value, label, name)
            _check_length(changed[position], old, name)
    return changed


def _check_length(new: Column, old: Column, name: str) -> None:
    if len(new.values) != len(old.values):
        raise ValueError(
            f"{name} has {len(new.values)} rows and X has {len(old.values)}. Pass one per row."
        )

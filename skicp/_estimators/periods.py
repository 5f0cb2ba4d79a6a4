"""The detector's view of a whole table: its reference, its gaps, and its ranking."""

from dataclasses import replace
from typing import Any

import numpy as np

from skicp._base import one_blas_thread
from skicp._data import (
    Array,
    Label,
    RawColumn,
    RawInput,
    Sample,
    as_candidate,
    as_environment,
    as_time,
    complete_rows,
    level_of,
    time_as_environment,
)
from skicp._estimators.table import variables_of
from skicp._estimators.targets import environment_value
from skicp._search import divergences

# More environments than this are compared with the reference all together.
_MOST_COMPARED = 20


def whole_table(given: RawInput, environment_type: str) -> Sample:
    """Return all variables as candidates, on the rows that have an environment."""
    if given.roles["environment"]:
        given = given.take(complete_rows(given.roles["environment"]))
    variables = tuple(as_candidate(given.table[k], allow_nan=True) for k in variables_of(given))
    environments = tuple(
        as_environment(raw, environment_type) for raw in given.roles["environment"]
    )
    if not environments:
        environments = (time_as_environment(as_time(given.roles["time"][0]), environment_type),)
    return Sample(variables, variables[:1], environments)


def read_reference(reference: Any, given: RawInput, table: Sample) -> Any:
    """Return the reference as a level of the environment, or None if none was named."""
    if reference is None:
        return None
    if len(given.roles["environment"]) != 1 or table.environments[0].levels is None:
        raise ValueError(
            "reference needs one column of discrete environments. Combine the columns into one "
            "label, cut a continuous one into periods, or leave reference out."
        )
    (raw,) = given.roles["environment"]
    return level_of(raw, environment_value(reference, raw, "reference"))


def ranked(table: Sample, targets: tuple[Label, ...], reference: Any) -> tuple[Label, ...]:
    """Order the targets by their largest divergence from the reference in any environment."""
    scores = np.zeros(len(table.candidates))
    with one_blas_thread():
        for column in table.environments:
            strata = column.strata()
            # Without a reference it is the largest environment, or the first fifth of a number.
            base = int(np.bincount(strata).argmax()) if column.levels else strata.min()
            if reference is not None:
                base = (column.levels or ()).index(reference)
            for rows in _compared(strata, base):
                scores = np.maximum(scores, divergences(table.candidates, strata == base, rows))
    order = np.argsort(-scores, kind="stable")
    return tuple(label for label in (table.labels[k] for k in order) if label in targets)


def _compared(strata: Array, base: int) -> list[Array]:
    others = [level for level in np.unique(strata) if level != base]
    return [strata != base] if len(others) > _MOST_COMPARED else [strata == k for k in others]


def gaps_as_variables(given: RawInput, positions: list[int]) -> RawInput:
    """Replace some columns by whether they are missing. Only complete columns may explain that."""
    incomplete = {k for k in variables_of(given) if np.isnan(given.table[k].values).any()}
    table = [
        RawColumn(raw.label, "boolean", 1.0 * np.isnan(raw.values)) if k in positions else raw
        for k, raw in enumerate(given.table)
    ]
    reserved = given.reserved | incomplete
    if len(reserved) == len(table):
        # A search needs a candidate, and a constant one changes nothing.
        table.append(RawColumn(len(table), "number", np.zeros(len(table[0].values))))
    return replace(given, table=table, reserved=reserved)

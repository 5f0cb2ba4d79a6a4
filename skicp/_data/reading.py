"""Assemble the arguments of `fit` into a sample, and check them against each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skicp._data.frames import RawColumn, check_indexes_agree, frame_library, read_table
from skicp._data.sample import Array, Column, Sample, is_constant
from skicp._data.schema import Schema, as_labels, positions_of, require_columns
from skicp._data.variables import as_candidate, as_environment, as_groups, as_time, read_targets

MIN_ROWS = 10


def read_sample(
    X: Any,
    y: Any,
    passed: Mapping[str, Any],
    *,
    named: Mapping[str, Any] | None = None,
    environment_type: str = "auto",
    allow_nan: bool = False,
    for_search: bool = False,
) -> tuple[Sample, Schema]:
    """Validate the data of one fit.

    `passed` holds the values given for "environment", "groups" and "time", and `named` the
    labels of the columns of X that hold them instead. A search needs candidates, and none
    that repeats the target or the environment; a single test takes any columns.
    """
    table = [] if X is None else read_table(X, "X")
    if for_search:
        require_columns(table, X)
    targets = read_targets(y)
    roles, reserved = _read_roles(table, passed, named or {})
    _check_lengths(targets[0], {"X": table, **roles})
    check_indexes_agree({"X": X, "y": y, **passed})
    for target in targets:
        if is_constant(target.values):
            raise ValueError(
                "The target y is constant, so nothing can cause it to vary. Check that it is "
                "the right column."
            )
    candidates = tuple(
        as_candidate(raw, allow_nan=allow_nan)
        for position, raw in enumerate(table)
        if position not in reserved
    )
    sample = Sample(
        candidates,
        targets,
        tuple(as_environment(raw, environment_type) for raw in roles["environment"]),
        as_groups(roles["groups"][0]) if roles["groups"] else None,
        as_time(roles["time"][0]) if roles["time"] else None,
        frame_library(X) if table and isinstance(table[0].label, str) else None,
    )
    if for_search:
        _check_candidates(sample, len(table))
    return sample, Schema.of(table, candidates, allow_nan)


def _read_roles(
    table: list[RawColumn], passed: Mapping[str, Any], named: Mapping[str, Any]
) -> tuple[dict[str, list[RawColumn]], set[int]]:
    roles: dict[str, list[RawColumn]] = {}
    reserved: set[int] = set()
    for role in ("environment", "groups", "time"):
        labels, values = as_labels(named.get(role)), passed.get(role)
        if labels and values is not None:
            raise ValueError(
                f"{role} was given twice: as a column of X and to fit. Keep one of the two."
            )
        if len(labels) > len(table) or np.isscalar(values):
            raise ValueError(
                f"Pass the values of {role}, one a row, to fit, or the label of its column to "
                f"the constructor: NonlinearICP({role}='label')."
            )
        positions = positions_of(labels, [raw.label for raw in table], role)
        reserved.update(positions)
        roles[role] = [table[position] for position in positions]
        if values is not None:
            roles[role] = read_table(values, role, allow_vector=True)
        if role != "environment" and len(roles[role]) > 1:
            raise ValueError(f"{role} has {len(roles[role])} columns. Combine them into one.")
    if not roles["environment"]:
        raise ValueError(
            "No environment was given. Pass fit(X, y, environment=...), one value a row, or "
            "name a column of X with NonlinearICP(environment=...)."
        )
    return roles, reserved


def _check_lengths(target: Column, inputs: Mapping[str, list[RawColumn]]) -> None:
    n_rows = len(target.values)
    for name, columns in inputs.items():
        for column in columns:
            if len(column.values) != n_rows:
                raise ValueError(
                    f"Lengths differ: {name} has {len(column.values)} rows and y has {n_rows}. "
                    "Pass one value a row for each."
                )
    if n_rows < MIN_ROWS:
        raise ValueError(
            f"Too few rows: found {n_rows} sample(s), and a test needs at least {MIN_ROWS}. "
            "Collect more; useful power takes hundreds."
        )


def _check_candidates(sample: Sample, n_features: int) -> None:
    if not sample.candidates:
        raise ValueError(
            f"X has {n_features} feature(s), and none is left as a candidate once the "
            "environment, groups and time are taken out. Add the candidate causes."
        )
    originals = [("target", column) for column in sample.targets]
    originals += [("environment", column) for column in sample.environments]
    for role, original in originals:
        order = np.argsort(original.values, kind="stable")
        rises = np.diff(original.values[order]) > 0
        for candidate in sample.candidates:
            if _is_recoding(candidate.values[order], rises, original.levels is None):
                raise ValueError(
                    f"Column {candidate.label!r} of X repeats the {role}: each determines the "
                    "other, so every set that holds it would be accepted. Drop it from X."
                )


def _is_recoding(values: Array, rises: Array, is_ordered: bool) -> bool:
    """Tell whether values, sorted by another column, change exactly where that one rises."""
    steps = np.diff(values)
    if not np.array_equal(steps != 0, rises):
        return False
    if is_ordered:
        return bool(np.all(steps >= 0) or np.all(steps <= 0))
    return len(np.unique(values)) == rises.sum() + 1

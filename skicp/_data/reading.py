"""Assemble the arguments of `fit` into a sample, and check them against each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.utils.validation import column_or_1d

from skicp._base.warning import warn
from skicp._data.building import frame_library
from skicp._data.frames import RawColumn, check_indexes_agree, complete_rows, read_table
from skicp._data.labels import as_labels, positions_of
from skicp._data.sample import MIN_ROWS, Array, Column, Label, Sample, UntestableError, is_constant
from skicp._data.schema import Schema, require_columns, warn_of_misleading_names
from skicp._data.suspects import Suspicion, suspect_labels, suspect_rows
from skicp._data.targets import Expected, as_targets, read_target_columns
from skicp._data.variables import (
    as_candidate,
    as_environment,
    as_groups,
    as_time,
    check_not_empty,
    time_as_environment,
)
from skicp.exceptions import AssumptionWarning


@dataclass(frozen=True)
class Reading:
    """How input is read. `allow_nan` says that the models take missing values as they are."""

    environment_type: str = "auto"
    allow_nan: bool = False
    missing: str = "raise"
    target: Expected = "any"
    needs_environment: bool = True

    @property
    def takes_missing(self) -> bool:
        """Whether a candidate may have missing values."""
        return self.allow_nan or self.missing == "drop"


@dataclass(frozen=True)
class RawInput:
    """The arguments of `fit` as columns of one length. `table` is all of X."""

    table: list[RawColumn]
    reserved: set[int]
    roles: dict[str, list[RawColumn]]
    library: str | None
    suspicions: tuple[Suspicion, ...] = ()
    # The detector deals with candidates that identify the environment in its own way. For it,
    # exact copies are set aside and not refused, and the other sets count as tested.
    for_detector: bool = False
    # The roles that columns of X play.
    named_roles: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls, X: Any, passed: Mapping[str, Any], named: Mapping[str, Any] | None = None
    ) -> "RawInput":
        """`passed` holds the values given for "environment", "groups" and "time", and `named`
        the labels of the columns of X that hold them instead."""
        table = [] if X is None else read_table(X, "X")
        roles, reserved = _read_roles(table, passed, named or {})
        check_indexes_agree({"X": X, **passed})
        # An array cannot say that a column of numbers holds categories.
        needs_frame = any(isinstance(raw.label, str) or raw.kind == "category" for raw in table)
        library = frame_library(X) if needs_frame else None
        in_table = frozenset(role for role in passed if passed[role] is None and roles[role])
        return cls(table, reserved, roles, library, named_roles=in_table)

    def inspected(self, y: Sequence[RawColumn] = ()) -> "RawInput":
        """Look for what an export may have left, while all rows are still there."""
        targets = [("y" if len(y) == 1 else f"Column {raw.label!r} of y", raw) for raw in y]
        variables = targets + [
            (f"Column {raw.label!r}", raw)
            for position, raw in enumerate(self.table)
            if position not in self.reserved
        ]
        environments = [("The environment", raw) for raw in self.roles["environment"]]
        of_environments = (s for s in suspect_labels(environments) if s.kind == "missing_as_text")
        found = (*suspect_labels(variables), *of_environments, *suspect_rows(variables))
        return replace(self, suspicions=found)

    def require_environment(self) -> None:
        if not self.roles["environment"] and not self.roles["time"]:
            raise ValueError(
                "No environment was given. Pass fit(X, y, environment=...), one value per row, or "
                "name a column of X with NonlinearICP(environment=...). For a series, time=... "
                "alone will do, and so will non_descendants. In cross_validate, pass "
                "params={'environment': ...} besides groups."
            )

    def take(self, rows: Array) -> "RawInput":
        roles = {role: [raw.take(rows) for raw in raws] for role, raws in self.roles.items()}
        # Candidates keep their levels, so that a row which was left out can be predicted.
        table = [replace(raw, values=raw.values[rows]) for raw in self.table]
        return replace(self, table=table, roles=roles)


def read_sample(
    X: Any,
    y: Any,
    passed: Mapping[str, Any],
    reading: Reading | None = None,
    *,
    named: Mapping[str, Any] | None = None,
    for_search: bool = False,
) -> tuple[Sample, Schema]:
    """Validate the data of one fit. A search needs candidates; a single test takes any columns."""
    reading = reading or Reading()
    given = RawInput.of(X, passed, named)
    if reading.needs_environment:
        given.require_environment()
    if for_search:
        require_columns(given.table, X)
        warn_of_misleading_names(given.table)
    targets, is_survival = read_target_columns(y, reading.target)
    check_indexes_agree({"X": X, "y": y, **passed})
    if reading.target == "classes" and isinstance(y, np.ndarray) and y.shape[1:] == (1,):
        # scikit-learn asks its classifiers to warn of a column.
        column_or_1d(y, warn=True)
    check_lengths(len(targets[0].values), {"X": given.table, "y": targets, **given.roles})
    given = given.inspected(targets)
    # A search lists them among its diagnostics.
    for suspicion in () if for_search else given.suspicions:
        warn(suspicion.message, AssumptionWarning)
    return assemble(given, targets, is_survival, reading, for_search=for_search)


def assemble(
    given: RawInput,
    y: list[RawColumn],
    is_survival: bool,
    reading: Reading,
    *,
    for_search: bool,
) -> tuple[Sample, Schema]:
    """Give each column its role. In a search none may repeat the target or the environment."""
    n_given, drops = len(y[0].values), reading.missing == "drop"
    if drops:
        for raw in y:
            check_not_empty(raw, "y")
        for raw in given.roles["environment"]:
            check_not_empty(raw, "environment")
        present = complete_rows([*y, *given.roles["environment"]])
        if not present.all():
            given, y = given.take(present), [raw.take(present) for raw in y]
    if len(y[0].values) < MIN_ROWS:
        raise UntestableError(
            f"Too few rows: found {len(y[0].values)} sample(s), and a test needs at least "
            f"{MIN_ROWS}. Collect more; useful power takes hundreds."
        )
    targets, durations = as_targets(y, is_survival, reading.target)
    if any(map(is_constant, [t.values for t in targets] if durations is None else [durations])):
        raise UntestableError(
            "The target y is constant, so nothing can cause it to vary. Check that it is "
            "the right column."
        )
    candidates = tuple(
        as_candidate(raw, allow_nan=reading.takes_missing)
        for position, raw in enumerate(given.table)
        if position not in given.reserved
    )
    roles = given.roles
    time = as_time(roles["time"][0]) if roles["time"] else None
    environments = tuple(
        as_environment(raw, reading.environment_type) for raw in roles["environment"]
    )
    over_time = not environments and time is not None
    sample = Sample(
        candidates,
        targets,
        (time_as_environment(time, reading.environment_type),) if over_time else environments,
        as_groups(roles["groups"][0]) if roles["groups"] else None,
        time,
        given.library,
        durations,
        over_time=over_time,
        drops_missing=drops,
        in_seconds=is_survival and y[1].kind == "duration",
    )
    set_aside: dict[Label, str] = {}
    if for_search:
        set_aside = _repeats(sample, keeps_measurements=not given.for_detector)
        if given.for_detector:
            set_aside = _empty_in_an_environment(sample) | set_aside
            sample = sample.only([k for k, c in enumerate(candidates) if c.label not in set_aside])
        elif not candidates:
            raise ValueError(
                f"X has {len(given.table)} feature(s), and none is left as a candidate once the "
                "environment, groups and time are taken out. Add the candidate causes."
            )
        elif set_aside:
            label, role = next(iter(set_aside.items()))
            raise UntestableError(
                f"Column {label!r} of X repeats the {role}: each determines the other, so every "
                "set that holds it would be accepted. Drop it from X."
            )
        if _groups_are_a_splitters(sample):
            sample = replace(sample, groups=None, ignores_groups=True)
    n_unused = n_given - sample.n_rows
    schema = Schema.of(given.table, sample.candidates, reading.takes_missing, n_unused)
    reserved = [given.table[position].label for position in given.reserved]
    groups = next((raw.label for raw in roles["groups"] if raw.label in reserved), None)
    return sample, replace(
        schema,
        set_aside=set_aside,
        used_rows=present if n_unused else None,
        groups=groups,
        named_roles=given.named_roles,
        suspicions=given.suspicions,
    )


def _groups_are_a_splitters(sample: Sample) -> bool:
    """Routing hands LeaveOneGroupOut's groups to every step, and those are the environments."""
    if not get_config()["enable_metadata_routing"] or sample.series is not None:
        return False
    return any(np.array_equal(sample.groups, e.values) for e in sample.environments)  # type: ignore[arg-type]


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
                f"Pass the values of {role}, one per row, to fit, or the label of its column to "
                f"the constructor: NonlinearICP({role}='label')."
            )
        positions = positions_of(labels, [raw.label for raw in table], role)
        reserved.update(positions)
        roles[role] = [table[position] for position in positions]
        if values is not None:
            roles[role] = read_table(values, role, allow_vector=True)
        if role != "environment" and len(roles[role]) > 1:
            raise ValueError(f"{role} has {len(roles[role])} columns. Combine them into one.")
    return roles, reserved


def check_lengths(n_rows: int, inputs: Mapping[str, list[RawColumn]], of: str = "y") -> None:
    for name, columns in inputs.items():
        for column in columns:
            if len(column.values) != n_rows:
                raise ValueError(
                    f"Lengths differ: {name} has {len(column.values)} rows and {of} has {n_rows}. "
                    "Pass one value per row for each."
                )


def _empty_in_an_environment(sample: Sample) -> dict[Label, str]:
    """Return the candidates that have values, but in one environment alone."""
    found = {}
    for column in sample.candidates if sample.drops_missing and sample.environments else ():
        is_present = ~np.isnan(column.values)
        if is_present.any() and is_constant(sample.environments[0].values[is_present]):
            found[column.label] = "gaps"
    return found


def _repeats(sample: Sample, keeps_measurements: bool) -> dict[Label, str]:
    """Return the candidates that repeat the "target" or the "environment", and which."""
    found: dict[Label, str] = {}
    originals = [("target", column) for column in sample.targets]
    if sample.durations is not None:
        originals.append(("target", Column("time", sample.durations)))
    originals += [("environment", column) for column in sample.environments]
    for role, original in originals:
        order = np.argsort(original.values, kind="stable")
        rises = np.diff(original.values[order]) > 0
        for candidate in sample.candidates:
            # Nearly every column fails on its first rows, which saves a pass over the others.
            if all(
                _is_recoding(
                    candidate.values[rows], rises[: len(rows) - 1], original.levels is None
                )
                for rows in (order[:64], order)
            ):
                is_measured = role == "environment" and _is_measured(candidate, original)
                if not (keeps_measurements and is_measured):
                    found[candidate.label] = role
    return found


def _is_measured(candidate: Column, environment: Column) -> bool:
    """Tell a number that describes each environment, such as its size, from its label or code."""
    if candidate.levels is not None or environment.levels is None:
        return False
    distinct = np.unique(candidate.values)
    gaps = np.diff(distinct)
    return not (np.allclose(gaps / gaps[0], 1) or set(distinct.tolist()) == set(environment.levels))


def _is_recoding(values: Array, rises: Array, is_ordered: bool) -> bool:
    """Tell whether values, sorted by another column, change exactly where that one rises."""
    steps = np.diff(values)
    if not np.array_equal(steps != 0, rises):
        return False
    if is_ordered:
        return bool(np.all(steps >= 0) or np.all(steps <= 0))
    return len(np.unique(values)) == rises.sum() + 1

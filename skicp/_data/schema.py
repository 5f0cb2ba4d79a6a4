"""Remember the columns seen in `fit`, and read later tables and interventions in the same way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_consistent_length, column_or_1d

from skicp._base.warning import warn
from skicp._data.frames import RawColumn, check_indexes_agree, read_table, read_vector
from skicp._data.labels import as_labels, positions_of
from skicp._data.sample import Array, Column, Columns, Kind, Label
from skicp._data.suspects import Suspicion, suspect_labels
from skicp._data.targets import read_targets
from skicp._data.variables import as_candidate, check_finite, recode
from skicp.exceptions import AssumptionWarning

_UNSEEN = -1.0


@dataclass(frozen=True)
class Schema:
    """All labels of X, and the levels (None for numbers) of those that are features.

    `names` has a frame's own names if they are not strings. `n_unused` counts the rows that
    lacked the target or the environment.
    """

    labels: tuple[Label, ...]
    levels: dict[Label, tuple[Any, ...] | None]
    allow_nan: bool
    names: tuple[Any, ...]
    n_unused: int
    kinds: dict[Label, Kind]
    # Columns that are no features, as they repeat the "target" or the "environment", or by "gaps".
    set_aside: dict[Label, str] = field(default_factory=dict)
    # If some rows were unused, a mask of the others.
    used_rows: Array | None = field(default=None, compare=False)
    # The label of the column of X that holds the groups, if one does.
    groups: Label | None = None
    # Those of the environment, groups and time that are columns of X.
    named_roles: frozenset[str] = frozenset()
    suspicions: tuple[Suspicion, ...] = ()

    @property
    def copies_of_target(self) -> list[Label]:
        return [label for label, reason in self.set_aside.items() if reason == "target"]

    @classmethod
    def of(
        cls, table: list[RawColumn], features: Sequence[Column], allow_nan: bool, n_unused: int = 0
    ) -> "Schema":
        levels = {column.label: column.levels for column in features}
        names = tuple(raw.name for raw in table if raw.name is not None)
        kinds = {column.label: column.kind for column in features}
        return cls(tuple(raw.label for raw in table), levels, allow_nan, names, n_unused, kinds)

    def describe_to(self, estimator: Any) -> None:
        """Set scikit-learn's `n_features_in_` and `feature_names_in_`."""
        vars(estimator).pop("feature_names_in_", None)
        vars(estimator).update(self.attributes())

    def attributes(self) -> dict[str, Any]:
        attributes: dict[str, Any] = {"n_features_in_": len(self.labels)}
        if self.labels and isinstance(self.labels[0], str):
            attributes["feature_names_in_"] = np.array(self.labels, dtype=object)
        return attributes

    def read(self, X: Any, owner: str, name: str = "X") -> list[Column]:
        """Return the features of a new table, which may leave out the other columns."""
        return self._read(X, owner, name)[0]

    def read_with_new_categories(self, X: Any, owner: str) -> tuple[list[Column], list[Array]]:
        """Read a new site's table. Unseen categories become missing, and are marked by column."""
        features = self._read(X, owner, "X", _UNSEEN)[0]
        unseen = [(c.values == _UNSEEN) & (c.levels is not None) for c in features]
        pairs = zip(features, unseen, strict=True)
        return [replace(c, values=np.where(new, np.nan, c.values)) for c, new in pairs], unseen

    def read_column(self, values: Any, label: Label, name: str) -> Column:
        return self._convert(read_vector(values, label, name), label, name)

    def positions_in(self, X: Any, owner: str) -> dict[Label, int]:
        """Return where each feature stands in a new table, after validating it."""
        return self._read(X, owner, "X", _UNSEEN)[1]

    def _read(
        self, X: Any, owner: str, name: str, unseen_code: float | None = None
    ) -> tuple[list[Column], dict[Label, int]]:
        table = read_table(X, name)
        positions = dict(zip(self.levels, self._locate(table, owner, name), strict=True))
        if table and not len(table[0].values):
            raise ValueError(f"{name} has no rows. Pass at least one.")
        features = [
            self._convert(table[position], label, f"Column {label!r} of {name}", unseen_code)
            for label, position in positions.items()
        ]
        return features, positions

    def _locate(self, table: list[RawColumn], owner: str, name: str) -> list[int]:
        given = {raw.label: position for position, raw in enumerate(table)}
        if table and isinstance(table[0].label, str) and isinstance(self.labels[0], str):
            if absent := [label for label in self.levels if label not in given]:
                raise ValueError(
                    f"{name} lacks the column(s) {absent}, which {owner} was fitted on. Add them."
                )
            return [given[label] for label in self.levels]
        if self.names and table and table[0].name is not None:
            by_name = {raw.name: position for position, raw in enumerate(table)}
            wanted = [self.names[k] for k in positions_of(list(self.levels), self.labels, name)]
            if all(column in by_name for column in wanted):
                return [by_name[column] for column in wanted]
            if self.names != self.labels:
                raise ValueError(
                    f"{name} has the columns {list(by_name)[:20]}, and {owner} was fitted on "
                    f"{wanted[:20]}. Rename them, or pass .to_numpy() to match by position."
                )
        if list(given) != list(range(len(table))) and given.keys() >= self.levels.keys():
            return [given[label] for label in self.levels]
        if len(table) == len(self.labels):
            return positions_of(list(self.levels), self.labels, name)
        if len(table) == len(self.levels):
            return list(range(len(table)))
        raise ValueError(
            f"{name} has {len(table)} features, but {owner} is expecting {len(self.labels)} "
            "features as input. Pass the columns given to fit."
        )

    def _convert(
        self, raw: RawColumn, label: Label, where: str, unseen_code: float | None = None
    ) -> Column:
        check_finite(raw.values, where, allow_nan=self.allow_nan)
        levels = self.levels[label]
        if levels is None and not np.isnan(raw.values).all():
            _check_same_units(self.kinds[label], raw.kind, where)
        return Column(label, recode(raw, levels, where, unseen_code), levels, raw.kind)


def _check_same_units(fitted: Kind, given: Kind, where: str) -> None:
    """Dates and durations are held in seconds, which a bare number need not be."""
    plural = {"date": "dates", "duration": "durations"}
    before, now = (plural.get(kind, "numbers") for kind in (fitted, given))
    if before != now and given not in ("text", "category"):
        raise ValueError(
            f"{where} held {before} in fit and now holds {now}, whose unit is not known. Convert "
            f"it to {before}; for dates, pd.to_datetime has unit=."
        )


def read_training_data(X: Any, y: Any, categorical: Any) -> tuple[list[Column], Array, Schema]:
    """Read the data of a regressor. `categorical` names numeric columns that are codes."""
    features, schema = read_features(X, categorical)
    target = column_or_1d(np.column_stack([c.values for c in read_targets(y)[0]]))
    check_target_fits(X, y, features, target)
    return features, target, schema


def check_target_fits(X: Any, y: Any, features: list[Column], values: Array) -> None:
    if np.asarray(y).shape[1:] == (1,):
        column_or_1d(y, warn=True)
    check_consistent_length(features[0].values, values)
    check_indexes_agree({"X": X, "y": y})


def read_features(X: Any, categorical: Any = None) -> tuple[list[Column], Schema]:
    table = read_table(X, "X")
    require_columns(table, X)
    if not len(table[0].values):
        raise ValueError("X has no rows. Pass at least one.")
    features = [as_candidate(raw, allow_nan=False) for raw in table]
    for suspicion in suspect_labels([(f"Column {raw.label!r}", raw) for raw in table]):
        warn(suspicion.message, AssumptionWarning)
    labels = [raw.label for raw in table]
    for position in positions_of(as_labels(categorical), labels, "categorical_features"):
        if features[position].levels is None:
            levels, codes = np.unique(features[position].values, return_inverse=True)
            features[position] = Column(labels[position], codes * 1.0, tuple(levels.tolist()))
    return features, Schema.of(table, features, allow_nan=False)


def warn_of_misleading_names(table: list[RawColumn]) -> None:
    if misnamed := [raw for raw in table if raw.name is not None and raw.name != raw.label]:
        warn(
            "The column names of X are not strings, so labels are positions, from 0, in results "
            f"and in arguments such as do: the column named {misnamed[0].name!r} has the label "
            f"{misnamed[0].label}. To use the names, set X.columns = X.columns.astype(str).",
            UserWarning,
        )


def require_columns(table: list[RawColumn], X: Any) -> None:
    if not table:
        raise ValueError(
            f"X has 0 feature(s) (shape={np.shape(X)}) while a minimum of 1 is required. "
            "Pass at least one column."
        )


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

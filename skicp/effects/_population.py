"""Read whom an effect is for: the subgroups and the survey weights of the asked rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skicp._data.frames import RawColumn, check_indexes_agree, read_table, read_vector
from skicp._data.labels import is_collection, positions_of
from skicp._data.sample import Array, Column
from skicp._data.variables import check_spelling, level_of
from skicp._search.fit import Fit
from skicp.effects._averages import Population

# Subgroups with fewer rows are mostly the values of a number that was not cut into bins.
_FEWEST_ROWS_EACH = 5


def read_population(
    fit: Fit, X: Any, rows: Sequence[Column], by: Any, sample_weight: Any
) -> tuple[Population | None, list[Any]]:
    """Return the population of the `rows` that were read from X, and its subgroups' names."""
    if by is None and sample_weight is None:
        return None, []
    check_indexes_agree({"X": X, "by": by, "sample_weight": sample_weight})
    n_rows, used = len(rows[0].values), fit.schema.used_rows
    # Where the fit's rows would stand among the asked ones.
    fitted = np.flatnonzero(used) if used is not None and len(used) == n_rows else np.arange(n_rows)
    is_fitted = all(
        np.array_equal(new.values[fitted], old.values, equal_nan=True)
        for new, old in zip(rows, fit.sample.candidates, strict=True)
    )

    def read(values: Any, name: str) -> RawColumn:
        raw = read_vector(values, name, name)
        if X is None and used is not None and len(raw.values) == len(used):
            # The values are for the table that `fit` was given, of which it left some rows out.
            raw = raw.take(used)
        if len(raw.values) != n_rows:
            raise ValueError(
                f"{name} has {len(raw.values):,} values, and there are {n_rows:,} rows to average "
                "over. Pass one for each row of X, or of the fitted table if X is not given."
            )
        return raw

    weights = np.ones(n_rows)
    if sample_weight is not None:
        weights = _checked_weights(read(sample_weight, "sample_weight"))
    codes, names = np.zeros(n_rows, dtype=np.intp), list[Any]()
    if by is not None:
        codes, names = _subgroups(read(by, "by") if is_collection(by) else _column(fit, X, by))
    return Population(
        weights, codes, fitted if is_fitted else None, sample_weight is not None
    ), names


def _checked_weights(raw: RawColumn) -> Array:
    weights = raw.as_numbers().values
    if raw.kind not in ("number", "boolean", "long integer"):
        raise ValueError(f"sample_weight must hold numbers; it is of the kind {raw.kind}.")
    if n_bad := np.count_nonzero(~np.isfinite(weights) | (weights < 0)):
        raise ValueError(
            f"sample_weight has {n_bad:,} missing, infinite or negative value(s). Give a row the "
            "weight 0 to leave it out."
        )
    if not weights.any():
        raise ValueError("sample_weight is 0 in every row. Pass weights above 0.")
    return weights / weights.max()


def _column(fit: Fit, X: Any, label: Any) -> RawColumn:
    """Return the column that a label names: a candidate, an environment, or any other of X."""
    known = {c.label: c for c in (*fit.sample.environments, *fit.sample.candidates)}
    if X is not None:
        table = read_table(X, "X")
        if label in fit.schema.levels:
            return table[fit.schema.positions_in(X, "effect_table")[label]]
        return table[positions_of([label], [raw.label for raw in table], "by")[0]]
    positions_of([label], list(dict.fromkeys([*fit.schema.labels, *known])), "by")
    if label not in known:
        raise ValueError(f"The fit has not kept the values of {label!r}. Pass them as by.")
    column = known[label]
    return RawColumn(label, column.kind, column.values, column.levels)


def _subgroups(raw: RawColumn) -> tuple[Array, list[Any]]:
    raw = raw.in_declared_order()
    if n_missing := np.count_nonzero(np.isnan(raw.values)):
        raise ValueError(
            f"by has {n_missing:,} missing value(s). Give those rows a label of their own, such as "
            "'unknown', and pass the labels as by."
        )
    if raw.levels is not None:
        check_spelling(raw, "by")
    distinct, codes = np.unique(raw.values, return_inverse=True)
    if len(distinct) > max(len(codes) / _FEWEST_ROWS_EACH, 2):
        raise ValueError(
            f"by has {len(distinct):,} values on {len(codes):,} rows, which leaves too few rows in "
            "each subgroup. Merge some, or cut a number into bins: by=pd.qcut(values, 4)."
        )
    return codes, [level_of(raw, value) for value in distinct]

"""Whether any fitted rows are like the asked ones.

They are not outside the data, or where a column is moved while its *twin* is held: a column that
determines it, or that it determines.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from skicp._base.warning import warn
from skicp._data.sample import (
    Array,
    Column,
    Columns,
    Sample,
    centered_ranks,
    feature_owners,
    is_constant,
    linear_features,
    standardize,
)
from skicp.exceptions import ExtrapolationWarning
from skicp.regression._engine import solve_penalised

Tables = Sequence[Sequence[Column] | Mapping[int, Column]]

# New rows from the same source often land a little past the farthest fitted one.
_MARGIN = 1.25
# One column determines another if it leaves less than this share of its variance.
_LEAST_LEFT = 0.005
# Enough rows to tell, and enough rows for each value or column that could do it by chance.
_MOST_ROWS, _ROWS_PER_VALUE = 5000, 5


def held_twins(sample: Sample, moved: int, held: Columns) -> Columns:
    """Return the held columns that determine a moved one, or that it determines."""
    held, rows = sample.varying(held), np.flatnonzero(sample.usable_rows((moved, *held)))
    # In a fixed shuffle, since ties in a sorted table would look like a smooth curve.
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_ROWS]
    if not held or len(rows) < 4 * _ROWS_PER_VALUE:
        return ()
    own, others = sample.candidates[moved].take(rows), [c.take(rows) for c in sample.select(held)]
    pairs = zip(held, others, strict=True)
    if twins := tuple(k for k, other in pairs if _follows(own, other) or _follows(other, own)):
        return twins

    # Indicators, or parts of a total, determine each other only together.
    X, y = linear_features(others, len(rows)), linear_features([own], len(rows))
    if _ROWS_PER_VALUE * X.shape[1] > len(rows):
        return ()
    slopes = solve_penalised(X.T @ X, 1e-6 * len(rows), X.T @ y)
    if np.sum((y - X @ slopes) ** 2) >= _LEAST_LEFT * np.sum(y**2):
        return ()
    sizes = np.bincount(feature_owners(others), np.sum(slopes**2, axis=1))
    return tuple(k for k, size in zip(held, sizes, strict=True) if size > _LEAST_LEFT)


def are_seen(table: Sequence[Column], sample: Sample, columns: Columns) -> bool:
    """Tell whether each row's values of some columns occur together in a fitted row."""
    both = [np.append(sample.candidates[k].values, table[k].values) for k in columns]
    scores = np.round(np.nan_to_num(standardize(np.transpose(both)), nan=np.inf), 4)
    codes = np.unique(scores + 0.0, axis=0, return_inverse=True)[1].ravel()
    return bool(np.isin(codes[sample.n_rows :], codes[: sample.n_rows]).all())


def _follows(column: Column, leader: Column) -> bool:
    """Tell whether rows that are neighbours in the leader are so in the column (Chatterjee)."""
    order = np.argsort(leader.values, kind="stable")
    ranks: Array = centered_ranks(column.values)[order]
    steps = np.diff(ranks)
    if leader.levels is not None or _ROWS_PER_VALUE * len(np.unique(leader.values)) <= len(order):
        # Rows with one value say it all, however far the column jumps between values.
        steps = steps[np.diff(leader.values[order]) == 0]
    return bool(len(steps) and np.mean(steps**2) < 2 * _LEAST_LEFT * ranks.var())


def warn_if_outside(tables: Tables, modelled: Columns, changed: Columns, sample: Sample) -> None:
    """Warn of values outside their range, or else of a combination that was never seen."""
    faults = [_range_fault(tables, k, sample) for k in sorted({*modelled, *changed})]
    found = "; ".join(filter(None, faults)) or _combination_fault(tables, modelled, sample)
    if found:
        warn(
            f"The intervention lies outside the data: {found}. There the estimate is an "
            "extrapolation, and the band has no guarantee.",
            ExtrapolationWarning,
        )


def _range_fault(tables: Tables, position: int, sample: Sample) -> str:
    seen = sample.candidates[position]
    if seen.levels is not None or np.isnan(seen.values).all():
        return ""
    low, high = np.nanmin(seen.values), np.nanmax(seen.values)
    values = np.array([table[position].values for table in tables])
    count = np.any((values < low) | (values > high), axis=0).sum()
    return f"{seen.label!r} leaves [{low:.4g}, {high:.4g}] in {count} row(s)" if count else ""


def _combination_fault(tables: Tables, columns: Columns, sample: Sample) -> str:
    """Look for rows outside the ellipsoid that holds all the data (Mahalanobis distance)."""
    numeric = [
        k
        for k, column in zip(columns, sample.select(columns), strict=True)
        if column.levels is None
        and not (is_constant(column.values) or np.isnan(column.values).any())
    ]
    if len(numeric) < 2:
        return ""
    seen, *new = (
        np.column_stack([table[k].values for k in numeric])
        for table in (sample.candidates, *tables)
    )
    center, scale = seen.mean(axis=0), seen.std(axis=0)
    precision = np.linalg.inv(np.corrcoef(seen.T) + 1e-9 * np.eye(len(numeric)))
    scaled = ((points - center) / scale for points in (seen, *new))
    known, *distances = (np.sum(points @ precision * points, axis=1) for points in scaled)
    count = np.any(np.array(distances) > _MARGIN**2 * known.max(), axis=0).sum()
    labels = [sample.labels[k] for k in numeric]
    return f"{count} row(s) combine {labels} as no fitted row does" if count else ""

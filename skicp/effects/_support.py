"""Whether the values of a query lie within the data that were fitted."""

import warnings
from collections.abc import Sequence

import numpy as np

from skicp._data import Column, Columns, Sample, is_constant
from skicp.exceptions import ExtrapolationWarning

Tables = Sequence[Sequence[Column]]

# New rows from the same source often land a little past the farthest fitted one.
_MARGIN = 1.25


def warn_if_outside(tables: Tables, modelled: Columns, changed: Columns, sample: Sample) -> None:
    """Warn of values outside their range, or else of a combination that was never seen."""
    faults = [_range_fault(tables, k, sample) for k in sorted({*modelled, *changed})]
    found = "; ".join(filter(None, faults)) or _combination_fault(tables, modelled, sample)
    if found:
        warnings.warn(
            f"The intervention lies outside the data: {found}. There the estimate is an "
            "extrapolation, and the band has no guarantee.",
            ExtrapolationWarning,
            stacklevel=5,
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

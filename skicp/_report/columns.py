"""Signs that a column is not what it seems."""

import re
from collections.abc import Sequence

import numpy as np
from scipy import special

from skicp._data import Array, Column, Columns, Sample, centered_ranks
from skicp.regression import SharedSplines, SplineRegressor, as_responses

# Codebooks use a few neighbouring codes, such as -997, -998 and -999.
_MOST_CODES, _LEAST_REPEATS = 4, 3
_USUAL_CODE = re.compile(r"-?(9+[78]?|7{2,}|8{2,})(\.9+)?|-[1-9]")
# With so few values, wide gaps are usual, as between doses.
_FEW_VALUES = 10
# A usual code needs only a gap this many times as wide as the nearest tenth of the values.
_CLEAR_GAP = 3
# A lagged copy of the environment is wrong at each change, and nowhere else.
_MISMATCH, _CLOSE_CORRELATION = 0.05, 0.999
# Splines can fit each of fewer values. And a category needs some rows in each level.
_FEWEST_CODES, _ROWS_PER_CODE = 8, 5
# As categories, codes must explain this share of what curves leave, and beyond any doubt.
_FAR_BETTER, _BEYOND_DOUBT = 0.03, 1e-6
_MOST_ROWS, _MOST_COLUMNS = 20_000, 20
# Rows that are all different are no accident if chance would make this many pairs equal.
_EXPECTED_PAIRS = 8


def coded_values(values: Array) -> list[float]:
    """Return the repeated values that lie far outside the rest. A zero is taken to be real."""
    found = []
    for sign in (1, -1):
        extreme = np.fmin.reduce(sign * values)
        if np.count_nonzero(values == sign * extreme) < 2:
            continue
        distinct, counts = np.unique(sign * values[~np.isnan(values)], return_counts=True)
        for n_codes in range(min(_MOST_CODES, len(distinct) - 2), 0, -1):
            codes, rest = sign * distinct[:n_codes], distinct[n_codes:]
            gap, is_usual = rest[0] - distinct[n_codes - 1], all(map(_is_usual_code, codes))
            is_far = gap > np.ptp(rest) and (is_usual or len(rest) > _FEW_VALUES)
            is_apart = is_usual and gap > _CLEAR_GAP * (rest[max(len(rest) // 10, 1)] - rest[0])
            if (is_far or is_apart) and codes.all() and counts[:n_codes].max() >= _LEAST_REPEATS:
                found += codes.tolist()
                break
    return found


def _is_usual_code(value: float) -> bool:
    return bool(_USUAL_CODE.fullmatch(f"{value:.12g}"))


def copies(candidate: Column, environment: Column) -> bool:
    """Tell whether a candidate is the environment under other names, but for a few rows."""
    present = ~np.isnan(candidate.values)
    own, other = candidate.values[present], environment.values[present]
    # Nearly every column is ruled out by its first rows, which saves sorting the others.
    if environment.levels is not None and len(np.unique(own[:1000])) > len(environment.levels):
        return False
    distinct, codes = np.unique(own, return_inverse=True)
    if len(distinct) < 2 or other.min() == other.max():
        return False
    if environment.levels is None:
        return bool(
            abs(np.corrcoef(centered_ranks(own), centered_ranks(other))[0, 1]) > _CLOSE_CORRELATION
        )
    if len(distinct) > len(environment.levels):
        return False
    table = np.zeros((len(distinct), len(environment.levels)))
    np.add.at(table, (codes, other), 1)
    n_mismatched = len(own) - table.max(axis=1).sum()
    return bool(n_mismatched <= _MISMATCH * (len(own) - table.sum(axis=0).max()))


def _is_whole(column: Column) -> bool:
    is_number = column.levels is None and column.kind == "number"
    return (
        is_number and not np.any(column.values[:50] % 1 > 0) and not np.any(column.values % 1 > 0)
    )


def category_codes(sample: Sample, columns: Columns) -> list[Column]:
    """Return the integer columns whose values predict the target far better as categories."""
    suspects = [
        k
        for k in columns
        if _is_whole(sample.candidates[k])
        and len(np.unique(sample.candidates[k].values)) >= _FEWEST_CODES
    ]
    if not suspects:
        return []
    others = sample.complete_columns([k for k in columns if k not in suspects])
    used = [*suspects, *others][:_MOST_COLUMNS]
    rows = sample.only(used).evenly_spaced(_MOST_ROWS)
    responses = as_responses(rows.targets[:1], rows.durations)[-1:]
    splines = SharedSplines(SplineRegressor(interactions=False), rows.candidates, responses)
    residuals = splines.residuals(tuple(range(len(used))))
    return [c for c in rows.candidates[: len(suspects)] if _means_differ(c.values, residuals)]


def _means_differ(values: Array, residuals: Array) -> bool:
    """Run an analysis of variance of the residuals, with a level for each value."""
    _, codes, sizes = np.unique(values, return_inverse=True, return_counts=True)
    total, spare = residuals @ residuals, len(values) - len(sizes)
    if len(sizes) * _ROWS_PER_CODE > len(values) or not total:
        return False
    between = np.sum(np.bincount(codes, residuals) ** 2 / sizes)
    noise = max(total - between, 1e-12 * total) / spare
    pvalue = special.fdtrc(len(sizes), spare, between / len(sizes) / noise)
    return bool(pvalue < _BEYOND_DOUBT and between - len(sizes) * noise > _FAR_BETTER * total)


def count_column(candidates: Sequence[Column], others: Sequence[Column]) -> Column | None:
    """Return the candidate that holds the counts, if the table has one row for each cell."""
    if len(candidates) > _MOST_COLUMNS:
        return None
    for count in (c for c in candidates if _is_whole(c) and np.nanmin(c.values, initial=0) >= 0):
        rest = [c.values for c in (*candidates, *others) if c is not count]
        if len(np.unique(count.values)) > 2 and _are_cells(rest):
            return count
    return None


def _are_cells(columns: list[Array]) -> bool:
    """Tell whether no row repeats, against all odds, and every column is needed for that."""
    n_rows, codes = len(columns[0]), []
    expected_pairs = n_rows**2 / 2
    for values in columns:
        _, own, sizes = np.unique(values, return_inverse=True, return_counts=True)
        expected_pairs *= np.sum((sizes / n_rows) ** 2)
        if expected_pairs < _EXPECTED_PAIRS:
            return False
        codes += [own] if len(sizes) > 1 else []

    def are_distinct(table: Array) -> bool:
        return bool(table.size) and np.unique(table, axis=1).shape[1] == n_rows

    table = np.array(codes)
    return are_distinct(table) and not any(
        are_distinct(np.delete(table, k, axis=0)) for k in range(len(table))
    )

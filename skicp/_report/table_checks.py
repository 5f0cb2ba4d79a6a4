"""Signs that a column is not what it seems, or that rows are not independent."""

import re
from collections.abc import Sequence

import numpy as np
from scipy import special

from skicp._data.sample import Array, Column, Columns, Sample, is_constant
from skicp._series.steps import centered_within
from skicp.regression import SplineRegressor
from skicp.regression._regressor import SharedSplines
from skicp.regression._residuals import as_responses, is_exact_fit

# Codebooks use a few neighbouring codes, such as -997, -998 and -999.
_MOST_CODES, _LEAST_REPEATS = 4, 3
_USUAL_CODE = re.compile(r"-?(9+[78]?|7{2,}|8{2,})(\.9+)?|-[1-9]")
# With so few values, wide gaps are usual, as between doses.
_FEW_VALUES = 10
# A usual code needs only a gap this many times as wide as the nearest tenth of the values.
_CLEAR_GAP = 3
# Splines can fit each of fewer values. And a category needs some rows in each level.
_FEWEST_CODES, _ROWS_PER_CODE = 8, 5
# As categories, codes must explain this share of what curves leave, and beyond any doubt.
_FAR_BETTER, _BEYOND_DOUBT = 0.03, 1e-6
_MOST_ROWS, _MOST_COLUMNS = 20_000, 20
# Rows that are all different are no accident if chance would make this many pairs equal.
_EXPECTED_PAIRS = 8
_LEAST_AUTOCORRELATION, _LEAST_Z, _LONGEST_LAG = 0.1, 3.5, 60
_LEAST_REPEATED_SHARE = 0.05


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
        expected_pairs *= float(sizes @ (sizes - 1)) / (n_rows * (n_rows - 1))
        if expected_pairs < _EXPECTED_PAIRS:
            return False
        codes += [own] if len(sizes) > 1 else []

    def are_distinct(table: Array) -> bool:
        return bool(table.size) and np.unique(table, axis=1).shape[1] == n_rows

    table = np.array(codes)
    return are_distinct(table) and not any(
        are_distinct(np.delete(table, k, axis=0)) for k in range(len(table))
    )


def count_repeats(sample: Sample, searched: Columns) -> int:
    """Count the rows that repeat another, unless the ties of discrete data explain them."""
    others = [k for k in range(len(sample.candidates))[:_MOST_COLUMNS] if k not in searched]
    columns = [
        c.values
        for c in (*sample.targets, *sample.environments, *sample.select([*searched, *others]))
    ]
    columns += [] if sample.durations is None else [sample.durations]
    least = max(_LEAST_REPEATED_SHARE * sample.n_rows, 5)
    if any(sample.n_rows - len(np.unique(values)) < least for values in columns):
        return 0
    rng = np.random.default_rng(0)
    codes = [np.unique(values, return_inverse=True)[1] for values in columns]
    # A row's key is a sum of random numbers, so one column can be taken out again.
    parts = np.array([rng.integers(2**55, size=code.max() + 1)[code] for code in codes])
    keys = parts.sum(axis=0)
    units = sample.groups if sample.series is None else sample.series.steps
    if units is not None:
        # Copies within one unit do no harm.
        keys = keys[rows := np.unique(keys + units, return_index=True)[1]]
        parts = parts[:, rows]
    distinct, first, counts = np.unique(keys, return_index=True, return_counts=True)
    n_repeats, n_pairs = len(keys) - len(distinct), _equal_pairs(keys)
    if n_repeats < least:
        return 0
    # How often chance makes rows equal shows in how often it makes them equal but for one column.
    chances = np.array([_equal_pairs(part[first]) for part in parts]) / max(
        _equal_pairs(0 * first), 1
    )
    near = np.array([_equal_pairs(keys - part) for part in parts]) - n_pairs
    expected = max(
        np.max(near * chances / np.maximum(1 - chances, 0.01)), chances.prod() * len(keys) ** 2 / 2
    )
    are_multiples = (
        len(distinct) >= 10 and np.gcd.reduce(counts) > 1 and counts.min() < counts.max()
    )
    return n_repeats if n_pairs > 10 * expected + 5 or are_multiples else 0


def _equal_pairs(keys: Array) -> float:
    counts = np.unique(keys, return_counts=True)[1]
    return float(counts @ (counts - 1) / 2)


def row_autocorrelation(sample: Sample, columns: Columns) -> float:
    """Return the autocorrelation of a set's residuals in row order, or 0 if it is negligible.

    Sorting by a column makes neighbours alike in it, so such columns are regressed out as well.
    Sorting by the target makes any residuals alike, and then nothing can be said.
    """
    n_blocks = sum(len(column.levels or ()) for column in sample.environments[:1])
    targets = [target.values for target in sample.targets]
    if sample.durations is not None:
        targets.append(sample.durations)
    if any(_is_sorted(values, n_blocks) for values in targets if not is_constant(values)):
        return 0.0
    rows = slice(_MOST_ROWS)
    sorting = [
        k for k, column in enumerate(sample.candidates) if _is_sorted(column.values[rows], n_blocks)
    ]
    given = sample.select(sorted({*columns, *sorting[:5]})) + [
        e for e in sample.environments if e.levels is None
    ]
    response = as_responses(sample.targets[:1], sample.durations)[-1:, rows]
    regressor = SplineRegressor(interactions=False, robust=False)
    splines = SharedSplines(
        regressor, [column.take(rows) for column in given], response, in_test=True
    )
    residuals = splines.residuals(tuple(range(len(given))))
    if is_exact_fit(residuals, response.std()):
        return 0.0
    for codes in (e.values[rows] for e in sample.environments if e.levels is not None):
        residuals = centered_within(residuals, codes)
    # Later lags find seasons, and series whose rows are interleaved.
    for lag in range(1, min(_LONGEST_LAG, len(residuals) // 4) + 1):
        products, least = residuals[lag:] * residuals[:-lag], _LEAST_Z + (lag > 1)
        correlation = products.sum() / (residuals @ residuals + 1e-300)
        if correlation > _LEAST_AUTOCORRELATION and products.sum() > least * np.sqrt(
            products @ products
        ):
            return float(correlation)
    return 0.0


def _is_sorted(values: Array, n_blocks: int) -> bool:
    """Tell whether values only rise, or only fall, but for the starts of some blocks."""
    steps = np.diff(values)
    ups, downs = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(min(ups, downs) <= max(0.1 * (ups + downs), min(n_blocks, 0.1 * len(values))))

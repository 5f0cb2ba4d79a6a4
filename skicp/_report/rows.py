"""Signs that rows are not independent."""

import numpy as np

from skicp._data import Array, Columns, Sample, is_constant
from skicp._series import centered_within
from skicp.regression import SharedSplines, SplineRegressor, as_responses, is_exact_fit

_MOST_ROWS, _MOST_COLUMNS = 20_000, 20
_LEAST_AUTOCORRELATION, _LEAST_Z, _LONGEST_LAG = 0.1, 3.5, 60
_LEAST_REPEATS = 0.05


def count_repeats(sample: Sample, searched: Columns) -> int:
    """Count the rows that repeat another, unless the ties of discrete data explain them."""
    others = [k for k in range(len(sample.candidates))[:_MOST_COLUMNS] if k not in searched]
    columns = [
        c.values
        for c in (*sample.targets, *sample.environments, *sample.select([*searched, *others]))
    ]
    columns += [] if sample.durations is None else [sample.durations]
    least = max(_LEAST_REPEATS * sample.n_rows, 5)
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

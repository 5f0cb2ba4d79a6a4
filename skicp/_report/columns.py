"""Signs that a column is not what it seems."""

import re

import numpy as np

from skicp._data import Array, Column, centered_ranks

# Codebooks use a few neighbouring codes, such as -997, -998 and -999.
_MOST_CODES, _LEAST_REPEATS = 4, 3
_USUAL_CODE = re.compile(r"-?(9+[78]?|7{2,}|8{2,})(\.9+)?|-[1-9]")
# With so few values, wide gaps are usual, as between doses.
_FEW_VALUES = 10
# A usual code needs only a gap this many times as wide as the nearest tenth of the values.
_CLEAR_GAP = 3
# A lagged copy of the environment is wrong at each change, and nowhere else.
_MISMATCH, _CLOSE_CORRELATION = 0.05, 0.999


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

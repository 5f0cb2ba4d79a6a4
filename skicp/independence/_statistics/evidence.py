"""From the statistics of a set to its p-value at any tolerance, and back.

Evidence is a table with one row per family, that is, per score of the residuals. The families
of one target and one environment column form a block. Cauchy's rule combines a block, and
Bonferroni's the blocks.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from skicp._data import Array

# The columns: a chi-squared statistic and its freedom; the partial correlation; the share of
# that correlation's standard error which the statistic implies; the correlation that the fit's
# own bias may cause; the family's weight in its block; and, in a block's first row only, the
# block's share of the level.
STATISTIC, FREEDOM, CORRELATION, ISOTROPY, ALLOWANCE, WEIGHT, SHARE = range(7)
_BISECTIONS = 22
_MOST_BIAS, _MANY_ROWS = 0.06, 10_000


def bias_allowance(determined: Array, explained: float, n_rows: int) -> Array:
    """Return the correlation that the fits' own errors may cause.

    Splines cannot fit a step, so where a set all but determines the environment, what they leave
    of it is bias, and any misfit of the target correlates with that. The misfit matters when
    little noise hides it, or when rows are many. Allowing for it elsewhere would only cost power.
    """
    exposure = max(max(explained, 0.0) ** 3, n_rows / (n_rows + _MANY_ROWS))
    return _MOST_BIAS * determined**2 * exposure


def no_evidence() -> Array:
    return np.array([[0.0, 1.0, 0.0, 1.0, 0.0, 1.0, 1.0]])


def pool_evidence(parts: Sequence[Array], shares: Any) -> Array:
    pooled = np.concatenate(parts)
    pooled[:, SHARE] *= np.repeat(shares, [len(part) for part in parts])
    return pooled


def family_pvalues(evidence: Array, tolerance: Any) -> Array:
    """Test that each family's correlation is at most the tolerance.

    The statistic grows with the square of the correlation, at a rate that reflects the rows'
    number and dependence. Scaling it down to the tolerance gives the null's noncentrality.
    """
    statistic, freedom, correlation, isotropy, allowance = evidence.T[:WEIGHT]
    share = (tolerance**2 + allowance**2) / (correlation**2 + 1e-200)
    return noncentral_tail(statistic, freedom, statistic * np.minimum(share, 1e6) ** isotropy)


def set_pvalue(evidence: Array, tolerance: float) -> float:
    return float(_block_pvalues(evidence, tolerance).min(initial=1.0))


def violation(evidence: Array) -> float:
    """Estimate the largest correlation, less the part that chance alone would give."""
    signal = 1 - evidence[:, FREEDOM] / np.maximum(evidence[:, STATISTIC], 1e-12)
    return float(min(np.max(evidence[:, CORRELATION] * np.sqrt(np.maximum(signal, 0))), 1.0))


def least_tolerances(sets: Sequence[Array], alpha: float) -> Array:
    """Return, for the evidence of each set, the least tolerance at which it passes."""
    evidence, sizes = np.concatenate(sets), [len(part) for part in sets]
    owner = np.repeat(np.arange(len(sets)), sizes)
    first_blocks = np.searchsorted(owner[evidence[:, SHARE] > 0], np.arange(len(sets)))

    def passes(tolerances: Array) -> Array:
        return (
            np.minimum.reduceat(_block_pvalues(evidence, tolerances[owner]), first_blocks) > alpha
        )

    low = np.zeros(len(sets))
    high = 1.0 * ~passes(low)
    for _ in range(_BISECTIONS if high.any() else 0):
        middle = (low + high) / 2
        passed = passes(middle)
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    return high


def _block_pvalues(evidence: Array, tolerance: Any) -> Array:
    starts = np.flatnonzero(evidence[:, SHARE])
    combined = cauchy_combination(family_pvalues(evidence, tolerance), evidence[:, WEIGHT], starts)
    return combined / evidence[starts, SHARE]


def cauchy_combination(pvalues: Array, weights: Array, starts: Any) -> Array:
    """Combine the dependent p-values from each start to the next (Liu and Xie, 2020).

    Capping them keeps one p-value near 1 from cancelling the evidence of the others.
    """
    capped = np.minimum(np.maximum(pvalues, 1e-300), 0.9)
    totals = np.add.reduceat(weights / np.tan(np.pi * capped), starts)
    return np.arctan2(np.add.reduceat(weights, starts), totals) / np.pi


def noncentral_tail(statistic: Array, freedom: Array, noncentrality: Array) -> Array:
    """Return the noncentral chi-squared tail, by Lugannani and Rice's saddlepoint formula.

    SciPy sums a series whose length grows with the noncentrality, and so with the rows.
    """
    statistic = np.maximum(statistic, 1e-12)
    tilt = 2 * statistic / (freedom + np.sqrt(freedom**2 + 4 * noncentrality * statistic)) - 1
    # At the mean the formula divides 0 by 0; this is a thousandth of a standard deviation.
    spread = np.sqrt(noncentrality * (1 + tilt) + freedom / 2)
    tilt = np.copysign(np.maximum(np.abs(tilt), 1e-3 / np.maximum(spread, 1)), tilt)
    root = np.copysign(np.sqrt(noncentrality * tilt**2 + freedom * (tilt - np.log1p(tilt))), tilt)
    spread = np.sqrt(noncentrality * (1 + tilt) + freedom / 2)
    density = np.exp(-(root**2) / 2) / np.sqrt(2 * np.pi)
    return special.ndtr(-root) + density * (1 / (tilt * spread) - 1 / root)

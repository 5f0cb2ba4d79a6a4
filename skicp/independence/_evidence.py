"""From the statistics of a set to its p-value at any tolerance, and back.

A family is one score of the residuals. The families of one target and one environment column
form a block. Cauchy's rule combines a block's p-values, and Bonferroni's the blocks'. Symbols
are those of the manual's page "The method".
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skicp._data.sample import Array

# In Cauchy's rule a p-value near 1 weighs as much as one near 0, and would cancel it.
PVALUE_CAP = 0.9
# Enough halvings to find a tolerance to 1e-6.
_N_BISECTIONS = 22
# Past this ratio of tolerance to correlation, squared, the p-value is 1 to all digits.
_LARGEST_RATIO = 1e6
_TINY = 1e-200


class Evidence(NamedTuple):
    """All that a set's p-value depends on, apart from the tolerance."""

    # One value per family:
    statistic: Array  # X, which is chi-squared under the null
    degrees_of_freedom: Array  # nu
    correlation: Array  # rho, the partial correlation of the score and the environment
    isotropy: Array  # gamma, 1 if the sums are equally precise in every direction
    kept: Array  # the share of X that a second look has left standing
    weight: Array  # w, in Cauchy's rule
    # One value per block:
    block_sizes: Array  # how many of the families are the block's
    level_shares: Array  # its share of the level, in Bonferroni's rule
    # 1 for an environment column. For a known column, how closely it follows the environments.
    exposures: Array

    @classmethod
    def none(cls) -> "Evidence":
        """Return the evidence of a set that no tolerance rejects."""
        zero, one = np.zeros(1), np.ones(1)
        return cls(
            statistic=zero,
            degrees_of_freedom=one,
            correlation=zero,
            isotropy=one,
            kept=one,
            weight=one,
            block_sizes=np.array([1]),
            level_shares=one,
            exposures=one,
        )

    @classmethod
    def joined(cls, parts: Sequence["Evidence"]) -> "Evidence":
        """Return the blocks of all parts, one after another."""
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def undiscounted(self) -> "Evidence":
        """Return this evidence as it was before any second look."""
        return self._replace(kept=np.ones(len(self.kept)))

    def against_offsets(self) -> "Evidence":
        """Return this evidence for a tolerance that allows only for offsets of the environments.

        They reach a known column's block only as far as that column follows the environments.
        """
        exposures = np.repeat(np.maximum(self.exposures, 1e-9), self.block_sizes)
        return self._replace(correlation=self.correlation / exposures)

    def at_share(self, share: float) -> "Evidence":
        """Return this evidence for a test that gets only a share of the level."""
        return self._replace(level_shares=share * self.level_shares)


def set_pvalue(evidence: Evidence, tolerance: float) -> float:
    """Return the p-value of the null that no family's correlation exceeds the tolerance."""
    return float(_block_pvalues(evidence, tolerance).min(initial=1.0))


def environment_pvalue(evidence: Evidence, tolerance: float) -> float:
    """Return the p-value that the environments would give without the known columns."""
    own = evidence.exposures == 1
    pvalues = _block_pvalues(evidence, tolerance)[own] * evidence.level_shares[own].sum()
    return float(pvalues.min(initial=1.0))


def family_pvalues(evidence: Evidence, tolerance: Any) -> Array:
    """Test, for each family, that its correlation is at most the tolerance."""
    standing = evidence.kept * evidence.statistic
    if not np.any(tolerance):
        return special.chdtrc(evidence.degrees_of_freedom, np.maximum(standing, 0))
    noncentrality = _null_noncentrality(evidence, tolerance)
    return noncentral_tail(standing, evidence.degrees_of_freedom, noncentrality)


def violation(evidence: Evidence) -> float:
    """Estimate the largest correlation, less the part that chance alone would give."""
    signal_share = 1 - evidence.degrees_of_freedom / np.maximum(evidence.statistic, 1e-12)
    return float(min(np.max(evidence.correlation * np.sqrt(np.maximum(signal_share, 0))), 1.0))


def largest_violation(evidence: Evidence) -> float:
    """Return the largest of the families' correlations at their upper 95% confidence limits."""
    roots = np.sqrt(np.maximum(evidence.statistic, 1e-12))
    signals = np.sqrt(np.maximum(evidence.statistic - evidence.degrees_of_freedom + 1, 0))
    # The statistic's root is the correlation in units of its standard error.
    return float(np.max(evidence.correlation / roots * (signals + special.ndtri(0.95))))


def least_tolerances(sets: Sequence[Evidence], alpha: float) -> Array:
    """Return, for the evidence of each set, the least tolerance at which it passes."""
    evidence = Evidence.joined(sets)
    set_of_family = np.repeat(np.arange(len(sets)), [len(part.statistic) for part in sets])
    first_blocks = _starts(np.array([len(part.block_sizes) for part in sets]))

    def passes(tolerances: Array) -> Array:
        pvalues = _block_pvalues(evidence, tolerances[set_of_family])
        return np.minimum.reduceat(pvalues, first_blocks) > alpha

    # A p-value grows with the tolerance, so all sets are bisected at once.
    low = np.zeros(len(sets))
    high = 1.0 * ~passes(low)
    for _ in range(_N_BISECTIONS if high.any() else 0):
        middle = (low + high) / 2
        passed = passes(middle)
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    return high


def _null_noncentrality(evidence: Evidence, tolerance: Any) -> Array:
    """Return lambda = X (tolerance² / rho²)^gamma.

    The statistic grows with the square of the correlation, at a rate that reflects the rows'
    number and dependence. Scaling it down to the tolerance gives the null's noncentrality.
    """
    ratio = tolerance**2 / (evidence.correlation**2 + _TINY)
    return evidence.statistic * np.minimum(ratio, _LARGEST_RATIO) ** evidence.isotropy


def _block_pvalues(evidence: Evidence, tolerance: Any) -> Array:
    pvalues = family_pvalues(evidence, tolerance)
    combined = cauchy_combination(pvalues, evidence.weight, _starts(evidence.block_sizes))
    return combined / evidence.level_shares


def _starts(sizes: Array) -> Array:
    return sizes.cumsum() - sizes


def cauchy_combination(pvalues: Array, weights: Array, starts: Any) -> Array:
    """Combine the dependent p-values from each start to the next (Liu and Xie, 2020)."""
    capped = np.minimum(np.maximum(pvalues, 1e-300), PVALUE_CAP)
    # Cotangents keep the digits of a small p-value, which tan(pi (1/2 - p)) would lose.
    totals = np.add.reduceat(weights / np.tan(np.pi * capped), starts)
    return np.arctan2(np.add.reduceat(weights, starts), totals) / np.pi


def noncentral_tail(statistic: Array, degrees_of_freedom: Array, noncentrality: Array) -> Array:
    """Return the noncentral chi-squared tail, by Lugannani and Rice's (1980) saddlepoint formula.

    SciPy sums a series whose length grows with the noncentrality, and so with the rows.
    """
    nu, statistic = degrees_of_freedom, np.maximum(statistic, 1e-12)
    # With the saddlepoint t, the tilt is 1 / (1 - 2 t) - 1.
    tilt = 2 * statistic / (nu + np.sqrt(nu**2 + 4 * noncentrality * statistic)) - 1
    # At the mean the formula divides 0 by 0, so stay a thousandth of a standard deviation away.
    spread = np.sqrt(noncentrality * (1 + tilt) + nu / 2)
    tilt = np.copysign(np.maximum(np.abs(tilt), 1e-3 / np.maximum(spread, 1)), tilt)
    # Twice the gap between t X and the cumulant function, at the saddlepoint.
    deviance = noncentrality * tilt**2 + nu * (tilt - np.log1p(tilt))
    signed_root = np.copysign(np.sqrt(deviance), tilt)
    wald_root = tilt * np.sqrt(noncentrality * (1 + tilt) + nu / 2)
    density = np.exp(-deviance / 2) / np.sqrt(2 * np.pi)
    return special.ndtr(-signed_root) + density * (1 / wald_root - 1 / signed_root)

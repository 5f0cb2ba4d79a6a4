"""Random-effects meta-analysis of estimates that may share a part of their error."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from skicp._data.sample import Array

# Shared errors below this share of an estimate's own variance count as its own, to save time.
_NEGLIGIBLE = 0.01
# The variance between estimates is integrated over so many of its quantiles.
_N_QUANTILES = 40
# The degrees of freedom of a variance that is known.
KNOWN = 1e9
# The prior variance settles within so many rounds.
_N_ROUNDS = 5
# Standard deviations that differ more than tenfold count as that far apart, in the prior alone.
_LEAST_SHARE = 0.01


class Pooled(NamedTuple):
    """The mean and its interval, the spread around it, and the interval for a new estimand."""

    estimate: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    spread: float = np.nan
    pvalue_equal: float = np.nan
    new_lower: float = np.nan
    new_upper: float = np.nan


class _Fit(NamedTuple):
    mean: float
    variance: float
    cochrans_q: float
    weights: Array  # of each estimate in the mean
    studentised: Array  # each residual over its standard error


@dataclass(frozen=True)
class Estimates:
    """Their errors have the covariance diag(`variances`) + `shared` `shared`'.

    `degrees_of_freedom` says how well each variance is known, and `pooled_freedom` how well a
    factor is that all of them share.
    """

    values: Array
    variances: Array
    degrees_of_freedom: Array
    shared: Array
    pooled_freedom: float = KNOWN

    @classmethod
    def of(
        cls, values: Array, variances: Array, freedom: Array, shared: Array, pooled: float = KNOWN
    ) -> "Estimates":
        """Keep only those directions of the shared error that matter."""
        errors = np.sqrt(variances)[:, None]
        directions, sizes, _ = np.linalg.svd(shared / errors, full_matrices=False)
        factors, matters = errors * directions * sizes, sizes**2 > _NEGLIGIBLE
        own = variances + np.sum(factors[:, ~matters] ** 2, axis=1)
        return cls(values, own, freedom, factors[:, matters], pooled)

    @classmethod
    def from_unit_sums(
        cls, values: Array, sums: Array, further_variances: Array, freedom: Array
    ) -> "Estimates":
        """Take the covariance from each estimate's influence on independent units.

        Among many estimates most correlations are noise, so all are shrunk towards 0, as by
        Schäfer and Strimmer (2005).
        """
        errors = np.sqrt(np.sum(sums**2, axis=1) + further_variances + 1e-300)
        scaled = sums / errors[:, None]
        correlations, noise = scaled @ scaled.T, scaled**2 @ (scaled**2).T
        np.fill_diagonal(correlations, 0)
        share_of_noise = (noise.sum() - noise.trace()) / (np.sum(correlations**2) + 1e-300)
        sizes, directions = np.linalg.eigh(max(1 - share_of_noise, 0) * correlations)
        own = max(1 + sizes[0], 1e-9) * errors**2
        return cls.of(
            values, own, freedom, errors[:, None] * directions * np.sqrt(sizes - sizes[0])
        )

    def pvalue_equal(self) -> float:
        """Test by Cochran's Q that all estimate one value.

        Q is too large where variances are estimated from few rows. So it shrinks as the residuals'
        sum of squares does when each Student's t is replaced by its normal score.
        """
        if len(self.values) < 2:
            return np.nan
        fit = self.fit(0.0)
        tails = special.stdtr(self.degrees_of_freedom, -np.abs(fit.studentised))
        scores = special.ndtri(np.maximum(tails, 1e-300))
        share = (scores @ scores + 1e-300) / (fit.studentised @ fit.studentised + 1e-300)
        n_spare = len(self.values) - 1
        return float(special.fdtrc(n_spare, self.pooled_freedom, share * fit.cochrans_q / n_spare))

    def between_variance(self) -> float:
        """Paule and Mandel's estimate: that at which Q equals its degrees of freedom."""
        n_spare, largest = len(self.values) - 1, 2 * np.var(self.values, ddof=1)
        if self.fit(0.0).cochrans_q <= n_spare:
            return 0.0
        if self.fit(largest).cochrans_q >= n_spare:
            # Only rounding can do this, where the shared error dwarfs all else.
            return float(largest)
        return optimize.brentq(
            lambda between: self.fit(between).cochrans_q - n_spare, 0, largest, xtol=1e-8 * largest
        )

    def heterogeneity(self) -> Pooled:
        """Return only the spread and the test of equality."""
        if len(self.values) < 2:
            return Pooled()
        return Pooled(spread=np.sqrt(self.between_variance()), pvalue_equal=self.pvalue_equal())

    def pooled(self, level: float, further_variance: float = 0.0) -> Pooled:
        """`further_variance` is the mean's, from a dependence that the covariance lacks."""
        if (count := len(self.values)) < 2:
            return Pooled(*self.values[:1])
        between, tail = self.between_variance(), (1 + level) / 2
        fit = self.fit(between)
        variance, sides, new = fit.variance + further_variance, np.array([-1, 1]), [np.nan] * 2
        lower, upper = fit.mean + sides * special.stdtrit(count - 1, tail) * np.sqrt(variance)
        if count > 2:
            # That of Higgins, Thompson and Spiegelhalter (2009), widened where it is too narrow.
            usual = fit.mean + sides * special.stdtrit(count - 2, tail) * np.sqrt(
                variance + between
            )
            mixed = self._prediction_interval(tail, further_variance)
            new = [min(usual[0], mixed[0]), max(usual[1], mixed[1])]
        return Pooled(fit.mean, lower, upper, np.sqrt(between), self.pvalue_equal(), *new)

    def fit(self, between: float) -> _Fit:
        """Generalised least squares, with a further variance `between` the estimands."""
        precisions = 1 / (self.variances + between)
        # By Woodbury's identity, the precision matrix is diag(precisions) - left left'.
        scaled = self.shared * np.sqrt(precisions)[:, None]
        sizes, directions = np.linalg.eigh(scaled.T @ scaled)
        left = (precisions[:, None] * self.shared) @ directions / np.sqrt(1 + np.maximum(sizes, 0))
        weights = precisions - left @ left.sum(axis=0)
        total = max(weights.sum(), 1e-12 * precisions.sum())
        mean = weights @ self.values / total
        residuals = self.values - mean
        whitened = precisions * residuals - left @ (residuals @ left)
        variances = precisions - np.sum(left**2, axis=1) - weights**2 / total
        studentised = whitened / np.sqrt(np.maximum(variances, 1e-12 * precisions))
        return _Fit(mean, 1 / total, max(residuals @ whitened, 0.0), weights / total, studentised)

    def _prediction_interval(self, tail: float, further_variance: float) -> tuple[float, float]:
        """Mix normal laws over the confidence distribution of the variance between estimands.

        The usual interval takes that variance as known, and covers too seldom where it is small
        (Nagashima, Noma and Furukawa, 2019).
        """
        largest = max(np.var(self.values), self.variances.min())
        grid = np.append(0, np.geomspace(1e-3 * self.variances.min(), 1e3 * largest, 50))
        means, variances, q = np.transpose([self.fit(between)[:3] for between in grid])
        wanted = special.chdtri(
            len(self.values) - 1, (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
        )
        # The reciprocal of Q rises nearly in a line with the variance between.
        between = np.interp(1 / wanted, 1 / (q + 1e-300), grid)
        centers = np.interp(between, grid, means)
        spreads = np.sqrt(between + np.interp(between, grid, variances) + further_variance)
        ends = (centers - 10 * spreads).min(), (centers + 10 * spreads).max()

        def quantile(share: float) -> float:
            return optimize.brentq(
                lambda x: special.ndtr((x - centers) / spreads).mean() - share,
                *ends,
                xtol=1e-9 * spreads.min(),
            )

        return quantile(1 - tail), quantile(tail)


def moderated(variances: Array, freedom: Array) -> tuple[Array, Array]:
    """Shrink variances towards each other as far as they seem alike, as limma does (Smyth, 2004).

    Return them with their degrees of freedom. One that has none gets the others' value.
    """
    is_known = (freedom >= 1) & (variances > 0)
    freedom, own = freedom * is_known, freedom[is_known]
    # A discrete target can leave a small environment no residual at all, whatever its noise is.
    least = _LEAST_SHARE * np.average(variances[is_known], weights=own)
    logs = (
        np.log(np.maximum(variances[is_known], least)) - special.digamma(own / 2) + np.log(own / 2)
    )
    noise = special.polygamma(1, own / 2)
    excess = max(np.var(logs, ddof=1) - noise.mean(), 0) if len(logs) > 1 else 0.0
    # The inverse of the trigamma function, to within a few percent.
    prior_freedom = 1 + 2 / max(excess, 1e-9) if excess < 1 else 3 / np.sqrt(excess)
    center = np.average(logs, weights=1 / (noise + excess))
    prior = np.exp(center + special.digamma(prior_freedom / 2) - np.log(prior_freedom / 2))
    squares = freedom * np.nan_to_num(variances)
    for _ in range(_N_ROUNDS):
        shrunk = (prior_freedom * prior + squares) / (prior_freedom + freedom)
        # Under the model this mean is 1. Unlike the logarithms, it does not rely on normal noise.
        prior *= np.sum(squares / shrunk) / own.sum()
    return shrunk, np.minimum(prior_freedom + freedom, own.sum())

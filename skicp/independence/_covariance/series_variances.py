"""The variance V of the sums T = R's, for rows that are dependent in time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse, special

from skicp._data.sample import Array, Series, UntestableError
from skicp._series.long_run import FEWEST_COSINES, flat_cosines, most_cosines, smooth_sums
from skicp._series.steps import centered_within, without_breaks
from skicp.independence._codes import less_regression
from skicp.independence._covariance.scores import Scores
from skicp.independence._covariance.variances import (
    Variance,
    VarianceEstimator,
    from_units,
    positive_part,
    with_last_level,
)

TOO_PERSISTENT = "The series is too short for its dependence."
SHARED_SHOCKS = (
    "The groups share shocks in time, and the periods are too few or too alike to tell those "
    "from a change between the environments."
)
# Levels of the test for shared shocks. A faint sign is enough to allow for them, which costs
# little. It takes a clear one to give a set up.
FAINT_SIGN, _CLEAR_SIGN = 0.3, 0.01
# Up to this many steps, windows are few enough to cost power. There each step is a unit, if the
# long-run variance is less than this many times the variance, and so can be modelled well.
SHORT_SERIES, FAINT_DEPENDENCE = 1000, 1.6


@dataclass(frozen=True)
class SeriesVariance:
    """As for groups, with smooth windows of time as the units, as many as the dependence allows.

    `level_codes` are the codes of a discrete environment. If the environment is time itself,
    `drift` combines the codes into slow ones. `fallback` serves where the dependence is too strong
    for the series' length.
    """

    series: Series
    level_codes: Array | None
    drift: Array | None
    fallback: VarianceEstimator | None

    def __call__(self, scores: Scores, residual_codes: Array) -> Variance:
        changes = self._changes(residual_codes)
        noise = self._without_changes(scores.values, changes)
        weights = residual_codes if self.level_codes is None else with_last_level(residual_codes)
        if self.drift is not None:
            # The slowest contrasts feel the most dependence.
            weights = changes
        most = most_cosines(self.series, len(residual_codes))
        n_cosines, factors, ratios = flat_cosines(noise, weights, self.series, most)
        if n_cosines[0] < FEWEST_COSINES:
            if self.fallback is None:
                raise UntestableError(TOO_PERSISTENT)
            return self.fallback(scores, residual_codes)
        if self.series.n_steps <= SHORT_SERIES:
            # A window is several steps long, and a change inflates its square more than theirs.
            ratios = np.maximum(ratios, _lag_one_ratios(noise, self.series, len(changes)))
            is_faint = np.maximum(ratios, ratios[0]) < FAINT_DEPENDENCE
            n_cosines[is_faint], factors[is_faint] = self.series.n_steps, ratios[is_faint]
        # One empty unit gives a score that is too persistent a statistic of 0.
        empty = np.zeros((len(residual_codes), 1))
        unit_sums = [
            smooth_sums(residual_codes * score, self.series, count)
            if count >= FEWEST_COSINES
            else empty
            for score, count in zip(scores.values, n_cosines, strict=True)
        ]
        return from_units(unit_sums, scores, residual_codes, factors)

    def _changes(self, residual_codes: Array) -> Array:
        """Return, as rows, the directions in which the environments may differ."""
        if self.drift is not None:
            return self.drift @ residual_codes
        if self.level_codes is None:
            return residual_codes
        return np.vstack([residual_codes, self.level_codes])

    def _without_changes(self, scores: Array, changes: Array) -> Array:
        """Take out what differs between environments, which would itself pass for dependence."""
        noise = less_regression(scores, changes)
        if self.drift is None:
            return noise
        pairs = zip(scores, noise, strict=True)
        return np.array([without_breaks(score, rest, self.series) for score, rest in pairs])


def _lag_one_ratios(noise: Array, series: Series, n_removed: int) -> Array:
    """Return (1 + r) / (1 - r) for each row's autocorrelation r, which AIC may have overlooked."""
    sums = np.hstack(series.split(noise))
    correlations = np.sum(sums[:, 1:] * sums[:, :-1], axis=1) / (np.sum(sums**2, axis=1) + 1e-300)
    # Each slow code that was regressed out has lowered it by about 1 / steps.
    correlations = np.clip(correlations + (n_removed + 1) / series.n_steps, 0, 0.9)
    # The other scores are functions of the first, and so no more dependent than it.
    correlations = np.minimum(correlations, correlations[0])
    return (1 + correlations) / (1 - correlations)


@dataclass(frozen=True)
class RestOfSeriesVariance:
    """The variance of one brief regime's sum, from the rest of the series (Andrews, 2003).

    A brief regime lies in one or two windows, so a change in it would be its own variance. Here
    its code slides along the rows that `is_rest` marks instead.
    """

    series: Series
    in_regime: Array
    is_rest: Array

    def __call__(self, scores: Scores, residual_codes: Array) -> Variance:
        steps, n_steps = self.series.steps, self.series.n_steps
        code_power = _periodogram(np.bincount(steps, residual_codes[0]))
        rest_sizes = np.bincount(steps, self.is_rest)
        variances, n_units = [], []
        for score in scores.values:
            noise = centered_within(score, self.is_rest.astype(np.intp)) * self.is_rest
            # The series that the code slides along, which is 0 inside any brief regime.
            step_means = np.bincount(steps, noise) / np.maximum(rest_sizes, 1)
            # By Parseval, these add up to the mean square of the sum over all circular shifts.
            terms = code_power * _periodogram(step_means) / n_steps / np.count_nonzero(rest_sizes)
            variance = 2 * terms.sum()
            variances.append(variance * self._widening(score, noise, variance))
            # Satterthwaite's count, for terms that are exponential variables.
            n_units.append(2 + 4 * terms.sum() ** 2 / (terms @ terms + 1e-300))
        # Bartlett's form expects a variance around 0, which holds the sum's own share.
        own_share = (scores.values @ residual_codes[0]) ** 2 / n_units
        return Variance((variances + own_share)[:, None, None], np.array(n_units), unit_sums=[])

    def _widening(self, score: Array, noise: Array, sum_variance: float) -> float:
        """Return how much wider the noise is in the regime, as when its spread follows a cause."""
        rest_variance = noise[self.is_rest].var() + 1e-300
        # Centring takes the variance of the regime's mean out of its spread.
        expected = max(rest_variance - sum_variance / self.in_regime.sum() ** 2, rest_variance / 4)
        return float(max(score[self.in_regime].var() / expected, 1))


def _periodogram(values: Array) -> Array:
    return np.abs(fft.rfft(values)) ** 2


class Panel(NamedTuple):
    """Each row's group and period."""

    groups: Array
    periods: Array

    def period_means(self, rows: Array) -> Array:
        """Replace each value by the mean of its period."""
        return np.array([row - centered_within(row, self.periods) for row in rows])

    def shock_pvalue(self, noise: Array) -> float:
        """Test that groups are independent, by the sum of squares of the periods' totals.

        Its null, of flipping the groups' signs, is matched to a chi-squared law in two moments.
        """
        # Of the shape (n_groups, n_periods).
        cells = sparse.csr_array((noise, (self.groups, self.periods)))
        own_squares = cells.power(2).sum(axis=1)
        gram = cells @ cells.T if cells.shape[0] < cells.shape[1] else cells.T @ cells
        variance = 2 * (gram.power(2).sum() - own_squares @ own_squares)
        mean, totals = own_squares.sum(), cells.sum(axis=0)
        if variance <= 1e-12 * mean**2:
            return 1.0
        return float(
            special.chdtrc(2 * mean**2 / variance, 2 * mean * (totals @ totals) / variance)
        )


@dataclass(frozen=True)
class TwoWayVariance:
    """Adds the shocks that groups share in time, after Cameron, Gelbach and Miller (2011).

    A shock acts only through the periods' means of R. For that part, what the series of periods
    shows beyond the variance `within` groups is added. `over_periods` is None if they are too few.
    """

    within: VarianceEstimator
    over_periods: SeriesVariance | None
    panel: Panel
    # Whether the environment differs mostly between periods, and not within them.
    follows_time: bool

    def __call__(self, scores: Scores, residual_codes: Array) -> Variance:
        variance = self.within(scores, residual_codes)
        noise = less_regression(scores.values[:1], residual_codes)[0]
        pvalue = self.panel.shock_pvalue(noise)
        if pvalue > FAINT_SIGN:
            return variance
        shared_part = self.panel.period_means(residual_codes)
        # All periods as one unit: that part of T is then no evidence, whatever its size.
        sums = scores.values @ shared_part.T
        as_one_unit = sums[:, :, None] * sums[:, None]
        over_periods = self._over_periods(scores, shared_part)
        if over_periods is None:
            if pvalue > _CLEAR_SIGN:
                return variance
            if self.follows_time:
                raise UntestableError(SHARED_SHOCKS)
            return variance._replace(matrices=variance.matrices + as_one_unit)
        # What the periods show beyond the groups. Noise must not lower the variance.
        excess = positive_part(over_periods.matrices - self.within(scores, shared_part).matrices)
        is_too_persistent = over_periods.n_units == 1
        excess[is_too_persistent] = as_one_unit[is_too_persistent]
        n_units = np.maximum(variance.n_units, over_periods.n_units)
        return Variance(variance.matrices + excess, n_units, unit_sums=[])

    def _over_periods(self, scores: Scores, shared_part: Array) -> Variance | None:
        try:
            return self.over_periods(scores, shared_part) if self.over_periods else None
        except UntestableError:
            return None

"""Likelihoods in which each stratum has its own level, or its own baseline hazard.

Rows are sorted by stratum, and a predictor has the mean 0 within each.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from skicp._data.sample import Array, Sample
from skicp.regression._engine import State
from skicp.regression._survival import Cox

# Newton's method finds a stratum's level to all digits that matter within so many steps.
_N_STEPS = 8


class Stratified(ABC):
    """A state's residuals add up to 0 in each stratum. `events` is what informs a stratum."""

    events: Array
    # Whether the noise has a variance of its own, and one Newton step reaches the maximum.
    is_normal = False
    # A score's square over its information has about the mean 1 + this / events.
    small_sample_excess = 0.0

    def __init__(self, values: Array, strata: Array) -> None:
        self.values, self.strata, self.sizes = values, strata, np.bincount(strata)
        self.edges = np.append(0, np.cumsum(self.sizes))

    @abstractmethod
    def at(self, predictor: Array) -> State: ...

    @abstractmethod
    def levels(self, predictor: Array, offsets: Array) -> Array:
        """Return each stratum's level, beyond the predictor and the stratum's known offset."""

    def absorbed(self, features: Array, predictor: Array, weights: Array) -> tuple[Array, Array]:
        """Return the rows C of the information X'WX - C'C, and where each stratum's begin."""
        sums = np.transpose([self.sums(weights * feature) for feature in features.T])
        roots = np.sqrt(self.sums(weights))[:, None] + 1e-150
        return sums.reshape(len(roots), -1) / roots, np.arange(len(self.edges))

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.edges[:-1])


class StratifiedNormal(Stratified):
    is_normal = True

    def __init__(self, values: Array, strata: Array) -> None:
        super().__init__(values, strata)
        self.events, self.means = self.sizes - 1, self.sums(values) / self.sizes

    def at(self, predictor: Array) -> State:
        residuals = self.values - self.means[self.strata] - predictor
        return State(float(residuals @ residuals) / 2, residuals, np.ones(len(residuals)))

    def levels(self, predictor: Array, offsets: Array) -> Array:
        return self.means - offsets


class StratifiedLogistic(Stratified):
    """The levels have Firth's penalty, which keeps them finite and the slopes nearly unbiased."""

    def __init__(self, values: Array, strata: Array) -> None:
        super().__init__(values, strata)
        self.events = np.minimum(self.sums(values), self.sums(1 - values))
        self._levels = special.logit((self.sums(values) + 0.5) / (self.sizes + 1))

    def at(self, predictor: Array) -> State:
        for _ in range(_N_STEPS):
            logits = self._levels[self.strata] + predictor
            chances = special.expit(logits)
            weights = np.maximum(chances * (1 - chances), 1e-12)
            totals = self.sums(weights)
            residuals = self.values - chances + weights / totals[self.strata] * (0.5 - chances)
            steps = self.sums(residuals) / (totals + 0.25)
            self._levels += steps.clip(-2, 2)
            if np.abs(steps).max() < 1e-4:
                break
        loss = np.sum(np.logaddexp(0, logits) - self.values * logits) - np.log(totals).sum() / 2
        return State(
            loss, residuals - weights * (self.sums(residuals) / totals)[self.strata], weights
        )

    def levels(self, predictor: Array, offsets: Array) -> Array:
        self.at(predictor)
        return self._levels - offsets


class _CoxWithStrata(Cox):
    """The strata follow each other on one clock, and no risk set reaches into the next."""

    def __init__(self, events: Array, durations: Array, strata: Array) -> None:
        clock = strata * len(strata) + np.unique(durations, return_inverse=True)[1]
        self.strata, self.strata_of_times = strata, np.unique(clock[events > 0]) // len(strata)
        self.first_times = np.searchsorted(self.strata_of_times, strata)
        super().__init__(events, clock)

    def _at_risk(self, values: Array) -> Array:
        later = np.append(np.cumsum(np.bincount(self.strata, values)[:0:-1])[::-1], 0)
        return super()._at_risk(values) - later[self.strata_of_times]

    def _accumulate(self, jumps: Array) -> Array:
        totals = np.append(0.0, np.cumsum(jumps))
        return totals[self.reached] - totals[self.first_times]


class StratifiedCox(Stratified):
    # Measured in strata of 7 to 30 events. The log-rank test is known to be liberal in small ones.
    small_sample_excess = 1.5
    # Sums over one stratum are differences of sums over many, so risks must stay within this factor
    # of the mean, on the logarithmic scale.
    _LARGEST_PREDICTOR = 8.0

    def __init__(self, events: Array, durations: Array, strata: Array) -> None:
        super().__init__(events, strata)
        self.events, self.durations = self.sums(events), durations
        self.cox = _CoxWithStrata(events, durations, strata)

    def at(self, predictor: Array) -> State:
        loss, residuals, weights = self.cox.at(self._bounded(predictor)[None])
        return State(loss, residuals[0], np.maximum(weights[0], 0))

    def absorbed(self, features: Array, predictor: Array, weights: Array) -> tuple[Array, Array]:
        """C has each feature's mean among the rows that are at risk at each event."""
        risks = np.exp(self._bounded(predictor))
        sums = np.transpose([self.cox._exposed(risks * feature) for feature in features.T])
        exposed, edges = self.cox._exposed(risks), np.append(0, np.cumsum(self.events))
        return sums.reshape(len(exposed), -1) / exposed[:, None], edges.astype(np.intp)

    def levels(self, predictor: Array, offsets: Array) -> Array:
        """These are logarithms of hazard ratios, against one baseline for all strata."""
        pooled, levels = Cox(self.values, self.durations), np.zeros(len(self.sizes))
        for _ in range(_N_STEPS):
            expected = self.sums(pooled.at((predictor + levels[self.strata])[None]).weights[0])
            levels += np.log((self.events + 0.5) / (expected + 0.5))
        return levels - offsets

    def _bounded(self, predictor: Array) -> Array:
        return predictor.clip(-self._LARGEST_PREDICTOR, self._LARGEST_PREDICTOR)


def stratified(sample: Sample, strata: Array) -> Stratified:
    """Return the likelihood of a sample's one target, which has two classes if it has any."""
    target = sample.targets[0]
    if sample.durations is not None:
        return StratifiedCox(target.values, sample.durations, strata)
    return (StratifiedNormal if target.levels is None else StratifiedLogistic)(
        target.values, strata
    )

"""Cut follow-up into epochs in which the environments are watched in about constant shares.

Where hazards are not proportional, a Cox model's residuals have mean 0 only over the whole of
follow-up. An environment that is watched only early would then seem to differ. A model for each
epoch has no such bias.
"""

from itertools import pairwise

import numpy as np

from skicp._data import Array, Sample
from skicp._series import centered_within, cut_gains

# Each epoch costs a fit, and needs events enough for one.
MOST_EPOCHS, _FEWEST_EVENTS = 8, 30
_MOST_TIMES = 500
# A cut's gain is about the noncentrality that the worst misfit could give the statistic. Chance
# alone gives about 1 for each environment.
_LEAST_GAIN = 4.0


def epoch_events(sample: Sample) -> list[Array]:
    """Return each epoch's event indicator. Together they hold every event once."""
    durations, events = sample.durations, sample.targets[0].values
    assert durations is not None
    event_times = np.sort(durations[events > 0])
    compared = sample.environments + sample.known
    if len(event_times) < 2 * _FEWEST_EVENTS or not compared:
        return [events]
    n_times = min(len(event_times), _MOST_TIMES)
    times = event_times[np.linspace(0, len(event_times) - 1, n_times).astype(int)]
    events_per_time = len(event_times) / n_times
    shares = np.vstack(
        [_watched_shares(column.strata(), events, durations, times) for column in compared]
    )
    margin, can_cut = int(np.ceil(_FEWEST_EVENTS / events_per_time)), np.diff(times) > 0
    epochs = np.zeros(n_times, dtype=np.intp)
    for _ in range(MOST_EPOCHS - 1):
        centered = np.array([centered_within(row, epochs) for row in shares])
        gains = events_per_time * can_cut * cut_gains(centered, epochs, margin).sum(axis=0)
        if gains.max() < _LEAST_GAIN + len(shares) - len(compared):
            break
        epochs[gains.argmax() + 1 :] += 1
    ends = [-np.inf, *times[:-1][np.diff(epochs) > 0], np.inf]
    return [events * (start < durations) * (durations <= end) for start, end in pairwise(ends)]


def _watched_shares(strata: Array, events: Array, durations: Array, times: Array) -> Array:
    """Return each stratum's share of those not yet censored, over the root of its share of rows.

    Censoring is estimated by Kaplan and Meier's product, between consecutive `times`.
    """
    strata = np.unique(strata, return_inverse=True)[1]
    shape = (strata.max() + 1, len(times) + 1)
    cells = np.ravel_multi_index((strata, np.searchsorted(times, durations, "right")), shape)
    left, censored = (
        np.bincount(cells, weights, np.prod(shape)).reshape(shape) for weights in (None, 1 - events)
    )
    at_risk = np.cumsum(left[:, ::-1], axis=1)[:, ::-1]
    watched = at_risk[:, :1] * np.cumprod(1 - censored / np.maximum(at_risk, 1), axis=1)[:, :-1]
    return watched / watched.sum(axis=0) / np.sqrt(at_risk[:, :1] / len(strata))

"""Find steps in the mean of a series, by binary segmentation."""

import numpy as np

from skicp._data.sample import Array, Series

_MOST_BREAKS = 5
# What a step must gain, in twice the log-likelihood. The best of a few hundred cuts through
# independent noise seldom gains that much.
BREAK_COST = 12.0


def without_breaks(score: Array, smooth_rest: Array, series: Series) -> Array:
    """Return the score less a few steps if that is clearly the better model, else `smooth_rest`.

    A step passes for strong dependence, so a larger break would be harder to detect. A random
    walk gains nothing from steps, once its last value is known.
    """
    best, least = smooth_rest, _autoregressive_deviance(smooth_rest, series)
    segments, rest = np.zeros(series.n_steps, dtype=np.intp), score - score.mean()
    for n_breaks in range(1, _MOST_BREAKS + 1):
        gains = cut_gains(np.bincount(series.steps, rest)[None], segments)[0]
        segments[gains.argmax() + 1 :] += gains.max() > 0
        rest = centered_within(score, segments[series.steps])
        if (cost := _autoregressive_deviance(rest, series) + BREAK_COST * n_breaks) < least:
            best, least = rest, cost
    return best


def _autoregressive_deviance(values: Array, series: Series) -> float:
    """Return minus twice the log-likelihood of an autoregression of order 1, up to a constant."""
    sums = np.bincount(series.steps, values)
    total = sums @ sums + 1e-300
    autocorrelation = sums[1:] @ sums[:-1] / total
    return float(len(sums) * np.log(total * (1 - autocorrelation**2)))


def cut_gains(centered: Array, segments: Array, margin: int = 1) -> Array:
    """Return what a cut after each position takes off each row's sum of squares.

    Rows have mean 0 within each of the consecutive `segments`. No piece is below `margin` long.
    """
    sizes, positions = np.bincount(segments), np.arange(1, len(segments))
    after = np.cumsum(sizes)[segments[:-1]] - positions
    before = sizes[segments[:-1]] - after
    scales = (1 / before + 1 / np.maximum(after, 1)) * (np.minimum(before, after) >= margin)
    return np.cumsum(centered, axis=1)[:, :-1] ** 2 * scales


def centered_within(values: Array, segments: Array) -> Array:
    return values - (np.bincount(segments, values) / np.maximum(np.bincount(segments), 1))[segments]

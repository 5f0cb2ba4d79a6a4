"""Find steps in the mean of a series, by binary segmentation."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skicp._data.sample import Array, Series

_MOST_BREAKS = 5
# What a step must gain, in twice the log-likelihood. The best of a few hundred cuts through
# independent noise seldom gains that much.
BREAK_COST = 12.0


def binary_segmentation(
    values: Array,
    most_cuts: int,
    *,
    positions: Array | None = None,
    can_cut: Any = True,
    margin: int = 1,
) -> Iterator[tuple[Array, float]]:
    """Cut a sequence again and again, each time where that lowers the sum of squares most.

    `values` has the shape (n_sequences, n_values), and all sequences share the cuts. Values that
    share one of the `positions` stay together. No piece is under `margin` positions long, and
    `can_cut` marks the positions after which a cut may come. This yields each position's segment
    after each cut, and what that cut gained; the caller stops when that is too little.
    """
    positions = np.arange(values.shape[1]) if positions is None else positions
    segments = np.zeros(positions.max() + 1, dtype=np.intp)
    for _ in range(most_cuts):
        rest = [np.bincount(positions, centered_within(row, segments[positions])) for row in values]
        # How many positions of its segment lie on each side of a possible cut.
        sizes = np.bincount(segments)
        after = np.cumsum(sizes)[segments[:-1]] - np.arange(1, len(segments))
        before = sizes[segments[:-1]] - after
        scales = (1 / before + 1 / np.maximum(after, 1)) * (np.minimum(before, after) >= margin)
        # Each segment adds up to 0, so the running sum starts afresh in each.
        gains = can_cut * (np.cumsum(rest, axis=1)[:, :-1] ** 2 * scales).sum(axis=0)
        segments = segments + (np.arange(len(segments)) > gains.argmax()) * (gains.max() > 0)
        yield segments, float(gains.max())


def without_breaks(score: Array, smooth_rest: Array, series: Series) -> Array:
    """Return the score less a few steps if that is clearly the better model, else `smooth_rest`.

    A step passes for strong dependence, so a larger break would be harder to detect. A random
    walk gains nothing from steps, once its last value is known.
    """
    best, least = smooth_rest, _autoregressive_deviance(smooth_rest, series)
    cuts = binary_segmentation(score[None], _MOST_BREAKS, positions=series.steps)
    for n_breaks, (segments, _) in enumerate(cuts, 1):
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


def centered_within(values: Array, segments: Array) -> Array:
    return values - (np.bincount(segments, values) / np.maximum(np.bincount(segments), 1))[segments]

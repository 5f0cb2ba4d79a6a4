"""The long-run variance of a series, from its slowest cosines.

Where the spectrum is flat, the cosine coefficients are independent and each has the variance of
the series' sum (Lazarus, Lewis, Stock and Watson, 2018). They then serve as independent units.
"""

import numpy as np
from scipy import fft, linalg

from skicp._data import Array, Series

# With fewer flat cosines than this, a series cannot be told from a random walk.
FEWEST_COSINES = 16
_FLAT = 0.85
_LONGEST_LAG = 200
# A step must gain this much, in twice the log-likelihood.
_MOST_BREAKS, _BREAK_COST = 5, 12.0


def flat_cosines(
    scores: Array, weights: Array | None, series: Series, most: int
) -> tuple[Array, Array]:
    """Count the cosines on which each score, times independent `weights`, has a flat spectrum.

    Also return the factors by which those cosines understate the variance. The autocorrelation
    of such a product is the product of the two, so slow weights feel all of a score's dependence
    and random ones none.
    """
    n_steps = series.n_steps
    size = 2 * fft.next_fast_len(n_steps, real=True)
    order = min(n_steps // 8, _LONGEST_LAG)
    damping = 1.0
    if weights is not None:
        covariances = _autocovariances(weights, series, size).sum(axis=0)
        damping = covariances / (covariances[0] + 1e-300)
    frequencies = np.round(np.arange(most) * size / (2 * n_steps)).astype(int)
    counts, factors = [], []
    for score in scores:
        covariances = _autocovariances(score[None], series, size)[0, : order + 1]
        modelled = fft.irfft(1 / np.abs(fft.rfft(_autoregression(covariances, n_steps), size)) ** 2)
        spectrum = fft.rfft(modelled * damping).real[frequencies]
        means = np.cumsum(spectrum) / np.arange(1, most + 1) / max(spectrum[0], 1e-300)
        # A peak away from zero, as from a season, only costs power, so it counts for less.
        is_bent = (means < _FLAT) | ((means > 1 / _FLAT) & (np.arange(most) > 3 * FEWEST_COSINES))
        counts.append(int(np.argmax(np.append(is_bent, True))))
        # With few cosines the sums are skewed, and the dependence is modelled too low. The other
        # scores are functions of the first, so they share its caution.
        caution = 1 + (FEWEST_COSINES / max(min(counts[0], counts[-1]), FEWEST_COSINES)) ** 2
        factors.append(caution / min(means[counts[-1] - 1], 1.0))
    return np.array(counts), np.array(factors)


def without_breaks(score: Array, smooth_rest: Array, series: Series) -> Array:
    """Return the score less a few steps if that is clearly the better model, else `smooth_rest`.

    A step passes for strong dependence, so a larger break would be harder to detect. A random
    walk gains nothing from steps, once its last value is known.
    """

    def cost(values: Array, n_breaks: int) -> float:
        sums = np.bincount(series.steps, values)
        total, lagged = sums @ sums + 1e-300, sums[1:] @ sums[:-1]
        return len(sums) * np.log(total * (1 - (lagged / total) ** 2)) + _BREAK_COST * n_breaks

    best, least = smooth_rest, cost(smooth_rest, 0)
    segments, rest = np.zeros(series.n_steps, dtype=np.intp), score - score.mean()
    for n_breaks in range(1, _MOST_BREAKS + 1):
        gains = cut_gains(np.bincount(series.steps, rest)[None], segments)[0]
        segments[gains.argmax() + 1 :] += gains.max() > 0
        rest = centered_within(score, segments[series.steps])
        if (new := cost(rest, n_breaks)) < least:
            best, least = rest, new
    return best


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


def most_cosines(series: Series, dimension: int = 1) -> int:
    """Cap the cosines, against slow dependence that is too faint for the model to see."""
    return min(series.n_steps, max(round(series.n_steps ** (2 / 3)), 80, 8 * dimension))


def smooth_sums(rows: Array, series: Series, count: int) -> Array:
    """Reduce each row to about `count` sums over smooth windows, which add up to its total."""
    parts = []
    for part, share in zip(series.split(rows), series.shares(count), strict=True):
        slowest = fft.dct(part, norm="ortho")[:, :share]
        parts.append(fft.idct(slowest, norm="ortho") * np.sqrt(part.shape[1] / share))
    return np.hstack(parts)


def smooth_multipliers(signs: Array, series: Series, count: int) -> Array:
    """Spread one sign per window of `smooth_sums` over the rows; this is its transpose."""
    shares, parts = series.shares(count), []
    pieces = np.split(signs, np.cumsum(shares)[:-1], axis=1)
    for piece, length in zip(pieces, series.lengths, strict=True):
        spread = fft.idct(fft.dct(piece, norm="ortho"), n=length, norm="ortho")
        parts.append(spread * np.sqrt(length / piece.shape[1]))
    return np.hstack(parts)[:, series.steps]


def _autocovariances(rows: Array, series: Series, size: int) -> Array:
    power = sum(np.abs(fft.rfft(part, size)) ** 2 for part in series.split(rows))
    return fft.irfft(power)


def _autoregression(covariances: Array, n_steps: int) -> Array:
    """Return the whitening filter of the order that AIC picks, by Yule and Walker's equations."""
    correlations = np.append(1 + 1e-9, covariances[1:] / (covariances[0] + 1e-300))
    # The factor's diagonal holds the error of prediction at each order.
    errors = linalg.cholesky(linalg.toeplitz(correlations), check_finite=False).diagonal()
    order = int(np.argmin(n_steps * np.log(errors) + np.arange(len(errors))))
    if not order:
        return np.ones(1)
    return np.append(1, -linalg.solve_toeplitz(correlations[:order], correlations[1 : order + 1]))

"""The long-run variance of a series, from its slowest cosines.

Where the spectrum is flat, the cosine coefficients are independent and each has the variance of
the series' sum (Lazarus, Lewis, Stock and Watson, 2018). They then serve as independent units.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from skicp._data.sample import Array, Series

# With fewer flat cosines than this, a series cannot be told from a random walk.
FEWEST_COSINES = 16
# The spectrum counts as flat while its running mean is above this share of its value at 0.
FLATNESS = 0.85
# A week of hours fits, and the cost of choosing the order is cubic in it.
_LONGEST_LAG = 200


class FlatCosines(NamedTuple):
    """One value per score."""

    counts: Array  # N, the cosines that serve as units
    factors: Array  # c, by which their variance must be multiplied
    # The long-run variance of the products, over their variance, by the autoregression.
    long_run_ratios: Array


def flat_cosines(scores: Array, weights: Array | None, series: Series, most: int) -> FlatCosines:
    """Count the cosines on which each score, times independent `weights`, has a flat spectrum."""
    # Twice the length, so that the series does not wrap around.
    size = 2 * fft.next_fast_len(series.n_steps, real=True)
    frequencies = np.round(np.arange(most) * size / (2 * series.n_steps)).astype(int)
    weight_correlations = 1.0
    if weights is not None:
        covariances = _autocovariances(weights, series, size).sum(axis=0)
        # Weights that vanish, as a balanced panel's means in each period do, count as random.
        covariances[0] += 1e-300
        weight_correlations = covariances / covariances[0]
    counts, factors, ratios = [], [], []
    for score in scores:
        # The autocorrelation of a product is the product of the two, so slow weights feel all
        # of a score's dependence and random ones none.
        covariances = _modelled_autocovariances(score, series, size) * weight_correlations
        # At the frequencies of the cosines. The mean of its first N values is what N cosines show.
        spectrum = fft.rfft(covariances).real[frequencies]
        relative_means = np.cumsum(spectrum) / np.arange(1, most + 1) / max(spectrum[0], 1e-300)
        ratios.append(spectrum[0] / covariances[0])
        counts.append(_flat_length(relative_means))
        # The other scores are functions of the first, so they share its caution.
        caution = small_sample_caution(min(counts[0], counts[-1]))
        # Cosines understate the variance by as much as the spectrum has fallen.
        factors.append(caution / min(relative_means[counts[-1] - 1], 1.0))
    return FlatCosines(np.array(counts), np.array(factors), np.array(ratios))


def _flat_length(relative_means: Array) -> int:
    """Return how many cosines come before the spectrum bends."""
    # A peak away from zero, as from a season, only costs power, so it counts for less.
    is_late = np.arange(len(relative_means)) > 3 * FEWEST_COSINES
    is_bent = (relative_means < FLATNESS) | (is_late & (relative_means > 1 / FLATNESS))
    return int(np.argmax(np.append(is_bent, True)))


def small_sample_caution(n_cosines: int) -> float:
    """With few cosines the sums are skewed, and the dependence is modelled too low."""
    return 1 + (FEWEST_COSINES / max(n_cosines, FEWEST_COSINES)) ** 2


def most_cosines(series: Series, dimension: int = 1) -> int:
    """Cap the cosines, against slow dependence that is too faint for the model to see.

    The rate is that of Lazarus and others. Short series and many codes need more units.
    """
    return min(series.n_steps, max(round(series.n_steps ** (2 / 3)), 80, 8 * dimension))


def smooth_sums(rows: Array, series: Series, count: int) -> Array:
    """Reduce each row to about `count` sums over smooth windows, which add up to its total."""
    parts = []
    for part, share in zip(series.split(rows), series.shares(count), strict=True):
        # Turning the slowest cosines back, on a coarser grid, keeps their sum of squares.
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


def _modelled_autocovariances(score: Array, series: Series, size: int) -> Array:
    """Return the autocovariances, up to a factor, of an autoregression fitted to a score."""
    longest_lag = min(series.n_steps // 8, _LONGEST_LAG)
    covariances = _autocovariances(score[None], series, size)[0, : longest_lag + 1]
    whitening_filter = _yule_walker(covariances, series.n_steps)
    # An autoregression's spectrum is 1 over that of its whitening filter.
    return fft.irfft(1 / np.abs(fft.rfft(whitening_filter, size)) ** 2)


def _yule_walker(covariances: Array, n_steps: int) -> Array:
    """Return the whitening filter of the order that AIC picks."""
    correlations = np.append(1 + 1e-9, covariances[1:] / (covariances[0] + 1e-300))
    # The factor's diagonal holds the error of prediction at each order.
    errors = linalg.cholesky(linalg.toeplitz(correlations), check_finite=False).diagonal()
    order = int(np.argmin(n_steps * np.log(errors) + np.arange(len(errors))))
    if not order:
        return np.ones(1)
    return np.append(1, -linalg.solve_toeplitz(correlations[:order], correlations[1 : order + 1]))

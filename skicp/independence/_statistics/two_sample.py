"""Each environment against the rest, from one sort. Every formula agrees with SciPy's."""

import numpy as np
from scipy import special, stats

from skicp._data import Array

# Values closer than this share of the largest one are ties, so rounding cannot order them.
_RESOLUTION_BITS = 42


class SortedSample:
    """Values in rising order, with their environment codes.

    Packing both into one integer lets a plain sort do the work of a much slower argsort.
    """

    def __init__(self, values: Array, codes: Array, sizes: Array) -> None:
        self.sizes, self.n_rows = sizes, len(values)
        code_bits = len(sizes).bit_length()
        self._value_bits = min(_RESOLUTION_BITS, 61 - code_bits)
        largest = max(values.max(), -values.min()) or 1.0
        keys = np.rint(values * (2.0**self._value_bits / largest)).astype(np.int64)
        keys <<= code_bits
        keys |= codes
        keys.sort()
        self.codes = keys & ((1 << code_bits) - 1)
        keys >>= code_bits
        self.values = keys
        self.tied = (keys[1:] == keys[:-1]).nonzero()[0]

    def wilcoxon(self) -> tuple[Array, Array]:
        """Return Mann and Whitney's U and its two-sided p-value, for each environment."""
        n, sizes = self.n_rows, self.sizes
        ranks, tie_term = np.arange(1.0, n + 1), 0.0
        if len(self.tied):
            new_run = np.flatnonzero(np.diff(self.tied, prepend=-2) > 1)
            extra = np.diff(new_run, append=len(self.tied))
            midranks = np.repeat(self.tied[new_run] + 1 + extra / 2, extra)
            ranks[self.tied] = ranks[self.tied + 1] = midranks
            tie_term = float(np.sum((extra + 1.0) ** 3 - (extra + 1))) / (n * (n - 1))
        u = np.bincount(self.codes, ranks, len(sizes)) - sizes * (sizes + 1) / 2
        pairs = sizes * (n - sizes)
        spread = np.sqrt(pairs * (max(n + 1 - tie_term, 1e-300) / 12))
        return u, np.minimum(2 * special.ndtr((0.5 - np.abs(u - pairs / 2)) / spread), 1.0)

    def levene(self) -> tuple[float, float]:
        """Return Levene's statistic about the medians, and its p-value."""
        n, sizes, k = self.n_rows, self.sizes, len(self.sizes)
        order = self.codes.astype(np.min_scalar_type(k)).argsort(kind="stable")
        values = self.values.take(order).astype(float)
        starts = sizes.cumsum() - sizes
        medians = (values[starts + (sizes - 1) // 2] + values[starts + sizes // 2]) / 2
        values -= medians.repeat(sizes)
        deviations = np.abs(values, out=values)
        means = np.add.reduceat(deviations, starts) / sizes
        between = sizes @ (means - sizes @ means / n) ** 2
        total = deviations @ deviations
        within = total - sizes @ means**2
        if between <= 1e-14 * total:
            return 0.0, 1.0
        statistic = (n - k) / (k - 1) * between / max(within, 1e-14 * total)
        return float(statistic), float(special.fdtrc(k - 1, n - k, statistic))

    def kolmogorov_smirnov(self) -> tuple[Array, Array]:
        """Return the distance and its asymptotic two-sided p-value, for each environment."""
        n, sizes = self.n_rows, self.sizes
        ends = np.delete(np.arange(n), self.tied)
        distances = np.empty(len(sizes))
        for code, size in enumerate(sizes):
            inside = np.cumsum(self.codes == code)[ends]
            distances[code] = np.abs(inside / size - (ends + 1 - inside) / (n - size)).max()
        return distances, stats.kstwo.sf(distances, np.round(sizes * (n - sizes) / n))


def distinct_comparisons(n_environments: int) -> int:
    """With two environments, each against the rest is the same comparison twice."""
    return 1 if n_environments == 2 else n_environments

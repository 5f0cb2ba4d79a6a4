"""Features for prediction far from the data: a line, and curves that go flat past their range."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from skicp._data import Array, Column

# Twelve cosines follow six periods of a wave; more did not lower the error on real tables.
_N_COSINES = 12
# The cost of a fit grows with the square of the features, and products are the most numerous.
_MOST_PRODUCTS = 100
_N_QUANTILES = 101


class Feature(NamedTuple):
    """One feature of the `columns`. `order` is how fast it oscillates, from 1.

    The `kind` is "intercept", "indicator", "line", "clipped line", "curve" or "product".
    """

    kind: str
    columns: tuple[int, ...]
    order: int = 1


class _Scale(NamedTuple):
    """What was seen of one column. `quantiles` have the shares `ranks` of the rows below them."""

    mean: float
    deviation: float
    quantiles: Array
    ranks: Array
    has_missing: bool

    @classmethod
    def of(cls, column: Column) -> "_Scale":
        values = np.sort(column.values[~np.isnan(column.values)])
        has_missing = len(values) < len(column.values)
        if not len(values):
            values = np.zeros(1)
        quantiles = np.unique(values[np.linspace(0, len(values) - 1, _N_QUANTILES).astype(int)])
        below, up_to = (np.searchsorted(values, quantiles, side) for side in ("left", "right"))
        ranks = (below + up_to) / (2 * len(values))
        deviation = values.std() if len(quantiles) > 1 else np.inf
        return cls(values.mean(), deviation, quantiles, ranks, has_missing)


class CosineBasis:
    """Each number gets a line, a line clipped to its range, and cosines of its rank.

    Each category gets an indicator. Pairs of columns get products of their smoothest features.
    """

    def __init__(self, columns: Sequence[Column], most_products: int = _MOST_PRODUCTS) -> None:
        self.scales = [_Scale.of(column) for column in columns]
        self.n_levels = [len(column.levels or ()) for column in columns]
        self.features = [Feature("intercept", ())]
        factors = []
        for k, scale in enumerate(self.scales):
            start = len(self.features)
            if self.n_levels[k]:
                self.features += [Feature("indicator", (k,))] * self.n_levels[k]
                factors.append([start] if self.n_levels[k] == 2 else [])
            else:
                n_cosines = min(_N_COSINES, len(scale.quantiles) - 1)
                self.features += [Feature("line", (k,)), Feature("clipped line", (k,))]
                self.features += [Feature("curve", (k,), 1 + j) for j in range(n_cosines)]
                # The first cosine is about a line again, so the second is the next factor.
                factors.append([start + 1, *range(start + 3, start + 2 + min(n_cosines, 4))])
            self.features += [Feature("indicator", (k,))] * scale.has_missing
        self.products = _smoothest_products(factors, most_products)
        for left, right in self.products:
            a, b = self.features[left], self.features[right]
            self.features.append(Feature("product", a.columns + b.columns, a.order * b.order))

    def __call__(self, columns: Sequence[Column], n_rows: int) -> Array:
        """Return one row per feature. A missing value has 0 in all but its own indicator."""
        rows, start = np.empty((len(self.features), n_rows)), 1
        rows[0] = 1.0
        for column, scale, n_levels in zip(columns, self.scales, self.n_levels, strict=True):
            values, missing = column.values, np.isnan(column.values)
            if n_levels:
                block = values == np.arange(n_levels)[:, None]
            else:
                block = _numeric_features(values, scale)
                block[:, missing] = 0.0
            rows[start : start + len(block)] = block
            start += len(block)
            if scale.has_missing:
                rows[start], start = missing, start + 1
        for row, (left, right) in zip(rows[start:], self.products, strict=True):
            np.multiply(rows[left], rows[right], out=row)
        return rows


def _numeric_features(values: Array, scale: _Scale) -> Array:
    n_cosines = min(_N_COSINES, len(scale.quantiles) - 1)
    block = np.empty((2 + n_cosines, len(values)))
    block[0] = (values - scale.mean) / scale.deviation
    block[1] = (values.clip(*scale.quantiles[[0, -1]]) - scale.mean) / scale.deviation
    first = np.cos(np.pi * np.interp(values, scale.quantiles, scale.ranks))
    previous, cosine = np.ones(len(values)), first
    for row in block[2:]:
        row[:] = cosine
        # Chebyshev's recurrence saves calls of the cosine.
        previous, cosine = cosine, 2 * first * cosine - previous
    return block


def _smoothest_products(factors: list[list[int]], most: int) -> list[tuple[int, int]]:
    """Pair the first few factors of each two columns: as many as fit within `most` products."""
    for depth in range(max(map(len, factors), default=0), 0, -1):
        counts = np.array([len(own[:depth]) for own in factors])
        if (counts.sum() ** 2 - counts @ counts) / 2 <= most:
            pairs = combinations(factors, 2)
            return [(a, b) for left, right in pairs for a in left[:depth] for b in right[:depth]]
    return []

"""Pairwise products of the columns' smoothest features, their margins."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from skicp._data import Array
from skicp.regression._splines.basis import N_MARGINS
from skicp.regression._splines.term import Term, row_chunks

_ROWS_PER_PRODUCT = 8
# Past this many pairs, a product for each would cost more time than all else.
_MOST_PAIRS = 200
# The stack of a set's margins is kept up to this many values.
_MOST_STACKED = 2**21

# For each product: its left and right column, and the margin of each.
Factors = tuple[Array, ...]


def interaction_depth(n_columns: int, n_rows: int) -> int:
    """Return how many margins of each column enter the pairwise products of a set."""
    n_pairs = n_columns * (n_columns - 1) // 2
    if not 0 < n_pairs <= _MOST_PAIRS:
        return 0
    affordable = int(np.sqrt(n_rows / _ROWS_PER_PRODUCT / n_pairs))
    return min(N_MARGINS, affordable, max(1, int(np.sqrt(90 / n_pairs))))


@cache
def product_factors(n_columns: int, depth: int) -> Factors:
    """List each product's two columns and two margins, the smoothest products first."""
    factors = [
        (left, right, a, b)
        for level in range(depth)
        for left in range(n_columns)
        for right in range(left + 1, n_columns)
        for a in range(level + 1)
        for b in range(level + 1)
        if max(a, b) == level
    ]
    table = np.array(factors, dtype=np.intp).reshape(-1, 4)
    return table[:, 0], table[:, 1], table[:, 2], table[:, 3]


class Products:
    """Sums and fits of products, without a matrix of all products on all rows.

    For one response they are a quadratic form in a stack of the margins. Several responses share
    the products of a few rows at a time.
    """

    def __init__(self, terms: Sequence[Term], depth: int, factors: Factors) -> None:
        self.terms, self.depth = terms, depth
        left, right, a, b = factors
        # No term is the left factor of the first one, or the right factor of the last.
        self.size = max(len(terms) - 1, 0) * depth
        self.left, self.right = left * depth + a, (right - 1) * depth + b
        self._whole: Array | None = None

    def add_to(self, fitted: Array, coefficients: Array) -> None:
        """Add the leading products, times each column of `coefficients`, to a row of `fitted`."""
        count = len(coefficients)
        if len(fitted) > 1:
            for rows, products in self._dense(count, slice(0, fitted.shape[1])):
                fitted[:, rows] += coefficients.T @ products
            return
        form = np.zeros((self.size, self.size))
        form[self.left[:count], self.right[:count]] = coefficients[:, 0]
        for rows, left, right in self._stacks(slice(0, fitted.shape[1]), self.size):
            fitted[0, rows] += np.einsum("ij,ij->j", form @ right, left)

    def project(self, responses: Array, count: int, start: int = 0) -> Array:
        """Return the leading products' sums with each response, which is given from row `start`."""
        given = slice(start, start + responses.shape[1])
        if len(responses) > 1:
            parts = (dense @ responses[:, rows].T for rows, dense in self._dense(count, given))
            return np.add.reduce(list(parts))
        stacks = self._stacks(given, self.size)
        sums = np.add.reduce([left * responses[0, rows] @ right.T for rows, left, right in stacks])
        return sums[self.left[:count], self.right[:count], None]

    def _dense(self, count: int, given: slice) -> Iterator[tuple[slice, Array]]:
        for rows, left, right in self._stacks(given, count):
            products = left[self.left[:count]]
            products *= right[self.right[:count]]
            yield rows, products

    def _stacks(self, given: slice, width: int) -> Iterator[tuple[slice, Array, Array]]:
        """Yield rows, counted from the first given one, and their left and right margins."""
        if self._whole is None and self.terms[0].n_rows * self.size <= _MOST_STACKED:
            self._whole = self._stack(slice(None))
        # Small chunks keep the temporaries in the processor's cache.
        for rows in row_chunks(given.stop - given.start, 8 * width):
            own = slice(given.start + rows.start, min(given.start + rows.stop, given.stop))
            stack = self._stack(own) if self._whole is None else self._whole[:, own]
            yield rows, stack[: self.size], stack[self.depth :]

    def _stack(self, rows: slice) -> Array:
        return np.concatenate([term.leading_margins(self.depth, rows) for term in self.terms])

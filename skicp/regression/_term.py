"""One column's basis on the rows of a sample, and the products of two columns' margins.

A column's margins are its few smoothest features.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skicp._data.sample import Array, Column
from skicp.regression._basis import N_MARGINS, ColumnBasis, default_n_knots, even_rows, fit_basis

_ROWS_PER_TIE = 4
# Past this many rows, memory counts for more than the time that unpacking takes.
LONGEST_UNPACKED = 2_000_000
_CHUNK_ROWS = 2**15
_CHUNK_VALUES = 2**20
_ROWS_PER_PRODUCT = 8
# Past this many pairs, a product for each would cost more time than all else.
_MOST_PAIRS = 200

# For each product: its left and right column, and the margin of each.
Factors = tuple[Array, ...]


def row_chunks(n_rows: int, width: int) -> Iterator[slice]:
    """Cut the rows so that a matrix of `width` columns stays small on each piece."""
    step = max(256, _CHUNK_VALUES // max(width, 1))
    return (slice(start, start + step) for start in range(0, n_rows, step))


@dataclass
class Term:
    """One column's basis, evaluated on the sample. `n_fitted` rows made it orthonormal.

    Measured values repeat. Where they do, `ties` numbers each row's value, and products with
    the basis are worked out once per value.
    """

    basis: ColumnBasis
    local: sparse.csr_array
    margins: Array
    n_fitted: int
    ties: Array | None = None

    @classmethod
    def of(
        cls,
        column: Column,
        n_knots: int | None,
        interactions: bool = False,
        skip_missing: bool = False,
    ) -> "Term":
        seen, missing = column, np.isnan(column.values)
        if skip_missing and 0 < missing.sum() < len(missing):
            seen = column.take(~missing)
        basis, local = fit_basis(seen, n_knots or default_n_knots(len(seen.values)))
        if seen is not column:
            local = basis.local(column.values if basis.width else column.values * np.nan)
        if len(missing) > LONGEST_UNPACKED:
            return PackedTerm(basis, local, interactions, len(seen.values))
        margins = np.zeros((0, len(missing)))
        if interactions:
            margins = np.ascontiguousarray((local @ basis.margin_transform).T)
        distinct = np.unique(column.values)
        repeats = _ROWS_PER_TIE * len(distinct) <= len(missing)
        ties = np.searchsorted(distinct, column.values) if repeats else None
        return cls(basis, local, margins, len(seen.values), ties)

    @property
    def n_rows(self) -> int:
        return int(self.margins.shape[1])

    @property
    def has_margins(self) -> bool:
        return bool(len(self.margins))

    def leading_margins(self, depth: int, rows: slice) -> Array:
        return self.margins[:depth, rows]

    def take(self, rows: Array) -> "Term":
        """Keep some rows, scaled so that the features are still about orthonormal."""
        basis = self.basis.scaled(np.sqrt(self.n_fitted / len(rows)))
        return Term(basis, self.local_rows(rows), self.margins.take(rows, axis=1), len(rows))

    def parts(self, rows: Any) -> tuple[Array, Array]:
        """Return the features and margins on some rows, given as a slice or as positions."""
        return self.local_rows(rows) @ self.basis.transform, self.margins[:, rows].T

    @cached_property
    def single_precision_features(self) -> Array:
        """Of the shape (n_features, n_rows)."""
        return np.ascontiguousarray((self.local @ self.basis.transform).T, np.float32)

    @cached_property
    def single_precision_margins(self) -> Array:
        return self.margins.astype(np.float32)

    def expand(self, coefficients: Array) -> Array:
        """Return the features times a vector or a matrix, in the precision of that."""
        values = self._distinct @ (self.basis.transform @ coefficients)
        values = values.astype(coefficients.dtype, copy=False)
        return values if self.ties is None else values.take(self.ties, axis=0, mode="clip")

    def project(self, responses: Array, start: int = 0) -> Array:
        """Return each feature's sum with each column of `responses`, whose first row is `start`."""
        if len(responses) < self.n_rows:
            sums = self.local_rows(slice(start, start + len(responses))).T @ responses
        else:
            sums = self._transposed @ (
                responses if self.ties is None else self._by_value @ responses
            )
        return self.basis.transform.T @ sums

    def local_rows(self, rows: Any) -> sparse.csr_array:
        # Every row has as many entries, which makes this much faster than SciPy's indexing.
        shape = (self.local.shape[0], -1)
        data = self.local.data.reshape(shape)[rows]
        indices = self.local.indices.reshape(shape)[rows]
        return even_rows(data, indices, self.local.shape[1])

    @cached_property
    def _distinct(self) -> sparse.csr_array:
        if self.ties is None:
            return self.local
        examples = np.empty(self.ties.max() + 1, dtype=np.intp)
        examples[self.ties] = np.arange(len(self.ties))
        return self.local_rows(examples)

    @cached_property
    def _transposed(self) -> Any:
        return self._distinct.T

    @cached_property
    def _by_value(self) -> sparse.csr_array:
        """The matrix that sums the rows of each value."""
        return sparse.csr_array((np.ones(self.n_rows), (self.ties, np.arange(self.n_rows))))

    def __getstate__(self) -> dict[str, Any]:
        # What is cached is a view here, but would be a second copy on a worker.
        return {field.name: getattr(self, field.name) for field in fields(self)}


class PackedTerm(Term):
    """A term in a fifth of the memory, which unpacks some rows at a time.

    A row keeps its local functions in single precision, and only the first one's position.
    """

    def __init__(
        self, basis: ColumnBasis, local: sparse.csr_array, interactions: bool, n_fitted: int
    ) -> None:
        self.basis, self.n_fitted, self.interactions = basis, n_fitted, interactions
        self.n_functions = local.shape[1]
        self.values = local.data.reshape(local.shape[0], -1).astype(np.float32)
        firsts = local.indices[:: self.values.shape[1]]
        self.firsts = firsts.astype(np.min_scalar_type(self.n_functions))

    @property
    def local(self) -> sparse.csr_array:
        return self.local_rows(slice(None))

    @property
    def margins(self) -> Array:  # type: ignore[override]
        return self.leading_margins(N_MARGINS, slice(None))

    @property
    def n_rows(self) -> int:
        return len(self.firsts)

    @property
    def has_margins(self) -> bool:
        return self.interactions

    def leading_margins(self, depth: int, rows: slice) -> Array:
        transform = self.basis.margin_transform[:, : depth * self.interactions]
        return (self.local_rows(rows) @ transform).T

    def parts(self, rows: Any) -> tuple[Array, Array]:
        local = self.local_rows(rows)
        return local @ self.basis.transform, local @ self.basis.margin_transform

    def expand(self, coefficients: Array) -> Array:
        of_local = self.basis.transform @ coefficients
        values = np.empty((self.n_rows, *of_local.shape[1:]))
        for rows in self._chunks():
            values[rows] = self.local_rows(rows) @ of_local
        return values

    def project(self, responses: Array, start: int = 0) -> Array:
        firsts = range(0, len(responses), _CHUNK_ROWS)
        parts = (Term.project(self, responses[k : k + _CHUNK_ROWS], start + k) for k in firsts)
        return np.add.reduce(list(parts))

    def _chunks(self) -> list[slice]:
        return [slice(start, start + _CHUNK_ROWS) for start in range(0, self.n_rows, _CHUNK_ROWS)]

    def local_rows(self, rows: Any) -> sparse.csr_array:
        values = self.values[rows].astype(float)
        indices = self.firsts[rows, None] + np.arange(values.shape[1], dtype=np.int32)
        # A missing value has all its entries in the last function.
        return even_rows(values, np.minimum(indices, self.n_functions - 1), self.n_functions)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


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
        # Small chunks keep the temporaries in the processor's cache.
        for rows in row_chunks(given.stop - given.start, 8 * width):
            own = slice(given.start + rows.start, min(given.start + rows.stop, given.stop))
            stack = np.concatenate([term.leading_margins(self.depth, own) for term in self.terms])
            yield rows, stack[: self.size], stack[self.depth :]

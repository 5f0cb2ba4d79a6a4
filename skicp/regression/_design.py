"""Terms, their Gram matrix, and its slice for one set."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from skicp._data import Array, Column
from skicp.regression._basis import N_MARGINS, ColumnBasis, default_n_knots, even_rows, fit_basis

_CHUNK_VALUES = 2**20
_ROWS_PER_PRODUCT = 8


def interaction_depth(n_columns: int, n_rows: int) -> int:
    """Return how many margins of each column enter the pairwise products of a set."""
    n_pairs = n_columns * (n_columns - 1) // 2
    if not 0 < n_pairs <= 200:
        return 0
    affordable = int(np.sqrt(n_rows / _ROWS_PER_PRODUCT / n_pairs))
    return min(N_MARGINS, affordable, max(1, int(np.sqrt(90 / n_pairs))))


@cache
def product_factors(n_columns: int, depth: int) -> tuple[Array, Array, Array, Array]:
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


def row_chunks(n_rows: int, width: int) -> Iterator[slice]:
    step = max(256, _CHUNK_VALUES // max(width, 1))
    return (slice(start, start + step) for start in range(0, n_rows, step))


def design_rows(
    parts: Sequence[tuple[Array, Array]], products: tuple[Array, ...], n_rows: int
) -> Array:
    """Assemble intercept, features and products from each column's features and margins."""
    left, right, a, b = products
    design = np.empty((1 + sum(f.shape[1] for f, _ in parts) + len(left), n_rows))
    design[0], start = 1.0, 1
    for features, _ in parts:
        design[start : start + features.shape[1]] = features.T
        start += features.shape[1]
    if len(left):
        margins = np.array([margins.T for _, margins in parts])
        np.multiply(margins[left, a], margins[right, b], out=design[start:])
    return design.T


@dataclass
class Term:
    """One column's basis, evaluated on the sample. `n_fitted` rows made it orthonormal."""

    basis: ColumnBasis
    local: sparse.csr_array
    margins: Array
    n_fitted: int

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
        margins = np.zeros((0, len(missing)))
        if interactions:
            margins = np.ascontiguousarray((local @ basis.margin_transform).T)
        return cls(basis, local, margins, len(seen.values))

    def take(self, rows: Array) -> "Term":
        """Keep some rows, scaled so that the features are still about orthonormal."""
        basis = self.basis.scaled(np.sqrt(self.n_fitted / len(rows)))
        return Term(basis, self._local_rows(rows), self.margins.take(rows, axis=1), len(rows))

    def parts(self, rows: Any) -> tuple[Array, Array]:
        """Return the features and margins on some rows, given as a slice or as positions."""
        return self._local_rows(rows) @ self.basis.transform, self.margins[:, rows].T

    def _local_rows(self, rows: Any) -> sparse.csr_array:
        # Every row has as many entries, which makes this much faster than SciPy's indexing.
        shape = (self.local.shape[0], -1)
        data, indices = (
            self.local.data.reshape(shape)[rows],
            self.local.indices.reshape(shape)[rows],
        )
        return even_rows(data, indices, self.local.shape[1])

    @cached_property
    def local_transposed(self) -> Any:
        return self.local.T

    def __getstate__(self) -> dict[str, Any]:
        # The transpose is a view here, but would be a second copy on a worker.
        return {key: value for key, value in vars(self).items() if key != "local_transposed"}


def feature_spans(terms: Sequence[Term]) -> list[slice]:
    """Return where each term's features stand, after the intercept."""
    edges = accumulate((term.basis.width for term in terms), initial=1)
    return [slice(start, end) for start, end in pairwise(edges)]


class JointDesign:
    """The Gram matrix of some terms and their products, and its products with responses."""

    def __init__(
        self, terms: Sequence[Term], depth: int, responses: Array, gram: Array | None = None
    ) -> None:
        self.terms, self.responses = terms, responses
        self.positions = [np.arange(span.start, span.stop) for span in feature_spans(terms)]
        products = product_factors(len(terms), depth)
        first_product = 1 + sum(map(len, self.positions))
        width = first_product + len(products[0])
        self.product_position = np.zeros((len(terms), len(terms), depth, depth), dtype=np.intp)
        self.product_position[products] = np.arange(first_product, width)
        if gram is None:
            self.gram, self.moments = np.zeros((width, width)), np.zeros((width, len(responses)))
            for rows in row_chunks(responses.shape[1], width):
                block = responses[:, rows]
                design = design_rows([term.parts(rows) for term in terms], products, block.shape[1])
                self.gram += design.T @ design
                self.moments += (block @ design).T
        else:
            self.gram, self.moments = gram, project(terms, products, responses)
        self.norms = self.gram.diagonal().copy()
        self.totals = np.einsum("ij,ij->i", responses, responses)

    def index(self, members: Sequence[int], products: tuple[Array, ...]) -> Array:
        """Return where the intercept, some terms' features and their products stand."""
        left, right, a, b = products
        which = np.array(members, dtype=np.intp)
        of_products = self.product_position[which[left], which[right], a, b]
        return np.concatenate([[0], *(self.positions[member] for member in members), of_products])

    def block(self, index: Array) -> Array:
        if len(self.gram) < 6 * len(index):
            return self.gram.take(index, axis=0).take(index, axis=1)
        return self.gram.ravel().take(index[:, None] * len(self.gram) + index)


def dense_gram(terms: Sequence[Term], depth: int, rows: Array) -> Array:
    """Return the Gram matrix of some terms and their products, on some rows."""
    products = product_factors(len(terms), depth)
    width = 1 + sum(term.basis.width for term in terms) + len(products[0])
    gram = np.zeros((width, width))
    for chunk in row_chunks(len(rows), width):
        design = design_rows(
            [term.parts(rows[chunk]) for term in terms], products, len(rows[chunk])
        )
        gram += design.T @ design
    return gram


def project(terms: Sequence[Term], products: tuple[Array, ...], responses: Array) -> Array:
    """Return the products of each feature with each row of `responses`."""
    blocks = [responses.sum(axis=1)[None]]
    for term in terms:
        local = np.array([term.local_transposed @ row for row in responses])
        blocks.append((local @ term.basis.transform).T)
    if len(products[0]):
        left, right, depth = _product_rows(products)
        blocks.append(np.zeros((len(left), len(responses))))
        for rows, margins in _margin_chunks(terms, depth):
            for k, row in enumerate(responses):
                blocks[-1][:, k] += ((margins[:-depth] * row[rows]) @ margins.T)[left, right]
    return np.concatenate(blocks)


def _product_rows(products: tuple[Array, ...]) -> tuple[Array, Array, int]:
    """Return each product's two rows in a stack of the terms' margins, and their depth."""
    left, right, a, b = products
    depth = int(max(a[-1], b[-1])) + 1
    return left * depth + a, right * depth + b, depth


def _margin_chunks(terms: Sequence[Term], depth: int) -> Iterator[tuple[slice, Array]]:
    # Small chunks keep the temporaries in the processor's cache.
    for rows in row_chunks(terms[0].margins.shape[1], 16 * depth * len(terms)):
        yield rows, np.concatenate([term.margins[:depth, rows] for term in terms])


class SetDesign:
    """The design of one set: an intercept, its terms' features, then pairwise products."""

    def __init__(self, joint: JointDesign, members: Sequence[int], depth: int) -> None:
        self.terms = [joint.terms[member] for member in members]
        self.n_rows, self.depth = joint.responses.shape[1], depth
        self.spans = feature_spans(self.terms)
        self.n_additive = self.spans[-1].stop if members else 1
        self.products: tuple[Array, ...] = product_factors(len(members), depth)
        index = joint.index(members, self.products)
        # A column with few values has fewer margins; the others are zero.
        usable = joint.norms[index[self.n_additive :]] > 1e-9 * self.n_rows
        if not usable.all():
            self.products = tuple(factor[usable] for factor in self.products)
            index = joint.index(members, self.products)
        levels = np.maximum(*self.products[2:])
        self.level_ends = self.n_additive + np.searchsorted(levels, np.arange(depth + 1))
        self.gram, self.moments, self.totals = (
            joint.block(index),
            joint.moments[index],
            joint.totals,
        )
        self.responses = joint.responses

    def expand(self, coefficients: Array) -> Array:
        """Return fitted values, one row for each column of `coefficients`."""
        fitted = np.empty((coefficients.shape[1], self.n_rows))
        fitted[:] = coefficients[0, :, None]
        for term, span in zip(self.terms, self.spans, strict=True):
            local = term.basis.transform @ coefficients[span]
            if len(fitted) > 4:
                fitted += (term.local @ local).T
            else:
                for k in range(len(fitted)):
                    fitted[k] += term.local @ local[:, k]
        if len(coefficients) > self.n_additive:
            left, right, depth = _product_rows(self.leading_products(len(coefficients)))
            forms = np.zeros((len(fitted), len(self.terms) * depth, len(self.terms) * depth))
            forms[:, left, right] = coefficients[self.n_additive :].T
            for rows, margins in _margin_chunks(self.terms, depth):
                for row, form in zip(fitted, forms, strict=True):
                    row[rows] += np.einsum("ij,ij->j", form[:-depth] @ margins, margins[:-depth])
        return fitted

    def project(self, responses: Array, width: int) -> Array:
        """Return the products of the first `width` features with each row of `responses`."""
        return project(self.terms, self.leading_products(width), responses)

    def sum_by_level(self, codes: Array, n_levels: int, width: int) -> Array:
        """Return what `project` would for the indicators of `codes`, without forming them."""
        blocks = [np.bincount(codes, minlength=n_levels)[None]]
        for term in self.terms:
            local, size = term.local, term.local.shape[1]
            cells = local.indices.reshape(self.n_rows, -1) + size * codes[:, None]
            sums = np.bincount(cells.ravel(), local.data, size * n_levels).reshape(n_levels, size)
            blocks.append((sums @ term.basis.transform).T)
        if width > self.n_additive:
            left, right, depth = _product_rows(self.leading_products(width))
            margins = [row for term in self.terms for row in term.margins[:depth]]
            pairs = zip(left, right, strict=True)
            blocks.append(np.array([np.bincount(codes, margins[a] * margins[b]) for a, b in pairs]))
        return np.concatenate(blocks)

    def rows(self, rows: Any, width: int) -> Array:
        """Return the first `width` features on some rows, as a dense matrix."""
        parts = [term.parts(rows) for term in self.terms]
        return design_rows(parts, self.leading_products(width), len(self.responses[0, rows]))

    def leading_products(self, width: int) -> tuple[Array, ...]:
        return tuple(factor[: width - self.n_additive] for factor in self.products)

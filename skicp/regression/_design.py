"""The spline design of all candidates, built once, and its slice for one set."""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from skicp._data import Array, Column, Columns
from skicp.regression._basis import N_MARGINS, ColumnBasis, default_n_knots, fit_basis

_MAX_JOINT_WIDTH = 3000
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


class Term:
    """One column's basis, evaluated on the sample, with its table of penalties."""

    def __init__(self, column: Column, n_knots: int | None, interactions: bool) -> None:
        self.basis: ColumnBasis
        self.basis, self.local = fit_basis(column, n_knots or default_n_knots(len(column.values)))
        self.margins = np.zeros((0, len(column.values)))
        if interactions:
            self.margins = np.ascontiguousarray((self.local @ self.basis.margin_transform).T)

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

    def __init__(self, terms: Sequence[Term], depth: int, responses: Array) -> None:
        self.terms, self.responses = terms, responses
        self.positions = [np.arange(span.start, span.stop) for span in feature_spans(terms)]
        products = product_factors(len(terms), depth)
        first_product = 1 + sum(map(len, self.positions))
        width = first_product + len(products[0])
        self.product_position = np.zeros((len(terms), len(terms), depth, depth), dtype=np.intp)
        self.product_position[products] = np.arange(first_product, width)

        self.gram = np.zeros((width, width))
        self.moments = np.zeros((width, len(responses)))
        for rows in row_chunks(responses.shape[1], width):
            block = responses[:, rows]
            parts = [
                (term.local[rows] @ term.basis.transform, term.margins[:, rows].T) for term in terms
            ]
            design = design_rows(parts, products, block.shape[1])
            self.gram += design.T @ design
            self.moments += (block @ design).T
        self.norms = self.gram.diagonal().copy()
        self.totals = np.einsum("ij,ij->i", responses, responses)


class SetDesign:
    """The design of one set: an intercept, its terms' features, then pairwise products."""

    def __init__(self, joint: JointDesign, members: Sequence[int], depth: int) -> None:
        self.terms = [joint.terms[member] for member in members]
        self.n_rows, self.depth = joint.responses.shape[1], depth
        index = np.concatenate([[0], *(joint.positions[member] for member in members)])
        self.n_additive = len(index)
        self.spans = feature_spans(self.terms)
        self.products: tuple[Array, ...] = product_factors(len(members), depth)
        self.level_ends = np.array([self.n_additive])
        if depth:
            left, right, a, b = self.products
            positions = joint.product_position[
                np.take(members, left), np.take(members, right), a, b
            ]
            # A column with few values has fewer margins; the others are zero.
            usable = joint.norms[positions] > 1e-9 * self.n_rows
            self.products = (left[usable], right[usable], a[usable], b[usable])
            levels = np.maximum(a, b)[usable]
            self.level_ends = self.n_additive + np.searchsorted(levels, np.arange(depth + 1))
            index = np.concatenate([index, positions[usable]])
        if len(joint.gram) < 6 * len(index):
            self.gram = joint.gram.take(index, axis=0).take(index, axis=1)
        else:
            self.gram = joint.gram.ravel().take(index[:, None] * len(joint.gram) + index)
        self.moments, self.totals = joint.moments[index], joint.totals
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
            left, right, depth = self._product_rows(len(coefficients))
            forms = np.zeros((len(fitted), len(self.terms) * depth, len(self.terms) * depth))
            forms[:, left, right] = coefficients[self.n_additive :].T
            for rows, margins in self._margin_chunks(depth):
                for row, form in zip(fitted, forms, strict=True):
                    row[rows] += np.einsum("ij,ij->j", form[:-depth] @ margins, margins[:-depth])
        return fitted

    def project(self, responses: Array, width: int) -> Array:
        """Return the products of the first `width` features with each row of `responses`."""
        moments = np.zeros((width, len(responses)))
        moments[0] = responses.sum(axis=1)
        for term, span in zip(self.terms, self.spans, strict=True):
            local = np.array([term.local_transposed @ row for row in responses])
            moments[span] = (local @ term.basis.transform).T
        if width > self.n_additive:
            left, right, depth = self._product_rows(width)
            for rows, margins in self._margin_chunks(depth):
                for k, row in enumerate(responses):
                    crossed = (margins[:-depth] * row[rows]) @ margins.T
                    moments[self.n_additive :, k] += crossed[left, right]
        return moments

    def rows(self, rows: Any, width: int) -> Array:
        """Return the first `width` features on some rows, as a dense matrix."""
        parts = [
            (term.local[rows] @ term.basis.transform, term.margins[:, rows].T)
            for term in self.terms
        ]
        return design_rows(parts, self.leading_products(width), len(self.responses[0, rows]))

    def leading_products(self, width: int) -> tuple[Array, ...]:
        return tuple(factor[: width - self.n_additive] for factor in self.products)

    def _product_rows(self, width: int) -> tuple[Array, Array, int]:
        left, right, a, b = self.leading_products(width)
        depth = int(max(a[-1], b[-1])) + 1
        return left * depth + a, right * depth + b, depth

    def _margin_chunks(self, depth: int) -> Iterator[tuple[slice, Array]]:
        # Small chunks keep the temporaries in the processor's cache.
        for rows in row_chunks(self.n_rows, 16 * depth * len(self.terms)):
            yield rows, np.concatenate([term.margins[:depth, rows] for term in self.terms])


class SharedDesign:
    """All candidates' terms. A set's design depends on its own columns alone."""

    def __init__(
        self,
        columns: Sequence[Column],
        responses: Array,
        *,
        n_knots: int | None = None,
        interactions: bool = False,
    ) -> None:
        self.terms = [Term(column, n_knots, interactions) for column in columns]
        self.responses, self.interactions = np.ascontiguousarray(responses), interactions
        depth = self._depth(min(2, len(columns)))
        width = sum(term.basis.width for term in self.terms)
        width += len(columns) * (len(columns) - 1) // 2 * depth**2
        fits = width <= _MAX_JOINT_WIDTH
        self.joint = JointDesign(self.terms, depth, self.responses) if fits else None

    def subset(self, columns: Columns) -> SetDesign:
        members = self.varying(columns)
        depth = self._depth(len(members))
        if self.joint is not None:
            return SetDesign(self.joint, members, depth)
        own = JointDesign([self.terms[member] for member in members], depth, self.responses)
        return SetDesign(own, range(len(members)), depth)

    def varying(self, columns: Columns) -> list[int]:
        return [column for column in columns if self.terms[column].basis.width]

    def _depth(self, n_columns: int) -> int:
        return interaction_depth(n_columns, self.responses.shape[1]) if self.interactions else 0

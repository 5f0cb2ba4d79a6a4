"""The Gram matrix of all terms, built once, and its slice for one set."""

from collections.abc import Sequence
from copy import copy
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from skicp._base.warning import paced
from skicp._data.sample import Array, Columns
from skicp.regression._term import (
    Factors,
    Products,
    Term,
    interaction_depth,
    product_factors,
    row_chunks,
)

# Up to here a column's dense features take at most 5 MB.
_MOST_DENSE_ROWS = 20_000
# A Gram matrix of this width takes 72 MB.
_MAX_JOINT_WIDTH = 3000
# A row has four local functions of a column. From so many features on, sums of those are faster.
_SPARSE_WIDTH = 27
# Copies of so many factors stay in the processor's cache.
_PRODUCTS_AT_ONCE = 32


def design_rows(
    parts: Sequence[tuple[Array, Array]],
    products: Factors,
    n_rows: int,
    dtype: Any = float,
) -> Array:
    """Assemble intercept, features and products from each column's features and margins."""
    left, right, a, b = products
    design = np.empty((1 + sum(f.shape[1] for f, _ in parts) + len(left), n_rows), dtype)
    design[0], start = 1.0, 1
    for features, _ in parts:
        design[start : start + features.shape[1]] = features.T
        start += features.shape[1]
    if len(left):
        margins = np.array([margins.T for _, margins in parts])
        for first in range(0, len(left), _PRODUCTS_AT_ONCE):
            k = slice(first, first + _PRODUCTS_AT_ONCE)
            np.multiply(margins[left[k], a[k]], margins[right[k], b[k]], out=design[start:][k])
    return design.T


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
        # By [left column, right column, left margin, right margin].
        self.product_position = np.zeros((len(terms), len(terms), depth, depth), dtype=np.intp)
        self.product_position[products] = np.arange(first_product, width)
        if gram is None and first_product > _SPARSE_WIDTH * len(terms) > 0:
            self.gram, self.moments = sparse_gram(terms, depth, responses)
        elif gram is None:
            self.gram, self.moments = np.zeros((width, width)), np.zeros((width, len(responses)))
            chunks = list(row_chunks(responses.shape[1], width))
            for rows in paced(chunks, len(chunks)):
                block = responses[:, rows]
                design = design_rows([term.parts(rows) for term in terms], products, block.shape[1])
                self.gram += design.T @ design
                self.moments += (block @ design).T
        else:
            self.gram = gram
            self.moments = project(terms, Products(terms, depth, products), responses, width)
        self.norms = self.gram.diagonal().copy()
        self.totals = np.einsum("ij,ij->i", responses, responses)

    def index(self, members: Sequence[int], products: Factors) -> Array:
        """Return where the intercept, some terms' features and their products stand."""
        left, right, a, b = products
        which = np.array(members, dtype=np.intp)
        of_products = self.product_position[which[left], which[right], a, b]
        return np.concatenate([[0], *(self.positions[member] for member in members), of_products])

    def block(self, index: Array) -> Array:
        return self.gram.take(index, axis=0).take(index, axis=1)


def sparse_gram(terms: Sequence[Term], depth: int, responses: Array) -> tuple[Array, Array]:
    """Return the Gram matrix and its products with the responses, without forming the features.

    Sums are taken of the sparse local functions, and then transformed.
    """
    products, spans = product_factors(len(terms), depth), feature_spans(terms)
    width = spans[-1].stop + len(products[0])
    # The responses stand after the products, and are dense as those and the intercept are.
    sums = np.zeros((width + len(responses),) * 2)
    dense = np.r_[0, spans[-1].stop : len(sums)]
    chunks = list(row_chunks(responses.shape[1], len(dense) + len(terms)))
    for rows in paced(chunks, len(chunks)):
        block, local = responses[:, rows].T, [term.local_rows(rows) for term in terms]
        margins = [(block[:, :0], term.leading_margins(depth, rows).T) for term in terms]
        values = np.hstack([design_rows(margins, products, len(block)), block])
        values = np.ascontiguousarray(values)
        sums[np.ix_(dense, dense)] += values.T @ values
        for k, (span, term) in enumerate(zip(spans, terms, strict=True)):
            transposed, transform = local[k].T.tocsr(), term.basis.transform.T
            sums[span, dense] += transform @ (local[k].T @ values)
            for other, earlier, functions in zip(spans[: k + 1], terms, local, strict=False):
                sums[span, other] += transform @ (transposed @ functions @ earlier.basis.transform)
    # Only the lower triangle of the features' own sums is filled so far.
    features = slice(1, spans[-1].stop)
    sums[dense, features] = sums[features, dense].T
    lower = np.tril(sums[features, features])
    sums[features, features] = lower + np.tril(lower, -1).T
    return sums[:width, :width].copy(), sums[:width, width:].copy()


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


def project(
    terms: Sequence[Term], products: Products, responses: Array, width: int, start: int = 0
) -> Array:
    """Return the sums of the first `width` features with each row of `responses`.

    The responses may be given for a stretch of the rows only, which begins at `start`.
    """
    by_row = np.ascontiguousarray(responses.T)
    blocks = [responses.sum(axis=1)[None], *(term.project(by_row, start) for term in terms)]
    if count := width - sum(map(len, blocks)):
        blocks.append(products.project(responses, count, start))
    return np.concatenate(blocks)


def bordered(gram: Array, border: Array) -> Array:
    """Return a Gram matrix with more features, given their sums with the old and with the new."""
    whole = np.empty((len(border), len(border)))
    whole[: len(gram), : len(gram)] = gram
    whole[:, len(gram) :], whole[len(gram) :] = border, border.T
    return whole


class SetDesign:
    """The design of one set: an intercept, its terms' features, then pairwise products."""

    def __init__(self, joint: JointDesign, members: Sequence[int], depth: int) -> None:
        self.terms = [joint.terms[member] for member in members]
        self.n_rows, self.depth = joint.responses.shape[1], depth
        self.n_pairs = len(members) * (len(members) - 1) // 2
        self.spans = feature_spans(self.terms)
        self.n_additive = self.spans[-1].stop if members else 1
        self.products: Factors = product_factors(len(members), depth)
        index = joint.index(members, self.products)
        # A column with few values has fewer margins; the others are zero.
        usable = joint.norms[index[self.n_additive :]] > 1e-9 * self.n_rows
        if not usable.all():
            self.products = tuple(factor[usable] for factor in self.products)
            index = joint.index(members, self.products)
        # Products come by depth, so the design of each depth is a leading block of this one.
        levels = np.maximum(*self.products[2:])
        self.level_ends = self.n_additive + np.searchsorted(levels, np.arange(depth + 1))
        self.gram = joint.block(index)
        self.moments = joint.moments[index]
        self.totals = joint.totals
        self.responses, self.forms = joint.responses, Products(self.terms, depth, self.products)

    @property
    def n_products(self) -> int:
        return len(self.gram) - self.n_additive

    def with_products(self, factors: Factors) -> "SetDesign":
        """Return this additive design with some products of first margins, each on its own."""
        design, width = copy(self), self.n_additive + len(factors[0])
        design.products, design.forms = factors, Products(self.terms, 1, factors)
        border = np.zeros((width + len(self.responses), len(factors[0])))
        for rows in row_chunks(self.n_rows, len(self.terms)):
            margins = np.concatenate([term.leading_margins(1, rows) for term in self.terms])
            products = margins[factors[0]] * margins[factors[1]]
            border[:width] += design.project(products, width, rows.start)
            border[width:] += self.responses[:, rows] @ products.T
        design.gram = bordered(self.gram, border[:width])
        design.moments = np.vstack([self.moments, border[width:].T])
        return design

    def expand(self, coefficients: Array) -> Array:
        """Return fitted values, one row for each column of `coefficients`."""
        # SciPy multiplies a vector much faster than a matrix of one column.
        flat = coefficients[:, 0] if coefficients.shape[1] == 1 else coefficients
        parts = (term.expand(flat[span]) for term, span in zip(self.terms, self.spans, strict=True))
        values = next(parts) if self.terms else np.zeros((self.n_rows, *flat.shape[1:]))
        for part in parts:
            values += part
            del part
        fitted = np.add(values.T, coefficients[:1].T, order="C")
        if len(coefficients) > self.n_additive:
            self.forms.add_to(fitted, coefficients[self.n_additive :])
        return fitted

    def project(self, responses: Array, width: int, start: int = 0) -> Array:
        """Return the sums of the first `width` features with each row of `responses`."""
        return project(self.terms, self.forms, responses, width, start)

    def sum_by_level(self, codes: Array, n_levels: int, width: int) -> Array:
        """Return what `project` would for the indicators of `codes`, without forming them."""
        blocks = [np.bincount(codes, minlength=n_levels)[None]]
        for term in self.terms:
            local, size = term.local, term.local.shape[1]
            # One count over all pairs of a level and a local function.
            cells = local.indices.reshape(self.n_rows, -1) + size * codes[:, None]
            sums = np.bincount(cells.ravel(), local.data, size * n_levels).reshape(n_levels, size)
            blocks.append((sums @ term.basis.transform).T)
        if width > self.n_additive:
            margins = [term.margins for term in self.terms]
            factors = zip(*self.leading_products(width), strict=True)
            blocks += [
                np.bincount(codes, margins[left][a] * margins[right][b])[None]
                for left, right, a, b in factors
            ]
        return np.concatenate(blocks)

    def rows(self, rows: Any, width: int) -> Array:
        """Return the first `width` features on some rows, as a dense matrix."""
        parts = [term.parts(rows) for term in self.terms]
        return design_rows(parts, self.leading_products(width), len(self.responses[0, rows]))

    @property
    def suits_single_precision(self) -> bool:
        """Whether the responses' units leave room on both sides within its narrow range."""
        totals = self.totals[self.totals > 0]
        return bool(np.all((totals > 1e-15) & (totals < 1e30)))

    @property
    def has_few_rows(self) -> bool:
        return self.n_rows <= _MOST_DENSE_ROWS

    def single_precision_features(self, is_kept: Array) -> Array:
        """Return the marked features as rows, from dense copies that the terms keep.

        Penalties grow within a term, so its marked features are its first ones.
        """
        leading = [
            (
                term.single_precision_features[: is_kept[span].sum()].T,
                term.single_precision_margins.T,
            )
            for term, span in zip(self.terms, self.spans, strict=True)
        ]
        kept = np.flatnonzero(is_kept[self.n_additive :])
        products = tuple(factor[kept] for factor in self.products)
        return design_rows(leading, products, self.n_rows, np.float32).T

    def leading_products(self, width: int) -> Factors:
        return tuple(factor[: width - self.n_additive] for factor in self.products)


class SharedDesign:
    """All candidates' terms. A set's design depends on its own columns alone.

    With `is_one_set`, only the set of all the terms is asked for. A given `gram` is that set's.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        responses: Array,
        gram: Array | None = None,
        is_one_set: bool = False,
    ) -> None:
        self.terms, self.responses = terms, np.ascontiguousarray(responses)
        self.interactions = any(term.has_margins for term in terms)
        # The smaller a set, the more products each of its pairs gets.
        smallest = len(self.varying(range(len(terms)))) if is_one_set else min(2, len(terms))
        depth = self._depth(smallest)
        fits = self._joint_width(depth) <= _MAX_JOINT_WIDTH or gram is not None
        self.joint = JointDesign(terms, depth, self.responses, gram) if fits else None
        self._shallower: dict[int, JointDesign] = {}

    def subset(self, columns: Columns) -> SetDesign:
        members = self.varying(columns)
        depth = self._depth(len(members))
        if self.joint is not None:
            return SetDesign(self.joint, members, depth)
        # Large sets have few products or none, so they can still share one Gram matrix.
        if 2 * len(members) > len(self.terms) and self._joint_width(depth) <= _MAX_JOINT_WIDTH:
            if depth not in self._shallower:
                self._shallower[depth] = JointDesign(self.terms, depth, self.responses)
            return SetDesign(self._shallower[depth], members, depth)
        own = JointDesign([self.terms[member] for member in members], depth, self.responses)
        return SetDesign(own, range(len(members)), depth)

    def varying(self, columns: Sequence[int]) -> list[int]:
        return [column for column in columns if self.terms[column].basis.width]

    def on_rows(self, columns: Columns, kept: Array, responses: Array) -> "SharedDesign":
        """Return the design of one set of varying columns on the rows that `kept` marks."""
        rows, whole = np.flatnonzero(kept), [self.terms[column] for column in columns]
        terms = [term.take(rows) for term in whole]
        depth = interaction_depth(len(terms), len(rows)) if self.interactions else 0
        if self.joint is None or 2 * len(rows) < len(kept):
            gram = dense_gram(terms, depth, np.arange(len(rows)))
            return SharedDesign(terms, responses, gram, is_one_set=True)
        gram = self.joint.block(self.joint.index(columns, product_factors(len(terms), depth)))
        # The rows that are left out are the fewer, so their part is taken off.
        gram -= dense_gram(whole, depth, np.flatnonzero(~kept))
        scales = np.ones(len(gram))
        for term, span in zip(whole, feature_spans(terms), strict=True):
            scales[span] = np.sqrt(term.n_fitted / len(rows))
        return SharedDesign(terms, responses, gram * scales * scales[:, None], is_one_set=True)

    def _depth(self, n_columns: int) -> int:
        return interaction_depth(n_columns, self.responses.shape[1]) if self.interactions else 0

    def _joint_width(self, depth: int) -> int:
        n_pairs = len(self.terms) * (len(self.terms) - 1) // 2
        return sum(term.basis.width for term in self.terms) + n_pairs * depth**2

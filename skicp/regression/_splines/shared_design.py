"""The spline design of all candidates, built once."""

from collections.abc import Sequence

import numpy as np

from skicp._data import Array, Columns
from skicp.regression._splines.design import JointDesign, SetDesign, dense_gram, feature_spans
from skicp.regression._splines.products import interaction_depth, product_factors
from skicp.regression._splines.term import Term

_MAX_JOINT_WIDTH = 3000


class SharedDesign:
    """All candidates' terms. A set's design depends on its own columns alone."""

    def __init__(self, terms: Sequence[Term], responses: Array, gram: Array | None = None) -> None:
        self.terms, self.responses = terms, np.ascontiguousarray(responses)
        self.interactions = any(term.has_margins for term in terms)
        # A given Gram matrix is that of the one set of all the terms.
        depth = self._depth(min(2, len(terms)) if gram is None else len(terms))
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

    def varying(self, columns: Columns) -> list[int]:
        return [column for column in columns if self.terms[column].basis.width]

    def on_rows(self, columns: Columns, kept: Array, responses: Array) -> "SharedDesign":
        """Return the design of one set of varying columns on the rows that `kept` marks."""
        rows, whole = np.flatnonzero(kept), [self.terms[column] for column in columns]
        terms = [term.take(rows) for term in whole]
        depth = interaction_depth(len(terms), len(rows)) if self.interactions else 0
        if self.joint is None or 2 * len(rows) < len(kept):
            return SharedDesign(terms, responses, dense_gram(terms, depth, np.arange(len(rows))))
        gram = self.joint.block(self.joint.index(columns, product_factors(len(terms), depth)))
        gram -= dense_gram(whole, depth, np.flatnonzero(~kept))
        scales = np.ones(len(gram))
        for term, span in zip(whole, feature_spans(terms), strict=True):
            scales[span] = np.sqrt(term.n_fitted / len(rows))
        return SharedDesign(terms, responses, gram * scales * scales[:, None])

    def _depth(self, n_columns: int) -> int:
        return interaction_depth(n_columns, self.responses.shape[1]) if self.interactions else 0

    def _joint_width(self, depth: int) -> int:
        n_pairs = len(self.terms) * (len(self.terms) - 1) // 2
        return sum(term.basis.width for term in self.terms) + n_pairs * depth**2

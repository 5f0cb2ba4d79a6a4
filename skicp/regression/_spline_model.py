"""A spline fitted to one set, for prediction and for the bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skicp._data import Array, Column
from skicp.regression._basis import ColumnBasis
from skicp.regression._design import SetDesign, design_rows, row_chunks
from skicp.regression._fading import Fading, additive_part, leverages
from skicp.regression._smoothing import Smoother

# A row that is fitted exactly says nothing of the noise; this caps what is made of it.
_MAX_LEVERAGE = 0.99


@dataclass(frozen=True)
class SplineFunctions:
    """Functions of a set's columns, one for each column of `coefficients`. Holds no data.

    With `fading`, the first one gives way to its `additive` part away from the data.
    """

    members: Sequence[int]
    bases: Sequence[ColumnBasis]
    products: tuple[Array, ...]
    coefficients: Array
    fading: Fading | None = None
    additive: Array | None = None

    @classmethod
    def of(
        cls, design: SetDesign, members: Sequence[int], coefficients: Array
    ) -> "SplineFunctions":
        bases = [term.basis for term in design.terms]
        return cls(members, bases, design.leading_products(len(coefficients)), coefficients)

    def faded(self, design: SetDesign, smoother: Smoother) -> "SplineFunctions":
        """Fade the first function past the largest leverage, so that no fitted row changes."""
        width = smoother.width
        if width == design.n_additive:
            return self
        largest = max(
            leverages(smoother.factor, design.rows(rows, width).T).max()
            for rows in row_chunks(design.n_rows, width)
        )
        additive = additive_part(
            design.gram[:width, :width],
            smoother.penalty,
            np.arange(design.n_additive),
            self.coefficients[:, 0],
        )
        return replace(self, fading=Fading(smoother.factor, largest), additive=additive)

    def __call__(self, columns: Sequence[Column]) -> Array:
        """Evaluate on a table of all candidates; the result has one row per function."""
        n_rows = len(columns[0].values)
        values = np.empty((self.coefficients.shape[1], n_rows))
        for rows in row_chunks(n_rows, len(self.coefficients)):
            parts = [
                basis.features(columns[member].values[rows])
                for member, basis in zip(self.members, self.bases, strict=True)
            ]
            design = design_rows(parts, self.products, values[:, rows].shape[1])
            values[:, rows] = self.coefficients.T @ design.T
            if self.fading is not None:
                values[0, rows] = self.fading(design.T, values[0, rows], design @ self.additive)
        return values


def refit_coefficients(design: SetDesign, smoother: Smoother, responses: Array) -> Array:
    """Smooth each row of `responses`, as one matrix product."""
    moments = np.zeros((smoother.width, len(responses)))
    for rows in row_chunks(design.n_rows, smoother.width):
        moments += (responses[:, rows] @ design.rows(rows, smoother.width)).T
    return smoother.solve(moments)


def leave_out_residuals(
    design: SetDesign, smoother: Smoother, residuals: Array, groups: Array | None
) -> Array:
    """Return the residuals that leaving out each row, or each group, would give."""
    held_out = np.empty_like(residuals)
    if groups is None:
        for rows in row_chunks(design.n_rows, smoother.width):
            own = leverages(smoother.factor, design.rows(rows, smoother.width).T)
            held_out[rows] = residuals[rows] / (1 - np.minimum(own, _MAX_LEVERAGE))
        return held_out
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    for chunk in row_chunks(len(members), smoother.width * design.n_rows // len(members)):
        roots = smoother.whiten(design.rows(np.concatenate(members[chunk]), smoother.width).T)
        ends = np.cumsum([len(group) for group in members[chunk]])[:-1]
        for group, root in zip(members[chunk], np.split(roots, ends, axis=1), strict=True):
            _, singular, directions = np.linalg.svd(root, full_matrices=False)
            own = np.minimum(singular**2, _MAX_LEVERAGE)
            gain = own / (1 - own) * (directions @ residuals[group])
            held_out[group] = residuals[group] + gain @ directions
    return held_out

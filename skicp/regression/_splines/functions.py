"""A spline fitted to one set, for prediction and for the bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skicp._data import Array, Column
from skicp.regression._splines.basis import ColumnBasis
from skicp.regression._splines.design import SetDesign, design_rows
from skicp.regression._splines.fading import Fading, additive_part
from skicp.regression._splines.refits import Refitter
from skicp.regression._splines.smoothing import Smoother
from skicp.regression._splines.term import row_chunks

# Covers the rounding of leverages in single precision.
_MARGIN = 1.001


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
        largest = _MARGIN * Refitter(design, smoother).leverages().max()
        additive = additive_part(
            design.gram[:width, :width],
            smoother.penalty,
            np.arange(design.n_additive),
            self.coefficients[:, 0],
        )
        return replace(self, fading=Fading(smoother.factor, largest), additive=additive)

    def __call__(self, columns: Sequence[Column]) -> Array:
        """Evaluate on a table of all candidates; the result has one row per function."""
        return self.answer(columns, None, average=False)

    def answer(
        self, table: Sequence[Column], baseline: Sequence[Column] | None, average: bool
    ) -> Array:
        """Return the values at `table` less those at any `baseline`, or their mean over the rows.

        All but the faded function are linear in the features, so those are differenced and
        averaged first. Most then vanish, as an intervention moves few columns.
        """
        n_rows = len(table[0].values)
        values = np.zeros((self.coefficients.shape[1], 1 if average else n_rows))
        for rows in row_chunks(n_rows, len(self.coefficients)):
            features, first = self._at(table, rows)
            used: Any = slice(None)
            if baseline is not None:
                old_features, old_first = self._at(baseline, rows)
                features, first = features - old_features, first - old_first
                used = features.any(axis=1)
            if average:
                values[1:, 0] += features.sum(axis=1) @ self.coefficients[:, 1:] / n_rows
                values[0] += first.sum() / n_rows
            else:
                values[1:, rows] = self.coefficients[used, 1:].T @ features[used]
                values[0, rows] = first
        return values

    def _at(self, columns: Sequence[Column], rows: slice) -> tuple[Array, Array]:
        """Return the features on some rows, one row for each, and the first function's values."""
        parts = [
            basis.features(columns[member].values[rows])
            for member, basis in zip(self.members, self.bases, strict=True)
        ]
        features = design_rows(parts, self.products, len(columns[0].values[rows])).T
        first = self.coefficients[:, 0] @ features
        if self.fading is not None:
            first = self.fading(features, first, self.additive @ features)
        return features, first

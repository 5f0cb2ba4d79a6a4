"""Index curves for a band: sums of the columns that stay put, which join the model as columns.

An effect's bias is the product of two misfits, the target's and the moved column's. Where either
follows a curve of a sum of the other columns, a spline of that sum removes it. For the moved
column the sum is a propensity score.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skicp._data.sample import Array, Column, Columns, Sample, encode, standardize
from skicp.regression._index_curves import Curves, leading_directions
from skicp.regression._residuals import as_responses

# A category's levels, and classes, get sums for so many leading directions.
_MOST_DIRECTIONS = 2
_CHECK_DEGREE = 4
# With fewer rows, the splines of the sums would be mostly noise.
_FEWEST_ROWS = 100


@dataclass(frozen=True)
class Indices:
    """Maps a table to a set's `columns`, followed by weighted sums of those that are `unmoved`."""

    columns: Columns
    unmoved: Columns
    weights: Array

    @classmethod
    def fitted(cls, sample: Sample, columns: Columns, moved: Columns) -> "Indices | None":
        """Fit the target's and the moved columns' sums, if there are enough columns to add up."""
        varying = sample.varying(columns)
        unmoved = tuple(k for k in varying if k not in moved)
        if len(unmoved) < 2 or sample.n_rows < _FEWEST_ROWS:
            return None
        others = sample.matrix(unmoved)
        treatments = [sample.matrix((k,)) for k in varying if k in moved]
        target = as_responses(sample.targets, sample.durations).T
        of_target = _slopes(np.hstack([others, *treatments]), target)[: others.shape[1]]
        slopes = [of_target, *(_slopes(others, treatment) for treatment in treatments)]
        centered = others - others.mean(axis=0)
        return cls(columns, unmoved, np.hstack([_leading(centered, each) for each in slopes]))

    def __call__(self, table: Sequence[Column]) -> list[Column]:
        sums = [Column(f"index {k}", values) for k, values in enumerate(self._sums(table))]
        return [*(table[k] for k in self.columns), *sums]

    def explain(self, residuals: Array, sample: Sample) -> bool:
        """Tell whether curves of the sums explain more of some residuals than chance would."""
        curves = Curves(self._sums(sample.candidates), _CHECK_DEGREE)
        centered = residuals - residuals.mean(axis=1, keepdims=True)
        moments = curves.project(centered)
        explained = np.sum(moments * curves.coefficients(moments), axis=0)
        # The mean of a chi-squared variable, and two of its standard deviations.
        by_chance = curves.width + 2 * np.sqrt(2 * curves.width)
        return bool(np.any(explained > by_chance * np.mean(centered**2, axis=1)))

    def _sums(self, table: Sequence[Column]) -> Array:
        return (encode([table[k] for k in self.unmoved], len(table[0].values)) @ self.weights).T


def _slopes(X: Array, responses: Array) -> Array:
    spreads = np.where(X.std(axis=0) > 0, X.std(axis=0), 1.0)
    return (
        np.linalg.lstsq(standardize(X), responses - responses.mean(axis=0), 1e-9)[0]
        / spreads[:, None]
    )


def _leading(centered: Array, slopes: Array) -> Array:
    """Return the slopes of the combinations of some responses whose fits vary most."""
    most = int(np.clip(slopes.shape[1] - 1, 1, _MOST_DIRECTIONS))
    return slopes @ leading_directions(centered @ slopes, most)

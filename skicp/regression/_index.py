"""An index is the target's linear fit, which can join a model as one more column.

Saturation, a floor or a risk score is a curve of a sum of columns, which splines and pairwise
products cannot fit. A spline of the fitted sum can.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skicp._data.sample import Array, Column, Columns, Sample, encode
from skicp.regression._engine import solve_penalised
from skicp.regression._residuals import as_responses

# Products fit a curve of two columns well enough. With fewer rows, its spline would be noise.
_FEWEST_COLUMNS, _FEWEST_ROWS = 3, 100
# Classes get an index for so many leading directions.
_MOST_DIRECTIONS = 2


@dataclass(frozen=True)
class Index:
    """Maps a table to a set's `columns`, followed by their weighted sums."""

    columns: Columns
    weights: Array

    @classmethod
    def if_needed(cls, sample: Sample, columns: Columns, residuals: Array) -> "Index | None":
        """Return the index if its curves explain more of some rows of residuals than chance."""
        columns = sample.varying(columns)
        if len(columns) < _FEWEST_COLUMNS or sample.n_rows < _FEWEST_ROWS:
            return None
        X = sample.matrix(columns)
        X = X - X.mean(axis=0)
        gram, responses = X.T @ X, as_responses(sample.targets[:1], sample.durations)
        # A category's indicators are collinear, which the slight penalty settles.
        slopes = solve_penalised(gram, 1e-9 * gram.diagonal() + 1e-300, X.T @ responses.T)
        directions = np.linalg.eigh(slopes.T @ gram @ slopes)[1][:, ::-1]
        weights = slopes @ directions[:, : np.clip(len(responses) - 1, 1, _MOST_DIRECTIONS)]
        sums = (X @ weights).T

        curves = polynomials(sums / (sums.std(axis=1, keepdims=True) + 1e-300), range(1, 5))
        curves -= curves.mean(axis=1, keepdims=True)
        moments = curves @ residuals.T
        explained = np.sum(moments * solve_penalised(curves @ curves.T, 1e-6, moments), axis=0)
        # The mean of a chi-squared variable, and three of its standard deviations.
        by_chance = len(curves) + 3 * np.sqrt(2 * len(curves))
        is_needed = np.any(explained > by_chance * residuals.var(axis=1))
        return cls(columns, weights) if is_needed else None

    def __call__(self, table: Sequence[Column]) -> list[Column]:
        own = [table[k] for k in self.columns]
        sums = (encode(own, len(own[0].values)) @ self.weights).T
        return [*own, *(Column(f"index {k}", values) for k, values in enumerate(sums))]


def polynomials(scores: Array, degrees: range) -> Array:
    """Return, as rows, Chebyshev's polynomials of each row of standard scores.

    The scores are squeezed into (-1, 1) first, so that no outlier dominates.
    """
    squeezed = scores / np.sqrt(scores * scores + 4)
    by_degree = [np.ones_like(squeezed), squeezed]
    while len(by_degree) < degrees.stop:
        by_degree.append(2 * squeezed * by_degree[-1] - by_degree[-2])
    return np.vstack(by_degree[degrees.start :])

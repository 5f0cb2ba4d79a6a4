"""Index curves: curves of an index, which is one number for each row, such as a fitted value.

Saturation, a floor or a risk score is a curve of a sum of columns, which splines and pairwise
products cannot fit. A curve of the fitted sum can.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from skicp._data.sample import Array
from skicp.regression._engine import solve_penalised
from skicp.regression._term import row_chunks

# An index is squeezed into (-1, 1), so that no outlier dominates a polynomial. It is nearly
# unchanged within this many times half the width of its middle 80%.
_SQUEEZE = 1.5
# Curves repeat what the splines, or other curves, hold. This penalty a row keeps that solvable.
CURVE_PENALTY = 1e-6


def squeezed(indices: Array) -> Array:
    """Map each row smoothly into (-1, 1). Neither its sign nor its units matter."""
    tail = indices.shape[1] // 10
    low, high = np.sort(indices)[:, [tail, -1 - tail]].T
    centered = indices - ((low + high) / 2)[:, None]
    squares = centered * centered
    # Where most rows share a value, the rest set the width.
    half_widths = np.maximum(((high - low) / 2) ** 2, 1e-2 * squares.mean(axis=1)) + 1e-300
    squares += _SQUEEZE**2 * half_widths[:, None]
    return np.divide(centered, np.sqrt(squares, out=squares), out=centered)


class Curves:
    """A constant, and the Chebyshev polynomials up to a degree of each squeezed index."""

    def __init__(self, indices: Array, degree: int) -> None:
        self.points, self.degree = squeezed(indices), degree
        self.n_rows, self.width = indices.shape[1], 1 + len(indices) * degree

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yield some rows, and their features with one row for each feature."""
        return ((rows, self._on(rows)) for rows in row_chunks(self.n_rows, self.width))

    def project(self, responses: Array) -> Array:
        """Return each feature's sum with each row of `responses`."""
        return np.add.reduce([part @ responses[:, rows].T for rows, part in self.chunks()])

    def coefficients(self, moments: Array) -> Array:
        """Regress on the curves alone, given the responses' sums with them."""
        return solve_penalised(self.gram, CURVE_PENALTY * self.n_rows, moments)

    @cached_property
    def gram(self) -> Array:
        return np.add.reduce([part @ part.T for _, part in self.chunks()])

    def _on(self, rows: slice) -> Array:
        points = self.points[:, rows]
        features = np.empty((self.width, points.shape[1]))
        features[0] = 1.0
        by_degree = features[1:].reshape(self.degree, *points.shape)
        by_degree[:1], twice = points, 2 * points
        for k in range(1, self.degree):
            np.multiply(twice, by_degree[k - 1], out=by_degree[k])
            by_degree[k] -= by_degree[k - 2] if k > 1 else 1.0
        return features


def leading_directions(whitened: Array, most: int) -> Array:
    """Return, as columns, the combinations of some responses that their fit explains most of."""
    _, singular, directions = np.linalg.svd(whitened, full_matrices=False)
    return directions[: np.clip(np.count_nonzero(singular), 1, most)].T

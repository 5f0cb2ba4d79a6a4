"""Index curves: curves of an index, which is one number for each row, such as a fitted value.

Saturation, a floor or a risk score is a curve of a sum of columns, which splines and pairwise
products cannot fit. A curve of the fitted sum can.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from skicp._data.sample import Array
from skicp.regression._design import SetDesign, bordered
from skicp.regression._engine import solve_penalised
from skicp.regression._smoothing import Smoother
from skicp.regression._term import row_chunks

# An index is squeezed into (-1, 1), so that no outlier dominates a polynomial. It is nearly
# unchanged within this many times half the width of its middle 80%.
_SQUEEZE = 1.5
# Curves repeat what the splines, or other curves, hold. This penalty a row keeps that solvable.
CURVE_PENALTY = 1e-6
_ROWS_PER_CURVE = 8


def curve_degree(n_rows: int, n_indices: int) -> int:
    """Grow with the sample, so that the curves' bias shrinks faster than a test's power grows."""
    return int(min(1.2 * n_rows**0.25, 20, n_rows / _ROWS_PER_CURVE / n_indices))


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

    def expand(self, coefficients: Array) -> Array:
        """Return fitted values, one row for each column of `coefficients`."""
        return np.hstack([coefficients.T @ part for _, part in self.chunks()])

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


class DesignWithCurves:
    """The features of a smoother, followed by curves. It serves in place of a set's design."""

    def __init__(self, design: SetDesign, smoother: Smoother, curves: Curves) -> None:
        self.splines, self.curves, self.n_splines = design, curves, smoother.width
        self.n_rows, self.terms, self.responses = design.n_rows, design.terms, design.responses
        parts = (design.project(part, smoother.width, rows.start) for rows, part in curves.chunks())
        self._cross = np.add.reduce(list(parts))
        self.smoother = self._extended(smoother)

    @cached_property
    def gram(self) -> Array:
        own = self.splines.gram[: self.n_splines, : self.n_splines]
        return bordered(own, np.vstack([self._cross, self.curves.gram]))

    def moments_of(self, which: slice) -> Array:
        own = self.splines.moments[: self.n_splines, which]
        return np.vstack([own, self.curves.project(self.responses[which])])

    def expand(self, coefficients: Array) -> Array:
        fitted = self.splines.expand(coefficients[: self.n_splines])
        fitted += self.curves.expand(coefficients[self.n_splines :])
        return fitted

    def project(self, responses: Array, width: int) -> Array:
        own = self.splines.project(responses, self.n_splines)
        return np.vstack([own, self.curves.project(responses)])

    def sum_by_level(self, codes: Array, n_levels: int, width: int) -> Array:
        sums = np.zeros((self.curves.width, n_levels))
        for rows, part in self.curves.chunks():
            sums += [np.bincount(codes[rows], feature, n_levels) for feature in part]
        return np.vstack([self.splines.sum_by_level(codes, n_levels, self.n_splines), sums])

    def _extended(self, smoother: Smoother) -> Smoother:
        """Border the smoother's Cholesky factor, which spares a new one of all features."""
        whitened = smoother.whiten(self._cross)
        penalty = np.full(self.curves.width, CURVE_PENALTY * self.n_rows)
        variances, directions = np.linalg.eigh(self.curves.gram - whitened.T @ whitened)
        # What the splines leave of a curve may be rounding alone, and so a little below 0.
        left = directions * np.maximum(variances, 0) @ directions.T + np.diag(penalty)
        factor = np.zeros((self.n_splines + len(penalty),) * 2, order="F")
        factor[: self.n_splines, : self.n_splines] = smoother.factor
        factor[self.n_splines :] = np.hstack([whitened.T, np.linalg.cholesky(left)])
        return Smoother(smoother.smoothness, np.append(smoother.penalty, penalty), factor)


def linear_fits(design: SetDesign, moments: Array) -> tuple[Array, Array]:
    """Fit responses by each number's line and each category's levels.

    It runs for every set, so it reads the design's Gram matrix, and not `linear_features`.
    Returns the coefficients of the additive features, and the whitened moments of the fit.
    """
    kept = [0]
    for term, span in zip(design.terms, design.spans, strict=True):
        is_number = term.basis.local.knots is not None
        kept += range(span.start, span.start + 1 if is_number else span.stop)
    gram = design.gram[np.ix_(kept, kept)]
    root = np.linalg.inv(np.linalg.cholesky(gram + CURVE_PENALTY * np.diag(gram.diagonal() + 1)))
    whitened, coefficients = root @ moments[kept], np.zeros((design.n_additive, moments.shape[1]))
    coefficients[kept] = root.T @ whitened
    return coefficients, whitened


def leading_directions(whitened: Array, most: int, least_gain: float = 0.0) -> Array:
    """Return, as columns, the combinations of some responses that their fit explains most of.

    All but the first must have a sum of squares of `least_gain`.
    """
    _, singular, directions = np.linalg.svd(whitened, full_matrices=False)
    return directions[: np.clip(np.sum(singular**2 > least_gain), 1, most)].T

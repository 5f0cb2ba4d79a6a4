"""Choose each column's smoothness, and the interactions, from the Gram matrix alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from skicp._data import Array
from skicp.regression._design import SetDesign

# For each term, a row of its table of penalties.
Strengths = list[int]

# Keeps duplicated columns solvable, and is too small to bias a fit.
_JITTER = 1e-9
_ROWS_PER_FEATURE = 4
_OUTLIER_SCALES = 3.5
_LIGHT_KURTOSIS = 4.5
_MOST_ROUNDS = 8
_NORMAL_MAD = 0.6745


@dataclass(frozen=True)
class Smoother:
    """A linear smoother: one strength per term, and the Cholesky factor that they give."""

    strengths: Strengths
    penalty: Array
    factor: Array

    @property
    def width(self) -> int:
        return len(self.penalty)

    @cached_property
    def degrees_of_freedom(self) -> float:
        """The trace of the hat matrix if terms were uncorrelated; otherwise a bound on it."""
        return float((1 / (1 + self.penalty)).sum())

    def solve(self, moments: Array) -> Array:
        if moments.shape[1:] == (1,):
            # LAPACK would copy the whole factor for one vector.
            return blas.dtrsv(self.factor, self.whiten(moments)[:, 0], lower=1, trans=1)[:, None]
        return lapack.dpotrs(self.factor, moments[: self.width], lower=1)[0]

    def whiten(self, moments: Array) -> Array:
        if moments.shape[1:] == (1,):
            return blas.dtrsv(self.factor, moments[: self.width, 0], lower=1)[:, None]
        return lapack.dtrtrs(self.factor, moments[: self.width], lower=1)[0]

    def on_features(self, gram: Array, kept: Array) -> "Smoother":
        """Return the smoother of some of the features, which are numbered anew."""
        if len(kept) == self.width:
            return self
        penalty = self.penalty[kept]
        return Smoother(self.strengths, penalty, _factor(gram[kept].take(kept, axis=1), penalty))


def _factor(gram: Array, penalty: Array) -> Array:
    """Return the lower Cholesky factor of a penalised Gram matrix, which is overwritten."""
    diagonal = gram.ravel()[:: len(gram) + 1]
    diagonal += penalty + _JITTER * diagonal
    factor, failed = lapack.dpotrf(gram.T, lower=1, overwrite_a=1, clean=0)
    if failed:
        raise np.linalg.LinAlgError(
            "The spline basis is singular. Take logarithms of columns with extreme outliers."
        )
    return factor


class PenaltyPath:
    """The smoothers of one set, from the lightest that the sample affords to straight lines."""

    def __init__(self, design: SetDesign, product_cost: float) -> None:
        self.design, self.product_cost = design, product_cost
        self._bases = [term.basis for term in design.terms]
        budget = design.n_rows / _ROWS_PER_FEATURE / max(len(self._bases), 1)
        self._lightest = [basis.lightest_within(budget) for basis in self._bases]
        self.pilot = self.smoother(self._lightest, len(design.gram))

    def smoother(self, strengths: Strengths, width: int) -> Smoother:
        penalty = np.zeros(width)
        for basis, span, strength in zip(self._bases, self.design.spans, strengths, strict=True):
            penalty[span] = basis.penalties[strength]
        gram = self.design.gram[:width, :width].copy()
        return Smoother(strengths, penalty, _factor(gram, penalty))

    def select(self, moments: Array, totals: Array, n_updates: int = 1) -> Smoother:
        return self.smoother(*self.choose(moments, totals, n_updates))

    def choose(self, moments: Array, totals: Array, n_updates: int = 1) -> tuple[Strengths, int]:
        """Return the strengths and width for responses with these moments and sums of squares.

        Products are nested, so one factor scores every depth. Each term's strength then
        maximises the restricted likelihood of its partial residuals.
        """
        design, smoother = self.design, self.pilot
        strengths, width = smoother.strengths, smoother.width
        if not design.terms:
            return strengths, width
        explained = smoother.whiten(moments) ** 2
        spare = max(design.n_rows - smoother.degrees_of_freedom, 1.0)
        noise = np.maximum(totals - explained.sum(axis=0), 1e-14 * totals + 1e-300) / spare
        precision = 1 / (noise * len(noise))
        if design.depth:
            gains = np.cumsum(explained @ precision - self.product_cost)
            width = int(design.level_ends[np.argmax(gains[design.level_ends - 1])])
            factor = smoother.factor[:width, :width]
            smoother = Smoother(strengths, smoother.penalty[:width], factor)
        for update in range(n_updates):
            if update:
                smoother = self.smoother(strengths, width)
            signal = smoother.solve(moments) ** 2 @ precision * (1 + smoother.penalty) ** 2
            strengths = [
                max(basis.likeliest_strength(signal[span]), lightest)
                for basis, span, lightest in zip(
                    self._bases, design.spans, self._lightest, strict=True
                )
            ]
            if strengths == smoother.strengths:
                break
        return strengths, width

    def lighter(self, smoother: Smoother, steps: int, degrees_of_freedom: float) -> Smoother:
        """Return a smoother some steps lighter, in which no term has fewer degrees of freedom."""
        strengths = [
            max(min(strength - steps, basis.lightest_within(degrees_of_freedom)), lightest)
            for basis, strength, lightest in zip(
                self._bases, smoother.strengths, self._lightest, strict=True
            )
        ]
        return self.smoother(strengths, smoother.width)


@dataclass(frozen=True)
class SplineFit:
    """A fitted response. `response` is what was smoothed, after any clipping."""

    smoother: Smoother
    coefficients: Array
    fitted: Array
    response: Array


def fit_response(path: PenaltyPath, which: int, *, robust: bool, n_updates: int = 1) -> SplineFit:
    """Smooth one of the design's responses; if `robust`, by Huber's modified residuals.

    That algorithm changes the response and not the weights, so the Gram matrix is shared.
    """
    design = path.design
    y = response = design.responses[which]
    moments, totals = design.moments[:, which, None], design.totals[which, None]
    for rounds_left in range(_MOST_ROUNDS if robust and design.terms else 0, -1, -1):
        smoother = path.select(moments, totals, n_updates)
        coefficients = smoother.solve(moments)
        fitted = design.expand(coefficients)[0]
        clipped = _clip_outliers(y, fitted, response) if rounds_left else None
        if clipped is None:
            break
        response = clipped
        moments = design.project(response[None], len(design.gram))
        totals = np.array([response @ response])
    return SplineFit(smoother, coefficients, fitted, response)


def _clip_outliers(y: Array, fitted: Array, current: Array) -> Array | None:
    """Pull outliers in towards the fit, or return None if that would hardly change it."""
    residuals = y - fitted
    sizes = residuals * residuals
    # Light tails have no outliers, and the kurtosis is much cheaper than the median.
    if len(y) * (sizes @ sizes) <= _LIGHT_KURTOSIS * (residuals @ residuals) ** 2:
        return None
    sizes.partition(len(sizes) // 2)
    scale = np.sqrt(sizes[len(sizes) // 2]) / _NORMAL_MAD
    if scale == 0:
        return None
    clipped = residuals.clip(-_OUTLIER_SCALES * scale, _OUTLIER_SCALES * scale, out=residuals)
    clipped += fitted
    change = np.subtract(clipped, current, out=sizes)
    return clipped if change @ change > 0.1 * len(y) * scale**2 else None

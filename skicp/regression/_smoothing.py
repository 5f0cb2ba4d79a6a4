"""Choose each column's smoothness, and the interactions, from the Gram matrix alone."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from skicp._data.sample import Array
from skicp.regression._design import SetDesign
from skicp.regression._engine import penalised_factor
from skicp.regression._rough import RoughDesign
from skicp.regression._term import Products, product_factors

# A product that is left out between kept ones gets this penalty, which shrinks it to nothing.
_LEFT_OUT = 1e30
# A fit that spends more leaves too little in the residuals to estimate the noise.
_ROWS_PER_FEATURE = 4
# Of the pairs of a set that cannot afford a product for each, so many are tried at most.
_MOST_PROMISING, _ROWS_PER_PROMISING = 20, 20
# Normal noise, with its kurtosis of 3, is hardly ever clipped.
_OUTLIER_SCALES = 3.5
_LIGHT_KURTOSIS = 4.5
_MOST_ROUNDS = 8
_NORMAL_MAD = 0.6745
# Up to this ratio of the terms' squares to the residuals', single precision leaves five digits.
_MOST_ROUGH = 1e3


class Smoothness(NamedTuple):
    """How flexible a smoother is."""

    strengths: list[int]  # for each term, a row of its table of penalties
    products: frozenset[int]  # the positions, among the design's products, of those that are kept

    def joined(self, other: "Smoothness") -> "Smoothness":
        """Return the least flexible choice that is as flexible as both."""
        lighter = list(map(min, self.strengths, other.strengths))
        return Smoothness(lighter, self.products | other.products)


@dataclass(frozen=True)
class Smoother:
    """A linear smoother of a design's leading features, and its Cholesky factor."""

    smoothness: Smoothness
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
            return self.unwhiten(self.whiten(moments))
        return lapack.dpotrs(self.factor, moments[: self.width], lower=1)[0]

    def whiten(self, moments: Array) -> Array:
        """Return L^-1 times the moments, whose squares add up to what the smoother explains."""
        if moments.shape[1:] == (1,):
            # LAPACK would copy the whole factor for one vector.
            return blas.dtrsv(self.factor, moments[: self.width, 0], lower=1)[:, None]
        return lapack.dtrtrs(self.factor, moments[: self.width], lower=1)[0]

    def unwhiten(self, whitened: Array) -> Array:
        """Turn whitened moments into coefficients."""
        if whitened.shape[1:] == (1,):
            return blas.dtrsv(self.factor, whitened[:, 0], lower=1, trans=1)[:, None]
        return lapack.dtrtrs(self.factor, whitened, lower=1, trans=1)[0]

    def on_features(self, gram: Array, kept: Array) -> "Smoother":
        """Return the smoother of some of the features, which are numbered anew."""
        if len(kept) == self.width:
            return self
        penalty = self.penalty[kept]
        factor = penalised_factor(gram[kept].take(kept, axis=1), penalty)
        return Smoother(self.smoothness, penalty, factor)


def lone_product_cost(product_cost: float, n_products: int) -> float:
    """Return what one product of many must explain: the best of k by chance gains about 2 log k."""
    return product_cost + 2 * float(np.log(n_products))


class PenaltyPath:
    """The smoothers of one set, from the lightest that the sample affords to straight lines."""

    def __init__(self, design: SetDesign, product_cost: float) -> None:
        self.design, self.product_cost = design, product_cost
        self._bases = [term.basis for term in design.terms]
        budget = design.n_rows / _ROWS_PER_FEATURE / max(len(self._bases), 1)
        self._lightest = [basis.lightest_within(budget) for basis in self._bases]
        self.pilot = self.smoother(Smoothness(self._lightest, _first(design.n_products)))

    def smoother(self, smoothness: Smoothness) -> Smoother:
        design, (strengths, products) = self.design, smoothness
        width = design.n_additive + max(products, default=-1) + 1
        penalty = np.zeros(width)
        for basis, span, strength in zip(self._bases, design.spans, strengths, strict=True):
            penalty[span] = basis.penalties[strength]
        if design.n_additive + len(products) < width:
            penalty[design.n_additive :] = _LEFT_OUT
            penalty[design.n_additive + np.array(list(products))] = 0.0
        gram = design.gram[:width, :width].copy()
        return Smoother(smoothness, penalty, penalised_factor(gram, penalty))

    def select(self, moments: Array, totals: Array, n_updates: int = 1) -> Smoother:
        return self.smoother(self.choose(moments, totals, n_updates))

    def choose(self, moments: Array, totals: Array, n_updates: int = 1) -> Smoothness:
        """Return the smoothness for responses with these moments and sums of squares.

        All pairs get one depth of products, and then single products join that pay on their own.
        Each term's strength maximises the restricted likelihood of its partial residuals.
        """
        design, smoother = self.design, self.pilot
        if not design.terms:
            return smoother.smoothness
        # Of the shape (n_features, n_responses). A square is what a feature adds to those before.
        whitened = smoother.whiten(moments)
        explained = whitened**2
        spare = max(design.n_rows - smoother.degrees_of_freedom, 1.0)
        noise = np.maximum(totals - explained.sum(axis=0), 1e-14 * totals + 1e-300) / spare
        # Several responses share one smoothness, and each counts in units of its own noise.
        precision = 1 / (noise * len(noise))
        products: frozenset[int] = frozenset()
        if design.n_products:
            # Depths are nested, so the pilot's one factor scores them all.
            gains = np.cumsum(explained @ precision - self.product_cost)
            width = int(design.level_ends[np.argmax(gains[design.level_ends - 1])])
            products = _first(width - design.n_additive)
            products |= self._lone_products(whitened, precision, width)
            whitened[width:] = 0.0
        coefficients = smoother.unwhiten(whitened)
        for update in range(n_updates):
            # The squared coefficients without their shrinkage, in noise variances.
            signal = coefficients**2 @ precision * (1 + smoother.penalty) ** 2
            strengths = [
                max(basis.likeliest_strength(signal[span]), lightest)
                for basis, span, lightest in zip(
                    self._bases, design.spans, self._lightest, strict=True
                )
            ]
            if strengths == smoother.smoothness.strengths or update + 1 == n_updates:
                break
            smoother = self.smoother(Smoothness(strengths, products))
            coefficients = smoother.solve(moments)
        return Smoothness(strengths, products)

    def _lone_products(self, whitened: Array, precision: Array, width: int) -> frozenset[int]:
        """Return the products that would each pay if added to the first `width` features."""
        if width == self.pilot.width:
            return frozenset()
        # A root of the Gram matrix of what the first features leave of the others.
        root = self.pilot.factor[width:, width:]
        gains = (root @ whitened[width:]) ** 2 @ precision / np.einsum("ij,ij->i", root, root)
        cost = lone_product_cost(self.product_cost, max(len(gains), self.design.n_pairs))
        return frozenset((np.flatnonzero(gains > cost) + width - self.design.n_additive).tolist())

    def lighter(self, smoother: Smoother, steps: int, degrees_of_freedom: float) -> Smoother:
        """Return a smoother some steps lighter, in which no term has fewer degrees of freedom."""
        strengths = [
            max(min(strength - steps, basis.lightest_within(degrees_of_freedom)), lightest)
            for basis, strength, lightest in zip(
                self._bases, smoother.smoothness.strengths, self._lightest, strict=True
            )
        ]
        return self.smoother(smoother.smoothness._replace(strengths=strengths))


@cache
def _first(count: int) -> frozenset[int]:
    return frozenset(range(count))


def with_promising_products(path: PenaltyPath, responses: list[int]) -> PenaltyPath:
    """Give an additive path the few products that follow the residuals of some responses."""
    design, factors = path.design, product_factors(len(path.design.terms), 1)
    products, gains = Products(design.terms, 1, factors), np.zeros(design.n_pairs)
    fitted = design.expand(path.pilot.solve(design.moments[:, responses]))
    for residuals in design.responses[responses] - fitted:
        sums = products.project(residuals[None], design.n_pairs)[:, 0]
        # Margins have variance 1, and so about has their product.
        gains = np.maximum(gains, sums**2 / (residuals @ residuals + 1e-300))
    best = np.argsort(-gains)[: min(_MOST_PROMISING, design.n_rows // _ROWS_PER_PROMISING)]
    # The pilot has fitted noise, which hides a part of each gain; the choice proper comes later.
    best = np.sort(best[gains[best] > lone_product_cost(path.product_cost, design.n_pairs) / 2])
    if not len(best):
        return path
    return PenaltyPath(design.with_products(tuple(f[best] for f in factors)), path.product_cost)


@dataclass(frozen=True)
class SplineFit:
    """A fitted response. `response` is what was smoothed, after any clipping."""

    smoother: Smoother
    coefficients: Array
    fitted: Array
    response: Array


def fit_response(
    path: PenaltyPath,
    which: int,
    *,
    robust: bool,
    n_updates: int = 1,
    rough: RoughDesign | SetDesign | None = None,
) -> SplineFit:
    """Smooth one of the design's responses; if `robust`, by Huber's modified residuals.

    That algorithm changes the response and not the weights, so the Gram matrix is shared. A
    `rough` design gives the fitted values, unless its rounding would show in the residuals.
    """
    design = path.design
    y = response = design.responses[which]
    moments, totals = design.moments[:, which, None], design.totals[which, None]
    for rounds_left in range(_MOST_ROUNDS if robust and design.terms else 0, -1, -1):
        smoother = path.select(moments, totals, n_updates)
        coefficients = smoother.solve(moments)
        # Coefficients of collinear features can be large, and cancel.
        size = np.vdot(coefficients**2, design.gram.diagonal()[: smoother.width])
        left = totals[0] - np.vdot(coefficients, moments[: smoother.width])
        features = rough if rough is not None and size < _MOST_ROUGH * left else design
        fitted = features.expand(coefficients)[0].astype(float, copy=False)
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
    # Smoothing the fit plus the clipped residuals is one step towards Huber's estimate.
    clipped += fitted
    change = np.subtract(clipped, current, out=sizes)
    return clipped if change @ change > 0.1 * len(y) * scale**2 else None

"""Fit a target on a set, and turn what is left into scores that should be alike everywhere."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skicp._data import Array, Column, Columns, Label, Sample
from skicp.independence._statistics.residual_scores import (
    ASPECTS,
    remove_direction,
    residual_scores,
)
from skicp.regression import (
    HeldOut,
    Likelihood,
    LikelihoodFit,
    Logistic,
    PenaltyPath,
    SharedLikelihood,
    SharedSplines,
    Smoother,
    is_exact_fit,
    typical_spread,
)

_NUMBER_WEIGHTS, _SLOPE_WEIGHT = (0.38, 0.36, 0.04, 0.11), 0.11
_GRADE_WEIGHTS = (0.55, 0.17, 0.17)
_MOST_SLOPED_CLASSES = 3
# With this many events in each environment, the observed variance is about to be trusted.
_PLENTY_OF_EVENTS = 100

Slopes = list[tuple[Label, Array]]


@dataclass(frozen=True)
class Scores:
    """One row per family. `squares` estimates each value's variance.

    `smoother` is as flexible as the environment's model must be. Where a likelihood was
    fitted, `fit` is that fit.
    """

    rows: Array
    squares: Array
    aspects: list[tuple[str, Label | None]]
    weights: Array
    smoother: Smoother
    explained: float
    fit: LikelihoodFit | None = None


class NumberScorer:
    """Scores of location, scale, shape and slopes."""

    def __init__(
        self, splines: SharedSplines, which: int, target: Column, refitted: HeldOut | None
    ) -> None:
        self.splines, self.which, self.refitted = splines, which, refitted
        self.spread = typical_spread(target.values)

    def __call__(self, columns: Columns, path: PenaltyPath, slopes: Slopes) -> Scores | None:
        design, fit = path.design, self.splines.fit(columns, self.which, path)[1]
        if self.refitted is None:
            residuals = design.responses[self.which] - fit.fitted
        else:
            residuals = self.refitted.residuals(columns, self.which)
        if is_exact_fit(residuals, self.spread):
            return None
        rows = np.empty((len(ASPECTS) + len(slopes), len(residuals)))
        residual_scores(residuals, out=rows[: len(ASPECTS)])
        smoother = fit.smoother
        if design.terms:
            smoother = _allow_for_spread(path, smoother, rows[1 : len(ASPECTS)])
        for row, (_, slope) in zip(rows[len(ASPECTS) :], slopes, strict=True):
            np.multiply(rows[0], slope, out=row)
        aspects, weights = _with_slopes(ASPECTS, _NUMBER_WEIGHTS, [label for label, _ in slopes])
        explained = 1 - residuals @ residuals / design.totals[self.which]
        return Scores(rows, rows * rows, aspects, weights, smoother, explained)


def _allow_for_spread(path: PenaltyPath, target: Smoother, scores: Array) -> Smoother:
    """Regress the fitted spread out of `scores`, in place, and return the environment's smoother.

    Only directions in which the target's mean or spread moves can bias the products, so the
    environment is smoothed as lightly as either of those needs. Removing more costs power.
    """
    design, spread = path.design, scores[:1]
    moments = design.project(spread, len(design.gram))
    strengths, width = path.choose(moments, np.array([spread[0] @ spread[0]]))
    needed = list(map(min, strengths, target.strengths)), max(width, target.width)
    smoother = target if needed == (target.strengths, target.width) else path.smoother(*needed)
    remove_direction(scores, design.expand(smoother.solve(moments))[0])
    return smoother


class LikelihoodScorer:
    """The residuals of a logistic or a Cox model (Kook et al., arXiv 2309.12833).

    `responses` are the rows of the design that hold the residuals of the empty set.
    """

    def __init__(
        self,
        sample: Sample,
        which: int,
        shared: SharedLikelihood,
        responses: slice,
        refitted: HeldOut | None,
    ) -> None:
        self.which, self.shared, self.responses, self.refitted = which, shared, responses, refitted
        self.contrasts, self.aspects, self.weights, self.sloped = _families(
            shared.likelihood, sample.targets[which].ordered
        )
        # Where events are few, so is their observed variance, and a lack of them looks like
        # evidence. Two thirds of the model's own variance cancel the statistic's skewness.
        events = shared.likelihood.fewest_events * np.bincount(sample.strata).min() / sample.n_rows
        self.trust = 2 / 3 / (1 + (events / _PLENTY_OF_EVENTS) ** 2)

    def __call__(self, columns: Columns, path: PenaltyPath, slopes: Slopes) -> Scores:
        fit, design = self.shared.fit(columns), path.design
        residuals, variances = fit.state.residuals, fit.state.weights
        if self.contrasts is not None:
            chances = self.shared.likelihood.indicators - residuals  # type: ignore[attr-defined]
            variances = np.abs(self.contrasts**2 @ chances - (self.contrasts @ chances) ** 2)
            residuals = self.contrasts @ residuals
        if self.refitted is not None:
            own = self.refitted.class_residuals(columns, self.which)
            own = own[-len(residuals) :] if self.contrasts is None else self.contrasts @ own
            residuals, variances = own, variances + (own - residuals) ** 2
        squares = self.trust * variances + (1 - self.trust) * residuals**2
        residuals = residuals - residuals.mean(axis=1, keepdims=True)
        pairs = [(k, label, slope) for k in self.sloped for label, slope in slopes]
        return Scores(
            np.vstack([residuals, *(residuals[k] * slope for k, _, slope in pairs)]),
            np.vstack([squares, *(squares[k] * slope**2 for k, _, slope in pairs)]),
            *_with_slopes(self.aspects, self.weights, [label for _, label, _ in pairs]),
            path.select(design.moments[:, self.responses], design.totals[self.responses]),
            self.shared.likelihood.explained(fit.state.loss),
            fit,
        )


def _families(
    likelihood: Likelihood, ordered: bool
) -> tuple[Array | None, list[str], list[float], Any]:
    """Return contrasts of the classes, their aspects and weights, and which of them get slopes."""
    if not isinstance(likelihood, Logistic) or len(likelihood.shares) == 2:
        return None, ["location"], [_NUMBER_WEIGHTS[0]], [0]
    shares = likelihood.shares
    weights = np.sqrt(shares) / np.sqrt(shares).sum()
    if not ordered:
        # Among equally common classes no choice is free of their names, so all get slopes.
        commonest = np.flatnonzero(shares >= np.sort(shares)[-_MOST_SLOPED_CLASSES])
        return None, ["location"] * len(shares), list(0.8 * weights), commonest
    ranks = 2 * np.cumsum(shares) - shares - 1
    location, scale, shape = _GRADE_WEIGHTS
    aspects = ["location", "scale", *["shape"] * len(shares)]
    contrasts = np.vstack([ranks, ranks**2, np.eye(len(shares))])
    return contrasts, aspects, [location, scale, *(shape * weights)], [0]


def _with_slopes(
    aspects: Sequence[str], weights: Sequence[float], labels: list[Label]
) -> tuple[list[tuple[str, Label | None]], Array]:
    named: list[tuple[str, Label | None]] = [(aspect, None) for aspect in aspects]
    named += [("slope", label) for label in labels]
    return named, np.array([*weights, *(_SLOPE_WEIGHT / len(labels) for _ in labels)])

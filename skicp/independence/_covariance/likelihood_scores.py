"""Scores of classes and of survival: the residuals of a logistic or a Cox model.

See Kook, Saengkyongam, Lundborg, Hothorn and Peters (2025).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skicp._data import Array, Columns, Sample
from skicp.independence._covariance.code_model import CodeModel
from skicp.independence._covariance.epochs import epoch_events
from skicp.independence._covariance.scores import LOCATION_WEIGHT, Scores, Slope, with_slopes
from skicp.regression import (
    Cox,
    Curves,
    HeldOut,
    Likelihood,
    LikelihoodFit,
    Logistic,
    PenaltyPath,
    SetDesign,
    SharedLikelihood,
    leading_directions,
    linear_fits,
)

# Weights in Cauchy's rule. Grades mostly move up or down together; classes without an order
# share one weight by the roots of their sizes.
_GRADE_LOCATION_WEIGHT, _GRADE_SCALE_WEIGHT, _GRADE_SHAPE_WEIGHT = 0.55, 0.17, 0.17
_CLASSES_WEIGHT = 0.8
# Slopes number classes times columns, which would cost time for little power.
_MOST_SLOPED_CLASSES = 3
# So would ridge terms for each class; the leading directions of the predictors get them.
_MOST_CLASS_INDICES = 2
# Where events are few, so is their observed variance, and a lack of them looks like evidence.
# This share of the model's own variance cancels the statistic's skewness.
MODEL_VARIANCE_SHARE = 2 / 3
# With this many events in each environment, the share is halved.
_PLENTY_OF_EVENTS = 100


class _Contrasts(NamedTuple):
    """The combinations of the model's residuals that serve as scores."""

    aspects: list[str]
    weights: list[float]
    sloped: Sequence[int]  # those whose slopes are compared too
    matrix: Array | None = None  # a row per score; None for the residuals as they are


class LikelihoodScorer:
    """`responses` are the rows of the design that hold the residuals of the empty set."""

    def __init__(
        self,
        sample: Sample,
        which: int,
        shared: SharedLikelihood,
        responses: slice,
        refitted: HeldOut | None,
    ) -> None:
        self.which, self.shared, self.responses, self.refitted = which, shared, responses, refitted
        self.contrasts = _contrasts(shared.likelihood, sample.targets[which].ordered)
        self.epochs: list[Likelihood] = []
        if sample.durations is not None and len(parts := epoch_events(sample)) > 1:
            self.epochs = [Cox(events, sample.durations) for events in parts]
        strata = [sample.strata, *(c.values for c in sample.known if c.levels is not None)]
        smallest_share = min(np.bincount(codes).min() for codes in strata) / sample.n_rows
        events = shared.likelihood.fewest_events * smallest_share
        self.model_share = MODEL_VARIANCE_SHARE / (1 + (events / _PLENTY_OF_EVENTS) ** 2)

    def __call__(self, columns: Columns, path: PenaltyPath, slopes: list[Slope]) -> "EventFit":
        matrix = self.contrasts.matrix
        if self.epochs:
            fit = self.shared.fit_in_parts(columns, self.epochs)
        else:
            fit = self.shared.fit(columns)
        residuals, model_variances = fit.state.residuals, fit.state.weights
        if matrix is not None:
            assert isinstance(self.shared.likelihood, Logistic)
            probabilities = self.shared.likelihood.indicators - residuals
            model_variances = np.abs(matrix**2 @ probabilities - (matrix @ probabilities) ** 2)
            residuals = matrix @ residuals
        if self.refitted is not None:
            own = self.refitted.class_residuals(columns, self.which)
            own = own[-len(residuals) :] if matrix is None else matrix @ own
            # Where the user's classifier strays from the model, its error adds to the variance.
            residuals, model_variances = own, model_variances + (own - residuals) ** 2
        variances = self.model_share * model_variances + (1 - self.model_share) * residuals**2
        residuals = residuals - residuals.mean(axis=1, keepdims=True)
        design = path.design
        smoother = path.select(design.moments[:, self.responses], design.totals[self.responses])
        return EventFit(self, CodeModel(design, smoother), slopes, fit, residuals, variances)


@dataclass(frozen=True)
class EventFit:
    """A logistic or a Cox model of one set. Arrays have one row for each contrast."""

    scorer: LikelihoodScorer
    code_model: CodeModel
    slopes: list[Slope]
    fit: LikelihoodFit
    residuals: Array
    variances: Array

    @property
    def fitted(self) -> Array:
        predictors = self.fit.coefficients @ self.fit.features
        if len(predictors) == 1:
            return predictors
        # Adding the same to every class changes no probability.
        predictors -= predictors.mean(axis=0)
        predictors -= predictors.mean(axis=1, keepdims=True)
        return leading_directions(predictors @ predictors.T, self._n_indices).T @ predictors

    def linear_fits(self) -> Array:
        design = self.code_model.design
        assert isinstance(design, SetDesign)
        coefficients, whitened = linear_fits(design, design.moments_of(self.scorer.responses))
        return design.expand(coefficients @ leading_directions(whitened, self._n_indices))

    @property
    def _n_indices(self) -> int:
        return int(np.clip(len(self.fit.coefficients) - 1, 1, _MOST_CLASS_INDICES))

    def scores(self, curves: Curves | None = None) -> Scores:
        contrasts, residuals, variances = self.scorer.contrasts, self.residuals, self.variances
        if curves is not None:
            residuals = residuals - curves.expand(curves.coefficients(curves.project(residuals)))
        pairs = [(k, slope) for k in contrasts.sloped for slope in self.slopes]
        families, weights = with_slopes(
            contrasts.aspects, contrasts.weights, [slope.column for _, slope in pairs]
        )
        return Scores(
            values=np.vstack([residuals, *(residuals[k] * slope.code for k, slope in pairs)]),
            variances=np.vstack([variances, *(variances[k] * slope.code**2 for k, slope in pairs)]),
            families=families,
            weights=weights,
            code_model=self.code_model,
            inflation=1.0,
            explained=self.scorer.shared.likelihood.explained(self.fit.state.loss),
            likelihood_fit=self.fit,
        )


def _contrasts(likelihood: Likelihood, is_ordered: bool) -> _Contrasts:
    if not isinstance(likelihood, Logistic) or len(likelihood.shares) == 2:
        return _Contrasts(["location"], [LOCATION_WEIGHT], sloped=[0])
    shares = likelihood.shares
    weights = np.sqrt(shares) / np.sqrt(shares).sum()
    if not is_ordered:
        # Among equally common classes no choice is free of their names, so all get slopes.
        commonest = np.flatnonzero(shares >= np.sort(shares)[-_MOST_SLOPED_CLASSES])
        aspects = ["location"] * len(shares)
        return _Contrasts(aspects, list(_CLASSES_WEIGHT * weights), sloped=commonest.tolist())
    ranks = 2 * np.cumsum(shares) - shares - 1
    return _Contrasts(
        ["location", "scale", *["shape"] * len(shares)],
        [_GRADE_LOCATION_WEIGHT, _GRADE_SCALE_WEIGHT, *(_GRADE_SHAPE_WEIGHT * weights)],
        sloped=[0],
        matrix=np.vstack([ranks, ranks**2, np.eye(len(shares))]),
    )

"""Scores: functions of a row's residual whose mean is 0 in every environment, under the null."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from skicp._data import Array, Columns, Label
from skicp.regression import LikelihoodFit, PenaltyPath, Smoother

# Weights in Cauchy's rule. Means and spreads change most often; the slopes share their weight.
LOCATION_WEIGHT, SLOPE_WEIGHT = 0.38, 0.11


class Family(NamedTuple):
    """What a score is sensitive to. A slope also names its candidate."""

    aspect: str
    column: Label | None = None


class Slope(NamedTuple):
    """A direction g, with a value for each row, in which a candidate's effect may change."""

    column: Label
    code: Array


@dataclass(frozen=True)
class Scores:
    """The scores of one target given one set. Arrays have one row per family."""

    values: Array  # s
    variances: Array | None  # v, an estimate of each value's variance; None for s²
    families: list[Family]
    weights: Array  # w
    smoother: Smoother  # H, as flexible as the environment's model must be
    explained: float  # the share of the target that the set explains
    # Whether a score's mean may vary with the set in ways that `smoother` does not follow. The
    # level then rests on the environment's model alone.
    may_be_misfit: bool
    likelihood_fit: LikelihoodFit | None = None

    def reweighted(self, factors: Mapping[str, float]) -> "Scores":
        """Multiply the weights of some aspects. A factor of 0 removes their families."""
        if not factors:
            return self
        weights = self.weights * [factors.get(family.aspect, 1.0) for family in self.families]
        kept = np.flatnonzero(weights)
        return replace(
            self,
            values=self.values[kept],
            variances=None if self.variances is None else self.variances[kept],
            families=[self.families[k] for k in kept],
            weights=weights[kept],
        )


class Scorer(Protocol):
    def __call__(self, columns: Columns, path: PenaltyPath, slopes: list[Slope]) -> Scores | None:
        """Fit the target on a set. Return None if the fit is exact, so that nothing is left."""


def with_slopes(
    aspects: Sequence[str], weights: Sequence[float], sloped: Sequence[Label]
) -> tuple[list[Family], Array]:
    """Return the families and weights of some aspects, then of a slope for each of `sloped`."""
    families = [*map(Family, aspects), *(Family("slope", label) for label in sloped)]
    return families, np.array([*weights, *(SLOPE_WEIGHT / len(sloped) for _ in sloped)])


def as_flexible_as(
    path: PenaltyPath, smoother: Smoother, moments: Array, totals: Array
) -> Smoother:
    """Return a smoother that is as flexible as `smoother`, and as some responses need."""
    strengths, width = path.choose(moments, totals)
    needed = list(map(min, strengths, smoother.strengths)), max(width, smoother.width)
    return smoother if needed == (smoother.strengths, smoother.width) else path.smoother(*needed)

"""Give a set's two models ridge terms, where a cheap check finds that their misfit matters.

The test's bias is the product of two misfits, the target's and the codes'. Both models get curves
of the target's fit, and the codes' model also those of its own.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from skicp._data import Array
from skicp.independence._covariance.code_model import CodeModel
from skicp.independence._covariance.comparison import Comparer
from skicp.independence._covariance.misfit import Misfit, estimate_misfit
from skicp.independence._covariance.scores import Scores, TargetFit
from skicp.regression import (
    Curves,
    PenaltyPath,
    RidgeDesign,
    curve_degree,
    leading_directions,
    linear_fits,
)

# Sites seldom differ in more directions than this.
_MOST_DIRECTIONS = 3
# The fewest indices that a model gets: a linear and a flexible fit, of the target and the codes.
_FEWEST_INDICES = 4


class RidgeTerms:
    """One target's scores on one set, with ridge terms for the environments that need them."""

    def __init__(self, path: PenaltyPath, fit: TargetFit, plain: Scores) -> None:
        self.path, self.fit, self.plain = path, fit, plain
        self.n_rows = path.design.n_rows

    def scores_for(self, comparer: Comparer) -> tuple[Scores | None, Misfit]:
        """Return the scores to compare, or None if nothing is left, and the misfit before."""
        if not self.path.design.terms:
            return self.plain, Misfit(0.0, 0.0, 0.0, 0.0)
        misfit = estimate_misfit(self.plain, self.fit.fitted, comparer)
        # A real change between sites is much like a curve of what tells them apart, so there
        # curves cost power. They are used only if the target's mean shows misfit.
        is_continuous = comparer.column.levels is None
        is_called_for = misfit.matters(self.n_rows) and (is_continuous or misfit.of_mean > 0)
        if not is_called_for or curve_degree(self.n_rows, _FEWEST_INDICES) < 2:
            return self.plain, misfit
        return self._with_ridge_terms(comparer), misfit

    def _with_ridge_terms(self, comparer: Comparer) -> Scores | None:
        scores = self._scores_after_curves
        if scores is None:
            return None
        design, moments = self.path.design, comparer.orthonormal_moments(self.path.design)
        smoother = scores.code_model.smoother
        linear, whitened = linear_fits(design, moments)
        # The codes of a number all follow one index. By chance, a fit of k features to d
        # orthonormal codes has a largest sum of squares of about (sqrt k + sqrt d)² / n.
        most = 1 if comparer.column.levels is None else _MOST_DIRECTIONS
        by_chance = np.sqrt(whitened.shape).sum() ** 2 / self.n_rows
        whitened_fit = smoother.whiten(moments)
        indices = [
            self._target_indices,
            design.expand(linear @ leading_directions(whitened, most, 2 * by_chance)),
            design.expand(smoother.unwhiten(whitened_fit @ leading_directions(whitened_fit, 1))),
        ]
        ridge = RidgeDesign(design, smoother, self._curves(np.vstack(indices)))
        return replace(scores, code_model=CodeModel(ridge, ridge.smoother))

    @cached_property
    def _target_indices(self) -> Array:
        return np.vstack([self.fit.fitted, self.fit.linear_fits()])

    @cached_property
    def _scores_after_curves(self) -> Scores | None:
        return self.fit.scores(self._curves(self._target_indices))

    def _curves(self, indices: Array) -> Curves:
        degree = curve_degree(self.n_rows, max(len(indices), _FEWEST_INDICES))
        return Curves(indices, max(degree, 1))

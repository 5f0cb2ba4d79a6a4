"""Compare each stretch of time with the rest, where the dates of changes are not known."""

from itertools import combinations

import numpy as np
from scipy import special

from skicp._data import Array, Column, centered_ranks
from skicp.independence._base import cauchy_combination
from skicp.independence._covariance.calibration import bartlett_statistic
from skicp.independence._covariance.comparison import TINY, CodeComparer, Comparison
from skicp.independence._covariance.scores import Scores
from skicp.independence._covariance.variances import VarianceEstimator

# A break then lies within a thirty-second of the series from a cut.
N_STRETCHES = 16
# Weights in Cauchy's rule. A single break is the commonest change; the joint test of all
# stretches is for changes that recur.
STEPS_WEIGHT, INTERVALS_WEIGHT, JOINT_WEIGHT = 0.45, 0.4, 0.15


def step_codes(time: Column) -> Array:
    """Return, as rows, the centred indicator of the time before each cut."""
    stretch = np.floor(N_STRETCHES * (1 + centered_ranks(time.values)) / 2)
    codes = 1.0 * (stretch <= np.unique(stretch)[:-1, None])
    return codes - codes.mean(axis=1, keepdims=True)


def drift_contrasts(time: Column, codes: Array) -> Array:
    """Return, as rows, the combinations of step codes nearest to time's three slowest cosines."""
    cosines = np.cos(np.outer([1, 2, 3], np.pi * (1 + centered_ranks(time.values)) / 2))
    return np.linalg.solve(codes @ codes.T, codes @ cosines.T).T


class IntervalComparer(CodeComparer):
    """Tests each step and each interval between two cuts on its own, and combines them.

    One contrast that fits a change spends one degree of freedom, where smooth codes spend many.
    """

    def __init__(
        self, column: Column, codes: Array, responses: slice, estimate_variance: VarianceEstimator
    ) -> None:
        super().__init__(column, codes, responses, estimate_variance)
        self.n_compared, steps = 2, np.eye(len(codes))
        intervals = [later - earlier for earlier, later in combinations(steps, 2)]
        self.contrasts = np.vstack([steps, *intervals])  # a
        self.weights = np.concatenate(
            [
                np.full(len(steps), STEPS_WEIGHT / len(steps)),
                np.full(len(intervals), INTERVALS_WEIGHT / max(len(intervals), 1)),
                [JOINT_WEIGHT],
            ]
        )

    def __call__(self, scores: Scores) -> Comparison:
        moments = self.moments(scores)
        squares = (moments.sums @ self.contrasts.T) ** 2
        n_units = np.reshape(moments.variance.n_units, (-1, 1))
        statistics = bartlett_statistic(squares / self._along(moments.matrices), 1, n_units)
        joint = self._calibrate(moments.quadratic_forms(), moments.matrices, moments.variance)
        each = np.column_stack(
            [
                special.chdtrc(1, np.maximum(statistics, 0)),
                special.chdtrc(joint.degrees_of_freedom, np.maximum(joint.statistic, 0)),
            ]
        )
        n_families = len(each)
        starts = len(self.weights) * np.arange(n_families)
        pvalues = cauchy_combination(each.ravel(), np.tile(self.weights, n_families), starts)
        # The size of a change is that of the contrast that shows it most clearly.
        best = statistics.argmax(axis=1)
        left = self._along(moments.floored_gram)[best]
        explained = squares[np.arange(n_families), best] / left + TINY
        return Comparison(
            statistics=special.chdtri(1, pvalues),
            degrees_of_freedom=np.ones(n_families),
            correlations=np.sqrt(explained / moments.sums_of_squares),
            isotropy=np.ones(n_families),
            determined=np.maximum(1 - left / self._along(self.code_gram)[best], 0),
            determined_overall=moments.determined_overall,
            standouts=lambda: best,
        )

    def _along(self, matrices: Array) -> Array:
        """Return a'Ma for each contrast a."""
        return np.sum(self.contrasts @ matrices * self.contrasts, axis=-1)

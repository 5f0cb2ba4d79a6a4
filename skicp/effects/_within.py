"""The within-environment (fixed-effects) estimator, as a correction to any model's answer.

An answer that pools the environments is a weighted sum of the rows. The weights that fall on each
environment pick up its offset. Here they are moved between rows, until each environment has its
share and every smooth feature of the set has the same weighted mean as before. The change of the
weights, times the model's residuals, corrects the answer.
"""

from collections.abc import Sequence

import numpy as np

from skicp._data.sample import (
    Array,
    Column,
    Columns,
    Sample,
    centered_ranks,
    encode,
    feature_owners,
    group_summation,
)
from skicp.effects._bootstrap import Scheme
from skicp.effects._models import MeanModel
from skicp.regression._engine import solve_penalised
from skicp.regression._index import polynomials

# A continuous environment is cut into so many stretches. More would bias the effects of lags.
_N_STRETCHES = 10
# Differences between environments keep this weight, so that a column which is constant within them
# keeps its pooled effect.
_BETWEEN = 1e-3
# Offsets enter a model through the smooth ways in which its columns follow the environment.
_DEGREES = range(2, 4)


class WithinEnvironments:
    """Corrects the answers of one set's model. Arrays have a column for each row."""

    def __init__(self, sample: Sample, columns: Columns, model: MeanModel) -> None:
        self.columns, self.residuals = sample.varying(columns), model.residuals
        self.noise, self.cells = model.residuals + model.leave_out, environment_cells(sample)
        self.is_spline, own = model.folds is None, sample.select(self.columns)
        lines = encode(own, sample.n_rows)
        self.center, self.scale = np.nanmean(lines, axis=0), np.nanstd(lines, axis=0) + 1e-300
        self.is_number = np.array([c.levels is None for c in own], dtype=bool)[feature_owners(own)]
        features = self._features(sample.candidates, sample.n_rows)
        self.means = features.mean(axis=1, keepdims=True)
        self.features = features - self.means  # B
        self.within = self.features - (1 - _BETWEEN) * self._between(self.features)
        # Indicators are collinear, which the slight ridge settles.
        self.ridge, self.gram = 1e-9 * sample.n_rows, self.features @ self.within.T

    def weight_changes(self, weights: Array) -> Array:
        """Return what to add to each row of weights."""
        excess = (1 - _BETWEEN) * self._between(weights)
        slopes = solve_penalised(self.gram, self.ridge, self.features @ excess.T)
        return slopes.T @ self.within - excess

    def corrections(
        self, table: Sequence[Column], scheme: Scheme, n_draws: int, seed: int
    ) -> Array:
        """Return what to add to the rows' estimates, their bands' centres, and each draw.

        It is the within-environment regression of the residuals. The shape is (2 + n_draws,
        n_rows, n_classes).
        """
        pooled = solve_penalised(self.features @ self.features.T, self.ridge, self.features)
        within = pooled + self.weight_changes(pooled)
        # The draws of splines have the pooled regression's noise already, and the rest is
        # uncorrelated with that (Hausman, 1978). A user's model may be too stiff to have it.
        unshared = within - self.is_spline * pooled
        sums = np.array([scheme.unit_sums(unshared * noise) for noise in self.noise])
        signs = np.random.default_rng([seed, 5]).choice([-1.0, 1.0], (sums.shape[2], n_draws))
        draws = np.pad(sums @ signs, [(0, 0), (0, 0), (2, 0)])
        coefficients = (self.residuals @ within.T)[..., None] + draws
        features = self._features(table, len(table[0].values)) - self.means
        return np.einsum("cfd,fr->drc", coefficients, features, optimize=True)

    def _features(self, table: Sequence[Column], n_rows: int) -> Array:
        lines = encode([table[k] for k in self.columns], n_rows)
        scores = np.nan_to_num((lines - self.center) / self.scale).T
        return np.vstack([scores, polynomials(scores[self.is_number], _DEGREES)])

    def _between(self, rows: Array) -> Array:
        """Return each row's means in the environments, less its overall mean."""
        means = (group_summation(self.cells) @ rows.T).T / np.bincount(self.cells)
        return means[:, self.cells] - rows.mean(axis=1, keepdims=True)


def environment_cells(sample: Sample) -> Array:
    """Number each row's environment, or its combination of several."""
    cells = np.zeros(sample.n_rows, dtype=np.intp)
    for environment in sample.environments:
        codes = environment.values
        if environment.levels is None:
            codes = np.floor(_N_STRETCHES * (1 + centered_ranks(codes)) / 2)
        cells = np.unique(cells * (codes.max() + 1) + codes, return_inverse=True)[1]
    return cells


def is_constant_within(column: Column, cells: Array) -> bool:
    """Tell whether a column varies only between environments."""
    present = ~np.isnan(column.values)
    values, cells = column.values[present], cells[present]
    one_of_each = np.zeros(cells.max(initial=0) + 1)
    one_of_each[cells] = values
    return bool(np.all(values == one_of_each[cells]))

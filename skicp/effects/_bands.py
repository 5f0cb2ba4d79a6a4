"""From bootstrap refits to one set's band."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from skicp._data import Array, Column, Columns, Sample
from skicp.effects._models import Refits
from skicp.regression import SharedSplines, SplineRegressor

Band = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Query:
    """The values at `table`, less those at `baseline` if there is one."""

    table: Sequence[Column]
    baseline: Sequence[Column] | None
    alpha: float
    prediction: bool
    simultaneous: bool
    average: bool

    @property
    def n_rows(self) -> int:
        return len(self.table[0].values)

    def moved_rows(self, columns: Columns) -> Array:
        """Mark the rows on which a set's answer can differ from zero."""
        if self.baseline is None:
            return np.ones(self.n_rows, dtype=bool)
        moved = np.zeros(self.n_rows, dtype=bool)
        for column in columns:
            new, old = self.table[column].values, self.baseline[column].values
            moved |= (new != old) & ~(np.isnan(new) & np.isnan(old))
        return moved

    def is_zero(self, columns: Columns) -> bool:
        return not self.prediction and not self.moved_rows(columns).any()

    def zero_band(self) -> Band:
        size = 1 if self.average else self.n_rows
        return np.zeros(size), np.zeros(size), np.zeros(size)


def set_band(query: Query, columns: Columns, refits: Refits, n_units: int, sample: Sample) -> Band:
    """Return the estimate and the band, at level 1 - alpha, that one set gives."""
    moved = query.moved_rows(columns)
    pieces = []
    for functions in refits.parts:
        values = functions(query.table)
        if query.baseline is not None:
            # Differences within each draw: the errors that both ends share cancel.
            values -= functions(query.baseline)
            values[:, ~moved] = 0.0
        pieces.append(values.mean(axis=1, keepdims=True) if query.average else values)
    values = pieces[0] if len(pieces) == 1 else np.vstack(pieces)
    estimate, center, deviations = values[0].copy(), values[1].copy(), values[2:]
    deviations -= center
    # About the centre, not the draws' mean, so that the bootstrap's bias widens the band.
    errors = np.sqrt(np.einsum("ij,ij->j", deviations, deviations) / len(deviations))
    below = above = errors * _critical_value(query, deviations, errors, n_units)
    if query.prediction:
        low, high = _noise_limits(query, columns, refits.residuals, sample)
        below, above = np.hypot(below, low), np.hypot(above, high)
    return estimate, np.minimum(center - below, estimate), np.maximum(center + above, estimate)


def _critical_value(query: Query, deviations: Array, errors: Array, n_units: int) -> float:
    # Both the few independent units and the few draws make the errors uncertain.
    freedom = 1 / (1 / max(n_units - 1, 1) + 1 / len(deviations))
    pointwise = float(special.stdtrit(freedom, 1 - query.alpha / 2))
    if not query.simultaneous:
        return pointwise
    deviations /= np.where(errors > 0, errors, np.inf)
    largest = np.abs(deviations, out=deviations).max(axis=1)
    widening = np.quantile(largest, 1 - query.alpha, method="higher") / special.ndtri(
        1 - query.alpha / 2
    )
    return pointwise * max(float(widening), 1.0)


def _noise_limits(
    query: Query, columns: Columns, residuals: Array, sample: Sample
) -> tuple[Array, Array]:
    """Return how far a new observation's noise reaches down and up, at each row."""
    sizes = np.abs(residuals)
    splines = SharedSplines(
        SplineRegressor(interactions=False), sample.select(columns), sizes[None]
    )
    members = tuple(range(len(columns)))
    path, fit = splines.fit(members)
    function = splines.functions(members, path, fit.coefficients)

    def spread(table: Sequence[Column]) -> Array:
        fitted = function([table[column] for column in columns] or table)[0]
        return np.maximum(fitted, sizes.mean() / 4 + 1e-300)

    noise, scale = np.sort(residuals / spread(sample.candidates)), spread(query.table)
    if query.baseline is not None:
        noise = np.sort(noise - np.random.default_rng(0).permutation(noise))
        scale = np.hypot(scale, spread(query.baseline)) / np.sqrt(2)
    tail = query.alpha / 2 / (query.n_rows if query.simultaneous else 1)
    # The conformal rank. Without enough residuals to reach it, nothing finite is justified.
    rank = int(tail * (len(noise) + 1))
    low, high = (noise[rank - 1], noise[-rank]) if rank else (-np.inf, np.inf)
    return scale * min(low, 0), scale * max(high, 0)

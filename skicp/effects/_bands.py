"""From bootstrap refits to one set's band."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from skicp._data.sample import Array, Column, Columns, Sample
from skicp.effects._models import Functions, Refits
from skicp.regression import SplineRegressor
from skicp.regression._functions import SplineFunctions
from skicp.regression._regressor import SharedSplines

Band = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Query:
    """The values at `table`, less those at `baseline` if there is one."""

    table: Sequence[Column]
    baseline: Sequence[Column] | None
    alpha: float
    prediction: bool
    simultaneous: bool
    # Only instruments average this way; other averages are debiased.
    average: bool
    # The shape of one row's answer: () for a number, or one value per class.
    shape: tuple[int, ...] = ()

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

    def complete_rows(self, columns: Columns) -> Array:
        tables = [self.table] if self.baseline is None else [self.table, self.baseline]
        missing = [np.isnan(table[k].values) for table in tables for k in columns]
        return ~np.any([np.zeros(self.n_rows, dtype=bool), *missing], axis=0)

    def part(self, columns: Sequence[int], rows: Any = slice(None)) -> "Query":
        """Keep some rows, and some columns, which are numbered anew."""

        def cut(table: Sequence[Column]) -> list[Column]:
            # A table needs a column to have a number of rows.
            return [table[k].take(rows) for k in columns or (0,)]

        return replace(self, table=cut(self.table), baseline=self.baseline and cut(self.baseline))

    def constant_band(self, estimate: float, lower: float, upper: float) -> Band:
        shape = (1 if self.average else self.n_rows, *self.shape)
        return np.full(shape, estimate), np.full(shape, lower), np.full(shape, upper)

    def within(self, limits: tuple[float, float]) -> tuple[float, float]:
        """Turn limits on a value into limits on the answer."""
        return limits if self.baseline is None else (limits[0] - limits[1], limits[1] - limits[0])


def set_band(
    query: Query,
    columns: Columns,
    refits: Refits,
    sample: Sample,
    corrections: Callable[[Sequence[Column]], Array] | None = None,
) -> Band:
    """Return the estimate and the band, at level 1 - alpha, that one set gives.

    `corrections` takes a table, and returns what to add to each of the refits' values there.
    """
    asked, read = query, columns
    if (index := refits.index) is not None:
        baseline = query.baseline and index(query.baseline)
        asked = replace(query, table=index(query.table), baseline=baseline)
        read = tuple(range(len(index.columns)))
    pieces = [_answer(asked, read, functions) for functions in refits.parts]
    values = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
    if corrections is not None:
        before = 0.0 if query.baseline is None else corrections(query.baseline)
        values = values + (corrections(query.table) - before).reshape(values.shape)
        values[0] = values[0].clip(*query.within(refits.limits))
    shape, values = values.shape[1:], values.reshape(len(values), -1)
    estimate, center, deviations = values[0].copy(), values[1].copy(), values[2:]
    deviations -= center
    # About the centre, not the draws' mean, so that the bootstrap's bias widens the band.
    errors = np.sqrt(np.einsum("ij,ij->j", deviations, deviations) / len(deviations))
    critical = _critical_value(query, deviations, errors, refits.n_units)
    below = above = errors * critical
    if np.isfinite(refits.limits[1]):
        # Near 0 or 1 the draws are skewed, so the band also reaches as far as their tails do.
        low, high = np.quantile(deviations, [query.alpha / 2, 1 - query.alpha / 2], axis=0)
        widening = critical / special.ndtri(1 - query.alpha / 2)
        below, above = np.maximum(below, -widening * low), np.maximum(above, widening * high)
    if query.prediction:
        low, high = _noise_limits(query, columns, refits.residuals, sample)
        below, above = np.hypot(below, low), np.hypot(above, high)
    lower, upper = np.clip([center - below, center + above], *query.within(refits.limits))
    lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
    return estimate.reshape(shape), lower.reshape(shape), upper.reshape(shape)


def _answer(query: Query, columns: Columns, functions: Functions) -> Array:
    """Differences are taken within each draw, so the errors that both ends share cancel."""
    if isinstance(functions, SplineFunctions):
        return functions.answer(query.table, query.baseline)
    values = functions(query.table)
    if query.baseline is not None:
        values -= functions(query.baseline)
        values[:, ~query.moved_rows(columns)] = 0.0
    return values


def _critical_value(query: Query, deviations: Array, errors: Array, n_units: int) -> float:
    # Both the few independent units and the few draws make the errors uncertain.
    degrees_of_freedom = 1 / (1 / max(n_units - 1, 1) + 1 / len(deviations))
    pointwise = float(special.stdtrit(degrees_of_freedom, 1 - query.alpha / 2))
    if not query.simultaneous:
        return pointwise
    scales = np.where(errors > 0, errors, np.inf)
    largest = np.array([np.abs(row / scales).max() for row in deviations])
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

    noise = np.sort(residuals / spread(sample.candidates or sample.targets))
    scale = spread(query.table)
    if query.baseline is not None:
        noise = np.sort(noise - np.random.default_rng(0).permutation(noise))
        scale = np.hypot(scale, spread(query.baseline)) / np.sqrt(2)
    tail = query.alpha / 2 / (query.n_rows if query.simultaneous else 1)
    # The conformal rank. Without enough residuals to reach it, nothing finite is justified.
    rank = int(tail * (len(noise) + 1))
    low, high = (noise[rank - 1], noise[-rank]) if rank else (-np.inf, np.inf)
    return scale * min(low, 0), scale * max(high, 0)

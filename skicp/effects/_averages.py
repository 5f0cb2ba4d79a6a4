"""One set's average effects: differences or ratios of debiased means, with their bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from skicp._data.sample import Array, Column, Columns
from skicp.effects._bootstrap import Resampling, Scheme
from skicp.effects._means import Asked, Mean, debiased_mean
from skicp.effects._meta_analysis import Estimates
from skicp.effects._parts import Part

# A variance from fewer groups than this is mostly noise.
_FEWEST_UNITS = 5
_NO_ROWS = (
    "No row is left to average over: each lacks a value, has no weight, or lies in an invalid "
    "environment. If columns are never measured together, drop one."
)


class Contrast(NamedTuple):
    """The mean at `table` against that at `baseline`, if there is one, on the `complete` rows."""

    table: Sequence[Column]
    baseline: Sequence[Column] | None
    moved: Columns
    complete: Array
    sets: dict[Columns, None]  # in order, and quick to look up


class Population(NamedTuple):
    """Each asked row's weight, and the code of its subgroup.

    If the fit's rows are among the asked ones, `fitted` has the position of each.
    """

    weights: Array
    subgroups: Array
    fitted: Array | None = None
    is_survey: bool = False

    @classmethod
    def of_equal_rows(cls, n_rows: int) -> "Population":
        return cls(np.ones(n_rows), np.zeros(n_rows, dtype=np.intp))

    @property
    def n_subgroups(self) -> int:
        return int(self.subgroups.max()) + 1


class Averages(NamedTuple):
    """What one set says of one contrast."""

    sides: Array  # the estimate and the band's ends, of shape (3, n_subgroups, n_classes)
    doubts: list[str]  # for each subgroup, why the data cannot answer, if they cannot
    pvalue_equal: Array  # for each class, that all subgroups have one effect

    def united(self, other: "Averages") -> "Averages":
        """Keep the estimate, and widen all else to hold the other's."""
        estimate, lower, upper = self.sides
        sides = [estimate, np.minimum(lower, other.sides[1]), np.maximum(upper, other.sides[2])]
        doubts = [own or theirs for own, theirs in zip(self.doubts, other.doubts, strict=True)]
        return Averages(np.array(sides), doubts, np.maximum(self.pvalue_equal, other.pvalue_equal))


class _Estimate(NamedTuple):
    """An effect; of a ratio, the logarithm. Arrays have one value, or row, for each class."""

    value: Array
    unit_sums: Array  # of the influence values
    extra_variance: Array
    degrees_of_freedom: Array
    doubt: str


@dataclass(frozen=True)
class AverageJob:
    """Answers all contrasts from one fit of a set's model. `n_classes` is 1 for a number."""

    contrasts: Sequence[Contrast]
    population: Population
    resampling: Resampling
    alpha: float
    n_classes: int
    is_ratio: bool = False

    def __call__(self, part: Part | None, columns: Columns) -> dict[int, Averages]:
        """Return the averages of the contrasts that ask for this set, by their positions."""
        found, means = {}, dict[tuple[int, int], Mean]()
        for position, contrast in enumerate(self.contrasts):
            if columns not in contrast.sets:
                continue
            if contrast.baseline is not None and not set(contrast.moved) & set(columns):
                found[position] = self._constant(*[1.0 * self.is_ratio] * 3, pvalue=1.0)
            elif part is None or not part.reaches(self.resampling.horizon):
                found[position] = self._constant(np.nan, *self._limits(contrast), pvalue=np.nan)
            else:
                # Steps of one column share their baseline, so its means are kept.
                means = {
                    key: mean for key, mean in means.items() if key[0] == id(contrast.baseline)
                }
                found[position] = self._averages(part, columns, contrast, means)
        return found

    def _averages(
        self, part: Part, columns: Columns, contrast: Contrast, means: dict[tuple[int, int], Mean]
    ) -> Averages:
        model, population = part.mean_model(columns, self.resampling.horizon), self.population
        moved = part.inner(tuple(k for k in contrast.moved if k in columns))
        scheme = self.resampling.scheme_for(part.sample).suited_to(model.residuals[-1])
        within = part.within(columns, self.resampling.horizon)

        def mean_at(table: Sequence[Column], subgroup: int) -> Mean:
            weights = population.weights * contrast.complete * (population.subgroups == subgroup)
            rows, among = np.flatnonzero(weights), None
            if population.fitted is not None:
                among = weights[population.fitted[part.rows]]
                rows = population.fitted[part.rows][among > 0]
            if not len(rows):
                return Mean.unknown(model, _NO_ROWS)
            # A table needs a column to have a number of rows.
            own = [table[k].take(rows) for k in part.kept or (0,)]
            asked = Asked(own, weights[rows], among, population.is_survey)
            mean = debiased_mean(model, part.sample, part.inner(columns), asked, moved)
            if within is None:
                return mean
            (changes,) = within.weight_changes(mean.weights[None])
            return mean._replace(
                estimate=mean.estimate + within.residuals @ changes,
                influence=mean.influence + changes * within.noise,
            )

        estimates, are_chances = [], part.sample.target_kind() != "number"
        for subgroup in range(population.n_subgroups):
            ends = [mean_at(contrast.table, subgroup)]
            if contrast.baseline is not None:
                if (key := (id(contrast.baseline), subgroup)) not in means:
                    means[key] = mean_at(contrast.baseline, subgroup)
                ends.append(means[key])
            estimates.append(_estimate(ends, scheme, are_chances, self.is_ratio))
        sides = np.stack([_band(estimate, self.alpha) for estimate in estimates], axis=1)
        sides = np.exp(np.minimum(sides, 700)) if self.is_ratio else sides
        sides = np.clip(sides, *self._limits(contrast))
        return Averages(sides, [one.doubt for one in estimates], _pvalue_equal(estimates))

    def _limits(self, contrast: Contrast) -> tuple[float, float]:
        if self.is_ratio:
            return 0.0, np.inf
        if self.n_classes == 1 and self.resampling.horizon is None:
            return -np.inf, np.inf
        return 0.0 if contrast.baseline is None else -1.0, 1.0

    def _constant(self, *sides: float, pvalue: float) -> Averages:
        shape = (self.population.n_subgroups, self.n_classes)
        filled = np.array([np.full(shape, side) for side in sides])
        return Averages(filled, [""] * shape[0], np.full(self.n_classes, pvalue))


def _estimate(ends: list[Mean], scheme: Scheme, are_chances: bool, is_ratio: bool) -> _Estimate:
    """Take the second mean, if there is one, from the first."""
    doubt = next((end.doubt for end in ends if end.doubt), "")
    values = np.array([end.estimate for end in ends])  # of shape (n_ends, n_classes)
    # The derivative of the effect by each mean.
    slopes = np.ones(values.shape) * np.array([[1], [-1]])[: len(ends)]
    if is_ratio:
        if np.any(values <= 0):
            doubt = doubt or "A ratio needs two means above 0. Use scale='difference'."
        values = np.where(values > 0, values, np.nan)
        slopes, values = slopes / values, np.log(values)
    sums = slopes[..., None] * np.array([scheme.unit_sums(end.influence) for end in ends])

    # Satterthwaite's count of the units that each end's variance comes from.
    masses = np.array([np.bincount(scheme.units, np.abs(end.weights)) for end in ends]) ** 2
    n_units = masses.sum(axis=1) ** 2 / (np.sum(masses**2, axis=1) + 1e-300)
    if n_units.min() < _FEWEST_UNITS and scheme.n_units < len(scheme.units):
        doubt = doubt or (
            f"Only about {n_units.min():.0f} groups, or stretches of time, bear on it, where "
            f"{_FEWEST_UNITS} are needed. Collect more, or ask about commoner values."
        )
    variances = np.sum(sums**2, axis=2) + 1e-150
    spent = variances.T / variances.sum(axis=0)[:, None]
    freedom = 1 / (spent**2 @ (1 / np.maximum(n_units - 1, 0.5)))
    # Where events are few, so is their observed variance. Each end gets that of one event more.
    one_event = slopes * np.array([_weight_of_an_event(end) for end in ends])
    leeways = np.array([slope * end.leeway for slope, end in zip(slopes, ends, strict=True)])
    return _Estimate(
        value=values[0] - values[1:].sum(axis=0),
        unit_sums=sums.sum(axis=0) * np.sqrt(scheme.n_units / max(scheme.n_units - 1, 1)),
        extra_variance=np.sum(are_chances * one_event**2 + leeways**2, axis=0),
        degrees_of_freedom=np.minimum(freedom, max(scheme.n_units - 1, 1)),
        doubt=doubt,
    )


def _weight_of_an_event(mean: Mean) -> Array:
    """Average the rows' weights by their share of the noise, which events have most of."""
    squares, weights = mean.influence**2, np.abs(mean.weights)
    noise = np.divide(squares, weights, out=np.zeros_like(squares), where=weights > 0).sum(axis=1)
    # Without any noise, a usual row's weight serves.
    return (squares.sum(axis=1) + 1e-12 * (weights @ weights)) / (noise + 1e-12)


def _band(estimate: _Estimate, alpha: float) -> Array:
    errors = np.sqrt(np.sum(estimate.unit_sums**2, axis=1) + estimate.extra_variance)
    reach = errors * special.stdtrit(estimate.degrees_of_freedom, 1 - alpha / 2)
    is_known = np.isfinite(estimate.value + reach)
    lower = np.where(is_known, estimate.value - reach, -np.inf)
    return np.array([estimate.value, lower, np.where(is_known, estimate.value + reach, np.inf)])


def _pvalue_equal(estimates: list[_Estimate]) -> Array:
    """Test that the subgroups which have an answer share one effect."""
    answered = [estimate for estimate in estimates if not estimate.doubt]
    if len(answered) < 2:
        return np.full(len(estimates[0].value), np.nan)
    by_class = zip(
        *(np.swapaxes([one[k] for one in answered], 0, 1) for k in range(4)), strict=True
    )
    return np.array([Estimates.from_unit_sums(*own).pvalue_equal() for own in by_class])

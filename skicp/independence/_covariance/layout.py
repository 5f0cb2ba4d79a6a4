"""Choose how an environment column is compared: its codes, its variance and its blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skicp._data.sample import (
    FEWEST_STEPS,
    Array,
    Column,
    Sample,
    Series,
    centered_ranks,
    group_summation,
)
from skicp._series.steps import centered_within
from skicp.independence._base import has_single_groups
from skicp.independence._codes import contrast_codes
from skicp.independence._covariance.comparison import (
    CodeComparer,
    Comparer,
    IntervalComparer,
    drift_contrasts,
    step_codes,
)
from skicp.independence._covariance.many_environments import LevelComparer, has_many_levels
from skicp.independence._covariance.series_variances import (
    Panel,
    RestOfSeriesVariance,
    SeriesVariance,
    TwoWayVariance,
)
from skicp.independence._covariance.variances import (
    FEWEST_GROUPS,
    VarianceEstimator,
    group_variance,
    row_variance,
)

# Where more than this share of the codes' variance lies between groups, their offsets matter.
MOST_BETWEEN_GROUPS = 0.1
# A regime's statistic cannot exceed the windows that it touches. Of 80, this many are too few.
_N_WINDOWS, MOST_BRIEF_WINDOWS = 80, 12
# The bins of a continuous non-descendant, and their share of its level. More cost time, and
# fewer see no more than the cubic.
ROWS_PER_BIN, _FEWEST_BINS, MOST_BINS, BINS_SHARE = 15, 6, 100, 0.3
# A sum over a few rows is near to normal only for the location score.
_LOCATION_ALONE = {"scale": 0.0, "shape": 0.0, "slope": 0.0}
# When a cause changes at a break, a set that lacks it mostly shows a change of slope.
OVER_TIME = {"slope": 6.0}


class Responses:
    """Collects the rows that the design will multiply with all features, once."""

    def __init__(self, targets: Array) -> None:
        self.parts = [targets]

    def add(self, rows: Array) -> slice:
        """Add some rows, and return where they stand."""
        start = sum(map(len, self.parts))
        self.parts.append(rows)
        return slice(start, start + len(rows))

    def since(self, start: int) -> slice:
        return slice(start, sum(map(len, self.parts)))


class Planned(NamedTuple):
    """A comparer, and its share of its environment column's level."""

    comparer: Comparer
    share: float = 1.0
    # Factors on the weights of some aspects.
    emphasis: Mapping[str, float] = {}


def plan_comparers(sample: Sample, column: Column, responses: Responses) -> list[Planned]:
    if has_many_levels(sample, column):
        return [Planned(LevelComparer(column))]
    if sample.over_time and column.levels is None:
        codes = step_codes(column)
        variance = _variance_estimator(sample, column, codes)
        comparer = IntervalComparer(column, codes, responses.add(codes), variance)
        return [Planned(comparer, emphasis=OVER_TIME)]
    codes = contrast_codes(column)
    variance = _variance_estimator(sample, column, codes)
    whole = CodeComparer(column, codes, responses.add(codes), variance)
    if brief := _brief_regimes(sample, column, responses):
        return [
            Planned(whole, 0.5),
            *(Planned(one, 0.5 / len(brief), _LOCATION_ALONE) for one in brief),
        ]
    return [Planned(whole)]


def plan_known(sample: Sample, column: Column, responses: Responses) -> list[Planned]:
    """Plan the comparison across a known non-descendant, which is never time itself."""
    plans = plan_comparers(replace(sample, over_time=False), column, responses)
    if column.levels is not None or sample.has_dependent_rows or sample.series is not None:
        return plans
    # A cause's effect may oscillate, which the cubic would miss.
    n_bins = min(sample.n_rows // ROWS_PER_BIN, MOST_BINS)
    bins = np.floor(n_bins * (1 + centered_ranks(column.values)) / 2)
    used, codes = np.unique(bins, return_inverse=True)
    if len(used) < _FEWEST_BINS:
        return plans
    # The bins have no names, so a finding says "along" the column.
    binned = LevelComparer(replace(column, values=codes))
    return [plans[0]._replace(share=1 - BINS_SHARE), Planned(binned, BINS_SHARE)]


def exposure(known: Column, environments: Sequence[Column]) -> float:
    """Return how closely a known column follows the environments: 0 if it was randomised.

    This is the root of Pearson's mean square contingency, less what chance explains. It bounds the
    largest correlation between functions of the two. It stays below 1, which marks an environment.
    """
    own, contingency = np.unique(known.strata(), return_inverse=True)[1], 0.0
    for environment in environments:
        other = np.unique(environment.strata(), return_inverse=True)[1]
        sizes, other_sizes = np.bincount(own), np.bincount(other)
        cells, counts = np.unique(own * len(other_sizes) + other, return_counts=True)
        products = sizes[cells // len(other_sizes)] * other_sizes[cells % len(other_sizes)]
        freedom = (len(sizes) - 1) * (len(other_sizes) - 1)
        by_chance = (freedom + 2 * np.sqrt(2 * freedom)) / len(own)
        contingency += max(np.sum(counts**2 / products) - 1 - by_chance, 0)
    return float(min(np.sqrt(contingency), 1 - 1e-9))


def _brief_regimes(sample: Sample, column: Column, responses: Responses) -> list[Comparer]:
    """Return a comparer for each environment that is too brief for the series' windows."""
    series = sample.series
    if series is None or column.levels is None or sample.target_kind() != "number":
        return []
    touched = np.unique(series.blocks(_N_WINDOWS) * len(column.levels) + column.values)
    is_brief = np.bincount(touched % len(column.levels)) <= MOST_BRIEF_WINDOWS
    is_rest = ~is_brief[column.values]
    if is_rest.mean() < 0.5:
        return []
    comparers: list[Comparer] = []
    for level in np.flatnonzero(is_brief):
        in_regime = column.values == level
        pair = replace(column, values=1 - in_regime, levels=(column.levels[level],) * 2)
        codes, variance = contrast_codes(pair), RestOfSeriesVariance(series, in_regime, is_rest)
        comparers.append(CodeComparer(pair, codes, responses.add(codes), variance))
    return comparers


def _variance_estimator(sample: Sample, column: Column, codes: Array) -> VarianceEstimator:
    """Choose the estimator that suits a sample's dependence."""
    level_codes = None if column.levels is None else codes
    drift = None
    if sample.over_time:
        # Regressing out every step code would take the noise's own slow part with it.
        drift = np.eye(len(codes)) if column.levels else drift_contrasts(column, codes)
    if sample.groups is None or not sample.has_dependent_rows:
        if sample.series is None:
            return row_variance
        return SeriesVariance(sample.series, level_codes, drift, fallback=None)
    within: VarianceEstimator = partial(group_variance, group_summation(sample.groups))
    if sample.series is not None and not counts_whole_groups(sample, codes):
        fallback = within if _groups_suffice(sample) else None
        within = SeriesVariance(sample.series, level_codes, drift, fallback)
    if sample.time is None or sample.n_groups == 1:
        return within
    periods = Series.of(sample.time.values, None)
    is_long = periods.n_steps >= FEWEST_STEPS
    between_periods = _share_between(codes, periods.steps)
    # Where each period is an environment, what its rows share is the change itself.
    is_period = len(column.levels or ()) == periods.n_steps and between_periods > 1 - 1e-9
    if is_period or (sample.over_time and not is_long):
        return within
    return TwoWayVariance(
        within,
        SeriesVariance(periods, level_codes, drift, None) if is_long else None,
        Panel(sample.groups, periods.steps),
        follows_time=between_periods > 0.5,
    )


def counts_whole_groups(sample: Sample, codes: Array) -> bool:
    """Tell whether a few long series must each be one unit, because their offsets matter."""
    return _groups_suffice(sample) and differs_between_groups(sample, codes)


def differs_between_groups(sample: Sample, codes: Array) -> bool:
    return sample.groups is not None and _share_between(codes, sample.groups) > MOST_BETWEEN_GROUPS


def _groups_suffice(sample: Sample) -> bool:
    return sample.n_groups >= FEWEST_GROUPS and not has_single_groups(sample)


def _share_between(codes: Array, units: Array) -> float:
    """Return the share of the centred codes' variance that lies between some units."""
    within = np.array([centered_within(code, units) for code in codes])
    return float(1 - np.vdot(within, within) / np.vdot(codes, codes))

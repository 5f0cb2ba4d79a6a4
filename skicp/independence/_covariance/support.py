"""Refuse data that the default test cannot serve, and note where it is blind."""

import numpy as np

from skicp._data import MANY_GROUPS, Column, Sample, UntestableError
from skicp.exceptions import DependentRowsWarning, LowPowerWarning
from skicp.independence._base import Note, groups_per_environment, refuse_single_groups
from skicp.independence._covariance.layout import counts_whole_groups, differs_between_groups
from skicp.independence._covariance.many_environments import has_many_levels
from skicp.independence._covariance.variances import FEWEST_GROUPS
from skicp.independence._statistics import contrast_codes

# Past these, the matrix of levels by levels, or that of codes by rows, takes gigabytes.
_MOST_LEVELS, _MOST_CODE_VALUES = 5000, 10**8
# Dependent rows need a covariance matrix of the environments, whose cost is cubic in them.
_MOST_LEVELS_IN_SERIES = 500


def check_support(sample: Sample) -> list[Note]:
    for column in sample.environments + sample.known:
        _check_size(sample, column)
    if sample.series is not None:
        return _check_series(sample)
    notes: list[Note] = []
    if sample.time is not None and sample.n_groups < MANY_GROUPS:
        unit = "groups" if sample.has_dependent_rows else "rows"
        message = (
            "time has too few values, or only one per environment, to allow for dependence "
            f"over time, so {unit} count as independent."
        )
        notes.append((message, None if sample.has_dependent_rows else DependentRowsWarning))
    return notes + _check_units(sample)


def _check_series(sample: Sample) -> list[Note]:
    if not sample.has_dependent_rows:
        return []
    codes = [contrast_codes(column) for column in sample.environments]
    if any(counts_whole_groups(sample, part) for part in codes):
        message = (
            "The environments differ between the groups, so each group counts as one unit, "
            "however long its series is."
        )
    elif any(differs_between_groups(sample, part) for part in codes):
        message = (
            "The groups are too few to measure their own offsets, so an offset of a whole group "
            "counts as a change between environments."
        )
    else:
        return []
    return [(message, None)]


def _check_size(sample: Sample, column: Column) -> None:
    n_levels = len(column.levels or ())
    if n_levels > _MOST_LEVELS:
        limit = f"{_MOST_LEVELS:,} environments"
    elif n_levels > _MOST_LEVELS_IN_SERIES and sample.series is not None:
        limit = f"{_MOST_LEVELS_IN_SERIES} environments in a series"
    elif n_levels * sample.n_rows > _MOST_CODE_VALUES and not has_many_levels(sample, column):
        limit = f"{_MOST_CODE_VALUES:,} for dependent rows times environments"
    else:
        return
    raise ValueError(
        f"{n_levels:,} environments on {sample.n_rows:,} rows are too many for "
        f"ResidualCovarianceTest, whose limit is {limit}. Merge some; if they are stretches "
        "of time, pass time alone; for independent rows, use ResidualDistributionTest."
    )


def _check_units(sample: Sample) -> list[Note]:
    if 0 < sample.n_groups < FEWEST_GROUPS:
        raise UntestableError(
            f"groups has {sample.n_groups} value(s), and a test needs at least {FEWEST_GROUPS} "
            "independent groups. Use finer groups; if they are the environments, leave groups "
            "out; if they are long series, pass time."
        )
    refuse_single_groups(sample)
    notes: list[Note] = []
    for column in sample.environments:
        if column.levels is None:
            continue
        if lone := [
            column.levels[k] for k in np.flatnonzero(groups_per_environment(sample, column) == 1)
        ]:
            unit = "group" if sample.has_dependent_rows else "row"
            shown = ", ".join(map(repr, lone[:5])) + (" and more" if len(lone) > 5 else "")
            notes.append(
                (f"A change cannot be detected in an environment of one {unit}: {shown}.", None)
            )
    if sample.has_dependent_rows and sample.n_groups < MANY_GROUPS:
        message = (
            f"With {sample.n_groups} groups the test has little power, and its level has been "
            f"measured only for {MANY_GROUPS} or more."
        )
        notes.append((message, LowPowerWarning))
    return notes

"""What the default test can compare: the aspects, the data that it refuses, and its blind spots."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from skicp._data.sample import MANY_GROUPS, Column, Sample, UntestableError
from skicp.exceptions import DependentRowsWarning, LowPowerWarning
from skicp.independence._base import ASPECTS, Note, groups_per_environment, refuse_single_groups
from skicp.independence._codes import contrast_codes
from skicp.independence._covariance.layout import counts_whole_groups, differs_between_groups
from skicp.independence._covariance.many_environments import has_many_levels
from skicp.independence._covariance.variances import FEWEST_GROUPS

# Past these, the matrix of levels by levels, or that of codes by rows, takes gigabytes.
_MOST_LEVELS, _MOST_CODE_VALUES = 5000, 10**8
# Dependent rows need a covariance matrix of the environments, whose cost is cubic in them.
_MOST_LEVELS_IN_SERIES = 500
_IN_WORDS = {"location": "mean", "slope": "slopes", "scale": "spread", "shape": "shape"}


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


def read_aspects(aspects: Any) -> frozenset[str]:
    """Return the aspects that the parameter names: None for all, one name, or several."""
    if aspects is None:
        return frozenset(ASPECTS)
    names = [aspects] if isinstance(aspects, str) else list(aspects)
    if not names or any(name not in ASPECTS for name in names):
        raise ValueError(f"aspects must be None, or one or more of {ASPECTS}; got {aspects!r}.")
    return frozenset(names)


def check_aspects(aspects: frozenset[str], sample: Sample) -> None:
    """Refuse a choice that this target or these environments do not allow."""
    if "location" in aspects:
        return
    for which, target in enumerate(sample.targets):
        if sample.target_kind(which) == "number":
            continue
        if "slope" not in aspects or (target.ordered and aspects != {"slope"}):
            raise ValueError(
                "Classes, grades and survival times have no scale or shape apart from their "
                "location. Add 'location' to aspects, or compare 'slope' alone."
            )
    if any(has_many_levels(sample, column) for column in sample.environments):
        raise ValueError(
            "Without 'location' in aspects each environment gets its own mean, and these "
            "environments are too many or too small for that. Merge some, or add 'location'."
        )


def weaker_null(aspects: frozenset[str]) -> str:
    """Return what a summary says of a test that leaves some aspects out."""
    message = (
        f"Only the target's {_in_words(aspects)} had to be invariant, and its "
        f"{_in_words(set(ASPECTS) - aspects)} may differ between environments."
    )
    if "location" not in aspects:
        return f"{message} Bands pool the environments, so they hold for none in particular."
    if not {"scale", "shape"} <= aspects:
        return (
            f"{message} Bands for means hold if the mean is invariant; prediction intervals do not."
        )
    return message


def _in_words(aspects: Iterable[str]) -> str:
    *others, last = (_IN_WORDS[name] for name in ASPECTS if name in aspects)
    return f"{', '.join(others)} and {last}" if others else last

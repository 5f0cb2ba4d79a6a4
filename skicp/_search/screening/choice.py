"""Choose the few candidates that a search can afford."""

from numbers import Integral
from typing import Any

import numpy as np

from skicp._base import fresh
from skicp._data import MIN_ROWS, Column, Columns, Sample, assign_folds, encode, target_array
from skicp._search.screening.forward import residuals_given, select_forward
from skicp.preprocessing import MarginalSelector


def split_rows(sample: Sample, fraction: float, seed: int) -> tuple[Sample, Sample]:
    """Return the rows to screen on and the rows to test on, with groups kept whole."""
    groups = sample.fold_groups
    units = sample.n_rows if groups is None else int(groups.max()) + 1
    positions = assign_folds(sample.strata, groups, units, seed)
    # Takes evenly spaced units from a list that is sorted by environment.
    screened = np.floor((positions + 1) * fraction) > np.floor(positions * fraction)
    tested = sample.take(~screened)
    lost = any(e.levels is not None and len(e.levels) < 2 for e in tested.environments)
    if min(screened.sum(), tested.n_rows) < MIN_ROWS or lost:
        raise ValueError(
            f"screening_fraction={fraction} leaves too few rows or environments on one side. "
            "Move it towards 0.5, or set it to None."
        )
    return sample.take(screened), tested


def screen(screening: Any, sample: Sample, free: Columns, fixed: Columns, seed: int) -> Columns:
    """Return those of the `free` columns that a number or a selector keeps, given the `fixed`."""
    columns, given = sample.select(free), sample.select(fixed)
    if isinstance(screening, Integral):
        kept = select_forward(columns, given, sample, int(screening))
    elif type(screening) is MarginalSelector:
        residuals = [Column(k, row) for k, row in enumerate(residuals_given(given, sample))]
        kept = screening.choose(columns, residuals, None)
    else:
        y = target_array(sample)
        if given and sample.target_kind() == "number":
            y = residuals_given(given, sample).T.reshape(y.shape)
        else:
            # A selector of classes takes no residuals, so it gets the given columns too.
            columns += given
        support = fresh(screening, seed).fit(encode(columns, sample.n_rows), y).get_support()
        widths = [1 if column.levels is None else len(column.levels) for column in columns]
        kept = np.unique(np.repeat(np.arange(len(columns)), widths)[support])
    return tuple(sorted(free[position] for position in kept if position < len(free)))

"""Which columns are searched, and on which rows."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from skicp._base.estimators import fresh
from skicp._data.folds import assign_folds
from skicp._data.sample import (
    MIN_ROWS,
    Column,
    Columns,
    Sample,
    UntestableError,
    encode,
    feature_owners,
)
from skicp._data.schema import Schema, candidate_positions
from skicp._data.targets import target_array
from skicp._search.forward_selection import ForwardSelection, residuals_given
from skicp._search.plan import Plan
from skicp._search.space import SearchSpace, by_size, count_sets
from skicp.independence._registry import offers
from skicp.preprocessing import MarginalSelector

# What automatic screening plans for, and the default test's time on one core: for each set, and
# for each value of a table. They are fixed, so that the same data give the same result anywhere.
_SECONDS, _SECONDS_PER_SET, _SECONDS_PER_VALUE = 60.0, 2e-3, 6e-8
# Likelihoods, and the comparisons with known columns, each take about so many times as long.
_SLOWER = 3
# One set of this many columns takes about a second.
_MOST_IN_ONE_SET = 40
# A fresh screening leaves out its best predictors in turn, as they may be effects of the target.
# Each further one lets proxies pass for a true parent: with 8, recall falls from 0.74 to 0.66.
_N_LEFT_OUT = 2


@dataclass(frozen=True)
class Screening:
    """Chooses among the `free` columns, given the `fixed` ones, by the rows of `sample`.

    `named` are the free columns that are known non-descendants.
    """

    plan: Plan
    sample: Sample
    free: Columns
    fixed: Columns
    named: Columns

    @classmethod
    def of(cls, plan: Plan, sample: Sample, schema: Schema) -> tuple["Screening", Sample]:
        """Also return the rows to test on."""
        fixed = candidate_positions(plan.always_include, schema, "always_include")
        named = sample.varying(plan.named_non_descendants(sample, schema))
        filled = [k for k, column in enumerate(sample.candidates) if not column.is_empty]
        if empty := [sample.labels[k] for k in fixed if k not in filled]:
            raise ValueError(f"Column {empty[0]!r} in always_include is empty. Remove it.")
        free = tuple(k for k in filled if k not in fixed)
        screened, tested = _split_rows(sample, plan)
        return cls(plan, screened, free, fixed, tuple(k for k in named if k in free)), tested

    def space(self) -> SearchSpace:
        """Return the sets of the columns that are kept."""
        plan, kept, is_cut_short = self.plan, self.free, False
        selection = ForwardSelection(self.sample, self.free, self.fixed)
        if plan.screens_automatically and len(self.free) > (most := self.most_affordable()):
            adding = selection.significant(most + 1, n_sure=1)
            kept, is_cut_short = adding[:most], len(adding) > most
            if self.named and not self.sample.environments and not set(self.named) & set(kept):
                # Nothing else could serve as an environment.
                kept += ForwardSelection(self.sample, self.named, self.fixed + kept).best(1)
        elif isinstance(plan.screening, Integral):
            kept = selection.best(int(plan.screening))
        elif plan.screening is not None and not plan.screens_automatically and self.free:
            kept = _selected(plan.screening, self.sample, self.free, self.fixed, plan.seed)
        if not set(self.named) & set(kept) and not self.sample.environments:
            raise UntestableError(
                "There is no environment, and non_descendants names no searched column that "
                "varies, so nothing can be compared. Pass an environment, or name more columns."
            )
        space = plan.space(tuple(sorted(kept)), self.fixed, self.named)
        return replace(space, is_cut_short=is_cut_short)

    def sets_without(self, claim: Columns, first: SearchSpace) -> list[Columns]:
        """Screen afresh without some columns, and return the sets that may hold the parents."""
        plan, free = self.plan, tuple(k for k in self.free if k not in claim)
        selection, count = ForwardSelection(self.sample, free, self.fixed), len(first.free)
        adding = selection.significant(_MOST_IN_ONE_SET, n_sure=1)
        best = adding[:_N_LEFT_OUT]
        if plan.screens_automatically:
            kept = best
        elif isinstance(plan.screening, Integral) or len(free) <= count:
            kept = selection.best(count)
        else:
            kept = _selected(plan.screening, self.sample, free, self.fixed, plan.seed)
        known = tuple(k for k in kept if k in self.named)
        most = len(self.free) if plan.max_set_size is None else plan.max_set_size - len(self.fixed)
        wanted = {
            *SearchSpace(kept, self.fixed, most, known, first.holds_known),
            # There may be more parents than a search could afford, so the rest go in together.
            *SearchSpace(best, self.fixed + adding[_N_LEFT_OUT:], len(best)),
        }
        return by_size(columns for columns in wanted if len(columns) <= most + len(self.fixed))

    def most_affordable(self) -> int:
        """Return how many columns can be searched in about a minute, and within `max_sets`."""
        plan, sample, n_fixed = self.plan, self.sample, len(self.fixed)
        n_levels = len(sample.environments[0].levels or ()) if sample.environments else 0
        n_choices = count_sets(n_levels, plan.max_invalid_environments)
        factor = n_choices * sum(offers(test).relative_cost for test in plan.tests)
        n_slowdowns = (sample.target_kind() != "number") + (plan.non_descendants is not None)
        for count in range(2, len(self.free) + 1):
            most_free = count if plan.max_set_size is None else plan.max_set_size - n_fixed
            n_sets = count_sets(count, most_free)
            per_set = _SECONDS_PER_SET + _SECONDS_PER_VALUE * sample.n_rows * (count + n_fixed)
            is_refused = n_sets * n_choices > (plan.max_sets or np.inf)
            if is_refused or n_sets * factor * _SLOWER**n_slowdowns * per_set > _SECONDS:
                return count - 1
        return max(len(self.free), 1)


def _selected(selector: Any, sample: Sample, free: Columns, fixed: Columns, seed: int) -> Columns:
    """Return those of the `free` columns that a user's selector keeps, given the `fixed`."""
    columns, given = sample.select(free), sample.select(fixed)
    if type(selector) is MarginalSelector:
        residuals = [Column(k, row) for k, row in enumerate(residuals_given(given, sample))]
        kept = selector.choose(columns, residuals, None)
    else:
        y = target_array(sample)
        if given and sample.target_kind() == "number":
            y = residuals_given(given, sample).T.reshape(y.shape)
        else:
            # A selector of classes takes no residuals, so it gets the given columns too.
            columns += given
        support = fresh(selector, seed).fit(encode(columns, sample.n_rows), y).get_support()
        kept = np.unique(feature_owners(columns)[support])
    return tuple(free[position] for position in kept if position < len(free))


def _split_rows(sample: Sample, plan: Plan) -> tuple[Sample, Sample]:
    """Return the rows to screen on and the rows to test on, with groups kept whole."""
    if (fraction := plan.screening_fraction) is None:
        return sample, sample
    if plan.screening is None:
        raise ValueError("screening_fraction needs screening. Set both or neither.")
    groups = sample.fold_groups
    units = sample.n_rows if groups is None else int(groups.max()) + 1
    positions = assign_folds(sample.strata, groups, units, plan.seed)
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

"""Whether any set is invariant for one variable."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skicp import sets
from skicp._data import Columns, Sample, Schema
from skicp._runtime import Progress
from skicp._search.changes.guide import LinearGuide
from skicp._search.fit import Fit, find_invariant_sets, outcomes_of
from skicp._search.plan import Plan
from skicp._search.result import Outcome

# Before a flag, so many of the guide's sets are tested.
_N_SUGGESTIONS = 6


def find_any_invariant_set(sample: Sample, schema: Schema, plan: Plan) -> Fit:
    """Search until one set passes. Most variables do not move, and need no screening."""
    for shortcut in (replace(plan, screening=0), replace(plan, prune=True, stops_at_first=True)):
        fit = find_invariant_sets(sample, schema, shortcut, Progress())
        if fit.result.accepted and not fit.result.min_tolerance > 0:
            return _with_own_outcome(replace(fit, plan=plan, is_partial=True))
    fit = replace(fit, plan=plan)
    if fit.result.all_rejected and fit.result.space.n_sets < 2 ** len(sample.candidates):
        fit = _after_suggestions(fit)
    return _with_own_outcome(fit)


def suggested_outcomes(
    fit: Fit, allowed: Sequence[int], most: int = _N_SUGGESTIONS, largest: float = np.inf
) -> dict[Columns, Outcome]:
    """Test the guide's best sets of some columns, up to a `largest` statistic, until one passes."""
    if "guide" not in fit.derived:
        fit.derived["guide"], fit.derived["suggested"] = LinearGuide(fit.tested), {}
    outcomes, earlier = {}, fit.derived["suggested"]
    for statistic, columns in fit.derived["guide"].suggestions(allowed, fit.result.space.fixed)[
        :most
    ]:
        if statistic > largest:
            break
        if columns not in earlier:
            earlier |= outcomes_of(fit, [columns])
        outcomes[columns] = earlier[columns]
        if earlier[columns].pvalue > fit.result.alpha and not earlier[columns].untested:
            break
    return outcomes


def _after_suggestions(fit: Fit) -> Fit:
    """A limited search may have dropped a parent, so look among all columns before a flag."""
    result, filled = fit.result, [k for k, c in enumerate(fit.sample.candidates) if not c.is_empty]
    found = suggested_outcomes(fit, filled)
    passing = {s: o for s, o in found.items() if o.pvalue > result.alpha and not o.untested}
    space = result.space
    if passing:
        free = tuple(k for k in sets.union([space.free, *passing]) if k not in space.fixed)
        space = replace(space, free=free)
    outcomes = result.outcomes | {s: o for s, o in found.items() if not o.untested}
    return replace(fit, result=replace(result, space=space, outcomes=outcomes), derived={})


def _with_own_outcome(fit: Fit) -> Fit:
    """Also compare the variable's own distribution, which `always_include` leaves out."""
    fit.derived["alone"] = outcomes_of(fit, [()])[()]
    return fit

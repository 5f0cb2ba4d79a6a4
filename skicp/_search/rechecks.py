"""Which rejections must be tested again before a claim may rest on them.

A search leaves out the test's second look, which costs as much as 15 to 30 sets, and can only undo
a rejection. If that look would pass the set of parents, the columns that make up for the splines'
misfit are claimed wrongly. So a few *probes* get it, and if they show any misfit, so does every
rejection on which a claim rests. `benchmarks/claims.py` measures how often the probes miss.
"""

from collections.abc import Iterator

import numpy as np

from skicp._data.sample import Columns
from skicp._search.outcome import KEPT_WITHOUT_MISFIT, Outcomes
from skicp._search.result import SearchResult
from skicp._search.space import by_size, without
from skicp._search.tester import SUBSAMPLE_SHARE

# Sets that differ only in idle columns are nearly tied, and there can be hundreds of them.
MOST_CONTENDERS = 8
# So few sets cost hardly more than the probes do. Up to the second number they take under a
# second, and the slightest discount is reason enough to look at all of them.
_FEW_SETS, _CHEAP_SETS = 4, 16
# A second look that leaves less of a statistic has found misfit. Where splines fit, it does so on
# under one set in a hundred. Limits from 0.1 to 0.7 caught the same wrong claims.
_KEPT_WITH_MISFIT = 0.3
# With more columns, a third probe catches more, and costs little beside the search.
_SMALL_PROBE = 4
# A misfit that is too faint for the probes can still undo a rejection whose p-value is above this
# share of the level.
_NARROW_SHARE = 0.002


def needing_second_look(result: SearchResult, rejection_is_claim: bool = False) -> list[Columns]:
    """Return the next sets to look at twice; none, once the claims are checked."""
    outcomes = result.outcomes
    has_misfit = bool(result.overturned) or result.least_kept < _KEPT_WITH_MISFIT
    if not result.accepted and not rejection_is_claim:
        # Nothing is claimed, but the closest sets may yet give an answer.
        closest = result.rejected[: MOST_CONTENDERS if has_misfit else 2]
        return _awaiting(closest if result.all_rejected else [], outcomes)

    # Every claim rests on the rejection of sets that hold none of the minimal ones.
    minimal = [frozenset(columns) for columns in result.minimal]
    carrying = [s for s in result.rejected if not any(m.issubset(s) for m in minimal)]
    waiting = _awaiting(carrying, outcomes)
    is_cheap = len(carrying) <= (_CHEAP_SETS if result.least_kept < 1 else _FEW_SETS)
    if waiting and (has_misfit or is_cheap):
        # The smallest go first. If one of them passes, no claim rests on its supersets.
        return [columns for columns in waiting if len(columns) == len(waiting[0])]

    wanted = set(_probes(result, carrying))
    # A smaller discount may be the edge of a misfit, so the sets next to it get a look.
    for columns in (set(s) for s, o in outcomes.items() if o.kept < KEPT_WITHOUT_MISFIT):
        wanted.update(s for s in waiting if len(columns.symmetric_difference(s)) == 1)
    if result.overturned:
        # The model is known to miss, and bands need the set of parents among the accepted ones.
        wanted.update(result.rejected[:MOST_CONTENDERS])
    held = result.space.held
    if result.invalid_environments:
        # That an environment is invalid rests on a rejection too.
        wanted.update(result.tested_as(core) for core in result.minimal[:MOST_CONTENDERS])
    # Held columns are left out only of sets that pass, which these did not at first.
    revived = (s for s in result.overturned if s in result.space)
    untried = {without(columns, k) for columns in revived for k in held} - set(outcomes)
    return by_size([*_awaiting(list(wanted), outcomes), *untried])


def _awaiting(sets: list[Columns], outcomes: Outcomes) -> list[Columns]:
    return by_size(columns for columns in sets if outcomes[columns].awaits_second_look)


def _probes(result: SearchResult, carrying: list[Columns]) -> Iterator[Columns]:
    """Yield the sets in which misfit would show, of those that are `carrying` the claims."""
    outcomes, members = result.outcomes, set(carrying)
    narrow = (s for s in carrying if outcomes[s].pvalue > _NARROW_SHARE * result.alpha)
    yield from [columns for columns in narrow if not outcomes[columns].n_rows][:MOST_CONTENDERS]

    # Each claim has a largest set that lacks it, and that holds the parents if the claim is wrong.
    # Its distance cannot pick a probe, since misfit has corrupted just that.
    largest_first = sorted(carrying, key=len, reverse=True)
    largest = [s for k in result.found for s in [s for s in largest_first if k not in s][:1]]
    of_other_claims = [
        columns
        for columns in carrying
        if set(result.found) <= set(columns)
        and not any(tuple(sorted((*columns, k))) in members for k in result.columns)
    ]
    for probe in largest + of_other_claims[:MOST_CONTENDERS]:
        yield probe
        # An effect of the target, or a column that follows the same shape, hides the misfit. So
        # the best predictor is taken out. The next goes too, if no claimed column has gone
        # already, or if there are enough columns to distract the learners.
        for _ in range(1 if result.accepted and len(probe) <= _SMALL_PROBE else 2):
            smaller = [s for k in probe if (s := without(probe, k)) in members]
            if smaller:
                yield (probe := min(smaller, key=lambda s: np.nan_to_num(outcomes[s].explained)))


def needing_all_rows(result: SearchResult) -> list[Columns]:
    """Return the sets that a subsample rejected, though a verdict needs their exact figures.

    No parent depends on them. But the closest set, and whether a claim rests on known columns, are
    to be those of the full search.
    """
    outcomes = result.outcomes
    if not result.rejected_early:
        return []
    # Those on all rows go first, and use up the places.
    ranked = sorted(
        outcomes,
        key=lambda s: (
            outcomes[s].n_rows > 0,
            np.nan_to_num(outcomes[s].violation),
            -outcomes[s].pvalue,
        ),
    )
    wanted = set() if result.accepted else set(ranked[:MOST_CONTENDERS])
    level = SUBSAMPLE_SHARE * result.alpha
    unsure = [s for s in ranked if not outcomes[s].n_rows or outcomes[s].environment_pvalue > level]
    for column in set(result.found) - set(result.by_knowledge):
        # The environments alone may yet pass a set without it.
        lacking = [columns for columns in unsure if column not in columns]
        wanted.update(lacking[:MOST_CONTENDERS] if result.space.known else ())
    return by_size(columns for columns in wanted if outcomes[columns].n_rows)

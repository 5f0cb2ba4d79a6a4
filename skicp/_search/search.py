"""Which sets are tested: all of them, or only those that can change a claim."""

from collections.abc import Callable
from functools import partial
from itertools import groupby

from skicp import sets
from skicp._data.sample import Columns
from skicp._runtime.clock import Workload
from skicp._runtime.progress import Progress
from skicp._search.outcome import Outcomes
from skicp._search.rechecks import needing_all_rows, needing_second_look
from skicp._search.result import SearchResult
from skicp._search.space import SearchSpace, by_size, without
from skicp._search.tester import SetTester

Test = Callable[[list[Columns]], Outcomes]


def search(tester: SetTester, prune: bool, workload: Workload, progress: Progress) -> Outcomes:
    """Test the tester's space of sets, each without a second look."""
    space, alpha = tester.space, tester.alpha
    # Only a set that passes in all environments may prune. The supersets of another could show
    # that no environment needs to be left out.
    test = partial(tester.on_all_environments, workload=workload, progress=progress)
    if not prune:
        outcomes = test(list(space))
    elif space.held:
        outcomes = _leave_one_out(space, test, alpha, may_revive=len(tester.choices) > 1)
    else:
        outcomes = _pruned(space, test, alpha, workload)
    outcomes = tester.allow_for_invalid(outcomes, workload, progress)
    return _without_stray_passes(outcomes, space, alpha)


def recheck(result: SearchResult, tester: SetTester, prune: bool) -> SearchResult:
    """Test sets again, until no claim or verdict rests on a rough outcome."""
    while True:
        if prune and (wanted := needing_all_rows(result)):
            result = result.updated(tester.test(wanted, fewest_rows=float("inf")))
        elif wanted := needing_second_look(result):
            result = _after_second_looks(result, wanted, tester)
        else:
            return result


def until_one_passes(tester: SetTester, wanted: list[Columns]) -> Outcomes:
    """Test some sets by size, and stop after the first size at which one is not rejected."""
    outcomes: Outcomes = {}
    for _, of_size in groupby(by_size(wanted), len):
        outcomes |= (new := tester.test(list(of_size)))
        if any(outcome.pvalue > tester.alpha for outcome in new.values()):
            break
    return outcomes


def recheck_rejection(result: SearchResult, tester: SetTester, is_claim: bool) -> SearchResult:
    """Take second looks until a set passes. If the rejection `is_claim`, it is checked as one."""
    while result.all_rejected and (wanted := needing_second_look(result, is_claim)):
        result = _after_second_looks(result, wanted, tester)
    return result


def _after_second_looks(
    result: SearchResult, wanted: list[Columns], tester: SetTester
) -> SearchResult:
    """A set gets the look on the rows that rejected it, and goes on to more if it falls there."""
    by_rows: dict[float, list[Columns]] = {}
    for columns in wanted:
        n_rows = result.outcomes[columns].n_rows if columns in result.outcomes else 0
        by_rows.setdefault(n_rows or float("inf"), []).append(columns)
    outcomes: Outcomes = {}
    for fewest_rows, own in by_rows.items():
        outcomes |= tester.test(own, twice=True, fewest_rows=fewest_rows)
    return result.updated(outcomes)


def _pruned(space: SearchSpace, test: Test, alpha: float, workload: Workload) -> Outcomes:
    """Go up by one column a round, and skip the supersets of the sets that pass."""
    outcomes: Outcomes = {}
    of_size = [space.smallest]
    while of_size:
        outcomes |= test(of_size)
        left = [columns for columns in of_size if not outcomes[columns].is_settled_at(alpha)]
        # Each set that passes is in about this share of the sets to come.
        skipped = 0.5 ** (len(of_size[0]) - len(space.smallest))
        workload.n_left *= (1 - skipped) ** (len(of_size) - len(left))
        of_size = space.unpruned_supersets(left)
    return outcomes


def _leave_one_out(space: SearchSpace, test: Test, alpha: float, may_revive: bool) -> Outcomes:
    """Test the sets of one size, then leave each held column out of them, and go up.

    A column that one set can do without is no claim, so it is not left out of larger sets. Nor
    is any left out of a rejected set, unless `may_revive`: the set may yet pass without some
    environments.
    """
    outcomes: Outcomes = {}
    # For each set, the held columns that neither it nor a subset can do without.
    needed: dict[Columns, set[int]] = {}
    of_size = [space.smallest]
    while of_size:
        outcomes |= test(of_size)
        for columns in of_size:
            subsets = [without(columns, k) for k in space.varied if k in columns]
            needed[columns] = set(space.held).intersection(*(needed[s] for s in subsets))
        alive = [s for s in of_size if may_revive or outcomes[s].pvalue > alpha]
        outcomes |= test([without(s, k) for s in alive for k in sorted(needed[s])])
        settled = [columns for columns in of_size if outcomes[columns].is_settled_at(alpha)]
        for s in settled:
            needed[s] = {k for k in needed[s] if not outcomes[without(s, k)].is_settled_at(alpha)}
        done = {columns for columns in settled if not needed[columns]}
        of_size = space.unpruned_supersets([s for s in of_size if s not in done])
    return outcomes


def _without_stray_passes(outcomes: Outcomes, space: SearchSpace, alpha: float) -> Outcomes:
    """Forget a set that lacks a held column if the set with that column is rejected.

    It gets a far smaller share of the level, so it may pass for that reason alone.
    """
    if not space.held:
        return outcomes
    with_held = {columns: sets.union([columns, space.held]) for columns in outcomes}
    return {
        s: o
        for s, o in outcomes.items()
        if s == with_held[s] or outcomes[with_held[s]].pvalue > alpha
    }

"""Which sets come next, on which rows. Every mode of a search is an answer to that.

The answers are generators. The loop tests what one yields, and puts that on the `Record`, before
it asks for more.
"""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack

import numpy as np

from skicp._data.sample import Columns
from skicp._runtime.clock import Workload
from skicp._search.looks import SUBSAMPLE_SHARE, Look
from skicp._search.record import Record
from skicp._search.result import DETERMINES, Outcome, SearchResult
from skicp._search.space import Choice, SearchSpace, by_size, without
from skicp.sets import union

Rounds = Iterator[list[Columns]]
Steps = Generator[tuple[Look, list[Columns]], None, None]

# Sets that differ only in idle columns are nearly tied, and there can be hundreds of them.
MOST_CONTENDERS = 8
# Close sets share their misfit, so if the closest two show none, the others are taken on trust.
FEWEST_DOUBTED = 2
# A subsample's least tolerance is about two standard errors below the violation, which all rows
# put within three of it.
_ERRORS_BELOW, _ERRORS_ABOVE = 1.0, 5.0
# A verdict is final once `fit` ends, so a look that could turn one gets twice the margin.
_ERRORS_BELOW_FOR_A_VERDICT = 2.0


def steps(
    whole: Look,
    rounds: Iterable[list[Columns]],
    choices: Sequence[Choice],
    rejects_early: bool,
    record: Record,
) -> Steps:
    """Take each round's sets through all environments, and then all sets through each choice."""
    searched: list[Columns] = []
    for left_out in choices:
        full = whole.without(left_out) if left_out else whole
        looks = full.after_subsamples() if rejects_early else [full]
        with ExitStack() as stack:
            for look in looks:
                stack.enter_context(look)
            # Only a set that passes everywhere may prune: the supersets of another could show
            # that no environment needs to be left out. So the first choice alone sets the rounds.
            for sets in [searched] if left_out else rounds:
                searched += [] if left_out else sets
                for look in looks:
                    yield look, sets
                    sets = [columns for columns in sets if columns not in record.rejected]
        if not left_out and whole.workload:
            whole.workload.n_left = (len(choices) - 1) * len(searched)


def pruned_rounds(
    space: SearchSpace, record: Record, workload: Workload, stops_at_first: bool
) -> Rounds:
    """Go up by one column a round, past the sets that are not settled."""
    sets = [space.smallest]
    while sets:
        yield sets
        for columns in record.settled.intersection(sets):
            if stops_at_first:
                return
            # About this share of the sets to come holds the settled one, and is skipped.
            workload.n_left *= 1 - 0.5 ** (len(columns) - len(space.smallest))
        sets = space.unpruned_supersets([s for s in sets if s not in record.settled])


def held_rounds(space: SearchSpace, record: Record, may_revive: bool) -> Rounds:
    """Test the sets of one size, then leave each held column out of them, and go up.

    A column that one set can do without is no claim, so it is not left out of larger sets. Nor
    is any left out of a rejected set, unless `may_revive`: the set may yet pass without some
    environments.
    """
    # For each set, the held columns that neither it nor a subset can do without.
    needed: dict[Columns, set[int]] = {}
    sets = [space.smallest]
    while sets:
        yield sets
        for columns in sets:
            subsets = [without(columns, k) for k in space.varied if k in columns]
            needed[columns] = set(space.held).intersection(*(needed[s] for s in subsets))
        alive = [columns for columns in sets if may_revive or columns not in record.rejected]
        yield [without(columns, k) for columns in alive for k in sorted(needed[columns])]
        for columns in record.settled.intersection(sets):
            needed[columns] -= {k for k in needed[columns] if without(columns, k) in record.settled}
        sets = space.unpruned_supersets([s for s in sets if needed[s] or s not in record.settled])


def deciding_sets(result: SearchResult) -> list[Columns]:
    """Return the sets that decide an answer of a pruned search, and have had no full look yet.

    Neither pruning nor a quick look changes a parent. But robustness, the closest set and the
    doubts about a claim are the best of some sets' figures, so the contenders for each need one.
    """
    wanted = {*result.deferred, *_skipped_but_needed(result), *_contenders(result)}
    return by_size(s for s in wanted if s not in result.outcomes or result.outcomes[s].is_quick)


def could_turn_a_verdict(wanted: list[Columns], result: SearchResult) -> list[Columns]:
    """Keep those of the deciding sets that `fit` must look at. The others only sharpen figures."""
    if result.fragile or result.may_be_uninformative:
        # The warning will quote figures.
        return wanted
    quick = {s: result.outcomes[s] for s in wanted if s in result.outcomes}
    if not result.has_violations:
        # The closest set is then known by its p-value alone, and named only if none is accepted.
        return [columns for columns in wanted if columns not in quick or not result.accepted]
    # Up to this least tolerance, a set would pass, make a parent fragile, or be the closest.
    rivals = [o for s, o in result.outcomes.items() if s in quick or not o.is_quick]
    closest = min(_bound(outcome, _ERRORS_ABOVE) for outcome in rivals)
    limit = max(result.tolerance, result.fragile_up_to, closest)
    return [
        s
        for s in wanted
        if s not in quick or _bound(quick[s], -_ERRORS_BELOW_FOR_A_VERDICT) <= limit
    ]


def doubted_sets(result: SearchResult) -> list[Columns]:
    """Return the sets whose rejection carries a conclusion, and has had no second look yet.

    If misfit has rejected the set of parents, the column that makes up for it is claimed. The
    parents are then an accepted set less that column, or among the closest sets that lack it.
    """
    outcomes = result.outcomes
    rejected = sorted(
        (columns for columns, outcome in outcomes.items() if outcome.pvalue <= result.alpha),
        key=lambda columns: outcomes[columns].distance,
    )
    doubted = set(_closest(rejected, outcomes) if result.all_rejected else ())
    if result.overturned:
        # The model is known to miss, and bands need the set of parents among the accepted ones.
        doubted.update(rejected[:MOST_CONTENDERS])
    for column in result.found:
        doubted.update(_closest([s for s in rejected if column not in s], outcomes))
    held = result.space.held
    for core in result.minimal[:MOST_CONTENDERS]:
        tested = union([core, held])
        doubted.update(s for k in core if (s := without(tested, k)) in rejected)
        if result.invalid_environments:
            # That an environment is invalid rests on a rejection too.
            doubted.add(tested)
    doubted = {s for s in doubted if s in outcomes and outcomes[s].awaits_second_look}
    # Held columns are left out only of sets that pass, which these did not at first.
    revived = (columns for columns in result.overturned if set(held) <= set(columns))
    return by_size(doubted | ({without(s, k) for s in revived for k in held} - set(outcomes)))


def _closest(ranked: list[Columns], outcomes: dict[Columns, Outcome]) -> list[Columns]:
    """Return the first few sets, and more if a second look at those has found misfit."""
    has_misfit = any(outcomes[columns].shows_misfit for columns in ranked[:MOST_CONTENDERS])
    return ranked[: MOST_CONTENDERS if has_misfit else FEWEST_DOUBTED]


def _skipped_but_needed(result: SearchResult) -> Iterator[Columns]:
    """Yield the supersets that could dispel a doubt about a claim, or raise one."""
    space = result.space
    if space.held or not result.accepted or result.minimal == [space.fixed]:
        return
    if result.fragile:
        yield from result.nearly_minimal_sets()
    # Sets that explain more of the environment than of the target may pass for nothing.
    accepted = [result.outcomes[columns] for columns in result.accepted]
    if space.columns in space and all(
        o.determined > max(DETERMINES, o.explained) for o in accepted
    ):
        yield space.columns


def _contenders(result: SearchResult) -> Iterator[Columns]:
    """Yield the sets that a subsample rejected, and that may yet give one of the figures."""
    quick = result.quick_looks
    if not quick:
        return
    ranked = sorted(quick, key=lambda s: (np.nan_to_num(quick[s].violation), -quick[s].pvalue))
    if not result.accepted:
        # The summary lists the closest sets, and guesses from those that are nearly as close.
        yield from ranked[:MOST_CONTENDERS]
    # A column's robustness is the least tolerance of any set without it.
    for column in union([result.closest, result.parents]):
        if column in result.space.smallest and column not in result.parents:
            continue
        lacking = (o for columns, o in result.outcomes.items() if column not in columns)
        best = min((_bound(outcome, _ERRORS_ABOVE) for outcome in lacking), default=0.0)
        first = [columns for columns in ranked if column not in columns][:MOST_CONTENDERS]
        yield from (s for s in first if not _bound(quick[s], -_ERRORS_BELOW) > best)
    # Whether the environments alone would have shown a parent.
    doubted = [s for s, o in quick.items() if o.environment_pvalue > SUBSAMPLE_SHARE * result.alpha]
    doubted.sort(key=lambda columns: -quick[columns].environment_pvalue)
    for column in set(result.found) - set(result.by_knowledge):
        yield from [columns for columns in doubted if column not in columns][:MOST_CONTENDERS]


def _bound(outcome: Outcome, n_errors: float) -> float:
    """Return a limit on the least tolerance that all rows would give."""
    standard_error = 1 / np.sqrt(outcome.n_rows) if outcome.n_rows else 0.0
    return outcome.least_tolerance + n_errors * standard_error

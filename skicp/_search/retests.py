"""The few sets that a pruned search must still test on all rows, so that its figures are whole.

Pruning skips supersets of a set that passes, and rejects hopeless sets on a part of the rows.
Neither changes a parent. But robustness, the closest set and the doubts about a claim are the best
of some sets' figures, so the contenders for each are tested in full.
"""

from collections.abc import Callable, Iterable

import numpy as np

from skicp import sets
from skicp._data.sample import Columns
from skicp._search.early import LEVEL_SHARE
from skicp._search.result import Outcome, SearchResult

# Sets that differ only in idle columns are nearly tied, and there can be hundreds of them.
MOST_CONTENDERS = 8
# A subsample's least tolerance is about two standard errors below the violation, which all rows
# put within three of it.
_ERRORS_BELOW, _ERRORS_ABOVE = 1.0, 5.0
# A set that explains this share of the environment, and less of the target, may pass for nothing.
_DETERMINES = 0.25


def sets_to_retest(result: SearchResult, early: dict[Columns, Outcome]) -> list[Columns]:
    """Return the sets to test next. `early` has all that a subsample rejected, retested or not."""
    wanted = [*_skipped_but_needed(result), *(_contenders(result, early) if early else ())]
    is_new = {s: s not in result.outcomes or result.outcomes[s].n_rows > 0 for s in wanted}
    return sorted((s for s, new in is_new.items() if new), key=lambda s: (len(s), s))


def _skipped_but_needed(result: SearchResult) -> Iterable[Columns]:
    """Yield the supersets that could dispel a doubt about a claim, or raise one."""
    space = result.space
    if space.held or not result.accepted or result.minimal == [space.fixed]:
        return
    if result.fragile:
        yield from result.nearly_minimal_sets()
    accepted = [result.outcomes[columns] for columns in result.accepted]
    if space.columns in space and all(
        o.determined > max(_DETERMINES, o.explained) for o in accepted
    ):
        yield space.columns


def _contenders(result: SearchResult, early: dict[Columns, Outcome]) -> Iterable[Columns]:
    ranked = sorted(early, key=lambda s: (np.nan_to_num(early[s].violation), -early[s].pvalue))

    def may_beat(among: Callable[[Columns], bool], slack: float = 0.0) -> list[Columns]:
        """Return the first sets that may need less tolerance than the best of them, or not much."""
        own = [outcome for columns, outcome in result.outcomes.items() if among(columns)]
        best = min((_bounds(outcome)[1] for outcome in own), default=0.0)
        first = [columns for columns in ranked if among(columns)][:MOST_CONTENDERS]
        return [columns for columns in first if not _bounds(early[columns])[0] > best + slack]

    if not result.accepted:
        # The summary lists the closest sets, and guesses from those that are nearly as close.
        yield from may_beat(lambda columns: True, slack=np.inf)
    for column in sets.union([result.closest, result.parents]):
        if column not in result.space.smallest or column in result.parents:
            yield from may_beat(lambda columns: column not in columns)  # noqa: B023
    # Whether the environments alone would have shown a parent.
    doubted = [s for s, o in early.items() if o.environment_pvalue > LEVEL_SHARE * result.alpha]
    doubted.sort(key=lambda columns: -early[columns].environment_pvalue)
    for column in set(result.found) - set(result.by_knowledge):
        yield from [columns for columns in doubted if column not in columns][:MOST_CONTENDERS]


def _bounds(outcome: Outcome) -> tuple[float, float]:
    """Return limits on the least tolerance that all rows would give."""
    error = 1 / np.sqrt(outcome.n_rows) if outcome.n_rows else 0.0
    least = outcome.least_tolerance
    return least - _ERRORS_BELOW * error, least + _ERRORS_ABOVE * error

"""Which sets a pruned search tests next, given the rounds so far."""

from collections.abc import Mapping
from typing import NamedTuple

from skicp._data.sample import Columns
from skicp._search.space import SearchSpace, without


class Decision(NamedTuple):
    """What pruning needs of a verdict. `is_settled` says that no superset could matter."""

    is_rejected: bool
    is_settled: bool


class PrunedRounds:
    """Goes up by one column a round, past the sets that are not settled."""

    def __init__(self, space: SearchSpace, stops_at_first: bool) -> None:
        self.space, self.stops_at_first = space, stops_at_first

    def __call__(self, last: Mapping[Columns, Decision]) -> list[Columns]:
        if self.stops_at_first and any(own.is_settled for own in last.values()):
            return []
        return self.space.unpruned_supersets([s for s, own in last.items() if not own.is_settled])


class HeldRounds:
    """Tests the sets of one size, then leaves each held column out of them, and goes up.

    A column that one set can do without is no claim, so it is not left out of larger sets. Nor
    is any left out of a rejected set, unless `may_revive`: the set may yet pass without some
    environments.
    """

    def __init__(self, space: SearchSpace, may_revive: bool) -> None:
        self.space, self.may_revive = space, may_revive
        self.whole: Mapping[Columns, Decision] = {}
        # For each set, the held columns that neither it nor a subset can do without.
        self.needed: dict[Columns, set[int]] = {}

    def __call__(self, last: Mapping[Columns, Decision]) -> list[Columns]:
        if not self.whole:
            self.whole = last
            self.needed |= {columns: self._inherited(columns) for columns in last}
            if lacking := [without(s, k) for s in last for k in self._to_leave_out(s)]:
                return lacking
            last = {}
        unsettled = []
        for columns, own in self.whole.items():
            if own.is_settled:
                tried = self._to_leave_out(columns)
                self.needed[columns] -= {k for k in tried if last[without(columns, k)].is_settled}
            if self.needed[columns] or not own.is_settled:
                unsettled.append(columns)
        self.whole = {}
        return self.space.unpruned_supersets(unsettled)

    def _inherited(self, columns: Columns) -> set[int]:
        subsets = [without(columns, k) for k in self.space.varied if k in columns]
        return set(self.space.held).intersection(*(self.needed[subset] for subset in subsets))

    def _to_leave_out(self, columns: Columns) -> list[int]:
        is_out = self.whole[columns].is_rejected and not self.may_revive
        return [] if is_out else sorted(self.needed[columns])

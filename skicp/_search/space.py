"""Which sets a search tests."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from skicp._data import Columns


@dataclass(frozen=True)
class SearchSpace:
    """All sets that hold `fixed` and up to `most_free` of the `free` columns."""

    free: Columns
    fixed: Columns
    most_free: int

    def __iter__(self) -> Iterator[Columns]:
        for size in range(self.most_free + 1):
            for members in combinations(self.free, size):
                yield tuple(sorted(members + self.fixed))

    def __contains__(self, columns: Columns) -> bool:
        free = set(columns) - set(self.fixed)
        has_fixed = len(free) == len(columns) - len(self.fixed)
        return has_fixed and free <= set(self.free) and len(free) <= self.most_free

    @property
    def columns(self) -> Columns:
        return tuple(sorted(self.free + self.fixed))

    @property
    def n_sets(self) -> int:
        return count_sets(len(self.free), self.most_free)

    def unpruned_supersets(self, rejected: Sequence[Columns]) -> list[Columns]:
        """Return the sets one size up that contain nothing but rejected sets."""
        if not rejected or len(rejected[0]) - len(self.fixed) >= self.most_free:
            return []
        known = set(rejected)
        larger = {tuple(sorted((*s, new))) for s in rejected for new in self.free if new not in s}
        return sorted(
            members
            for members in larger
            if all(
                members[:k] + members[k + 1 :] in known
                for k, column in enumerate(members)
                if column not in self.fixed
            )
        )


def count_sets(n_free: int, most_free: int) -> int:
    if most_free >= n_free:
        return 1 << n_free
    return sum(math.comb(n_free, size) for size in range(most_free + 1))


def refuse_if_too_many(n_free: int, most_free: int, max_sets: int | None) -> None:
    count = count_sets(n_free, most_free)
    if max_sets is not None and count > max_sets:
        raise ValueError(
            f"{n_free:,} candidates make {show_count(count)} sets, more than "
            f"max_sets={max_sets:,}. Keep "
            "fewer with screening, test only small sets with max_set_size, name known parents "
            "in always_include, or raise max_sets."
        )


def show_count(count: int) -> str:
    return f"{count:,}" if count < 10**18 else f"about 10^{math.log10(count):.0f}"

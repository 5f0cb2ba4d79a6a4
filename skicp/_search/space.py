"""Which sets a search may test, and which environments it may leave out."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

from skicp._data.frames import level_order
from skicp._data.sample import Columns, Sample, UntestableError

# Some environments to leave out.
Choice = tuple[Any, ...]

# Each choice prepares the test anew, which costs as much as dozens of sets.
_MOST_CHOICES = 2000
# The cost of each of those grows with the environments too.
_MOST_ENVIRONMENTS = 500


@dataclass(frozen=True)
class SearchSpace:
    """All sets that hold `fixed` and up to `most_free` of the `free` columns.

    `known` are the free columns that are known non-descendants. With `holds_known` they are in
    every set too, and each is tested only by leaving it out of a set on its own.
    `dropped_known` are the known non-descendants that screening has removed.
    `is_cut_short` says that automatic screening stopped for time, while columns still helped.
    """

    free: Columns
    fixed: Columns
    most_free: int
    known: Columns = ()
    holds_known: bool = False
    dropped_known: Columns = ()
    is_cut_short: bool = False

    def __iter__(self) -> Iterator[Columns]:
        for size in range(self.most_free + 1):
            for members in combinations(self.varied, size):
                yield tuple(sorted(members + self.smallest))

    def __contains__(self, columns: Columns) -> bool:
        varied = set(columns) - set(self.smallest)
        has_smallest = len(varied) == len(columns) - len(self.smallest)
        return has_smallest and varied <= set(self.varied) and len(varied) <= self.most_free

    @cached_property
    def held(self) -> Columns:
        return self.known if self.holds_known else ()

    @cached_property
    def smallest(self) -> Columns:
        """The columns that every set holds."""
        return tuple(sorted(self.fixed + self.held))

    @cached_property
    def varied(self) -> Columns:
        return tuple(column for column in self.free if column not in self.held)

    @property
    def columns(self) -> Columns:
        return tuple(sorted(self.free + self.fixed))

    @property
    def n_sets(self) -> int:
        """The most sets that may be tested."""
        return count_sets(len(self.varied), self.most_free) * (len(self.held) + 1)

    @property
    def typical_set(self) -> Columns:
        size = min(self.most_free, len(self.varied) // 2)
        return tuple(sorted(self.smallest + self.varied[:size]))

    @property
    def n_likely_sets(self) -> float:
        """About how many sets will be tested. Held columns are left out of few."""
        return count_sets(len(self.varied), self.most_free) + len(self.held)

    def unpruned_supersets(self, rejected: Sequence[Columns]) -> list[Columns]:
        """Return the sets one size up that contain nothing but rejected sets."""
        if not rejected or len(rejected[0]) - len(self.smallest) >= self.most_free:
            return []
        known = set(rejected)
        larger = {tuple(sorted((*s, new))) for s in rejected for new in self.varied if new not in s}
        return sorted(
            members
            for members in larger
            if all(
                members[:k] + members[k + 1 :] in known
                for k, column in enumerate(members)
                if column not in self.smallest
            )
        )

    def level_share(self, columns: Columns) -> float:
        """Return the share of the level at which a set is tested.

        The parents' set then stands for itself with all held columns, and with each one left
        out. Any of those tests could err, so they share the level.
        """
        if not self.held:
            return 1.0
        return 0.5 if set(self.held) <= set(columns) else 0.5 / len(self.held)


def by_size(sets: Iterable[Columns]) -> list[Columns]:
    """Sort sets as every result lists them: by size, and then by the order of the columns."""
    return sorted(sets, key=lambda columns: (len(columns), columns))


def without(columns: Columns, left_out: int) -> Columns:
    return tuple(column for column in columns if column != left_out)


def count_sets(n_free: int, most_free: int) -> int:
    if most_free >= n_free:
        return 1 << n_free
    return sum(math.comb(n_free, size) for size in range(most_free + 1))


def show_count(count: int) -> str:
    return f"{count:,}" if count < 10**18 else f"about 10^{math.log10(count):.0f}"


def choices_to_leave_out(
    sample: Sample, most: int, n_sets: int, max_sets: int | None
) -> list[Choice]:
    """List the ways to leave out up to `most` environments, starting with none."""
    if not most:
        return [()]
    levels = sample.environments[0].levels if len(sample.environments) == 1 else None
    if levels is None:
        raise ValueError(
            "max_invalid_environments needs one column of discrete environments. Combine the "
            "columns into one label, set environment_type='discrete', or set it to 0."
        )
    if len(levels) - most < 2:
        raise UntestableError(
            f"max_invalid_environments={most} leaves fewer than two of the {len(levels)} "
            "environments to compare. Lower it, or add environments."
        )
    if max_sets is not None and len(levels) > _MOST_ENVIRONMENTS:
        raise ValueError(
            f"max_invalid_environments serves up to {_MOST_ENVIRONMENTS} environments, and there "
            f"are {len(levels):,}. Among so many, one matters little: use a tolerance instead, "
            "merge environments, or set max_sets=None."
        )
    count = count_sets(len(levels), most)
    if max_sets is not None and (count > _MOST_CHOICES or count * n_sets > max_sets):
        raise ValueError(
            f"max_invalid_environments={most} of {len(levels):,} gives {show_count(count)} "
            f"combinations for each of {n_sets:,} sets; the limits are {_MOST_CHOICES:,} "
            f"combinations and max_sets={max_sets:,} tests. Lower it, drop the environments that "
            "you distrust, or set max_sets=None."
        )
    ordered = sorted(levels, key=level_order)
    return [choice for size in range(most + 1) for choice in combinations(ordered, size)]

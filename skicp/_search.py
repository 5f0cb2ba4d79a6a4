"""Which sets are tested, and what follows from their p-values."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from skicp import sets
from skicp._cache import PvalueCache
from skicp._parallel import SetRunner, SetTask
from skicp._sample import Array, Columns, Label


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

    @property
    def columns(self) -> Columns:
        return tuple(sorted(self.free + self.fixed))

    @property
    def n_sets(self) -> int:
        return count_sets(len(self.free), self.most_free)

    def unpruned_supersets(self, rejected: Sequence[Columns]) -> list[Columns]:
        """Return the sets one size up that contain nothing but rejected sets."""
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
        shown = f"{count:,}" if count < 10**18 else f"about 10^{math.log10(count):.0f}"
        raise ValueError(
            f"{n_free:,} candidates make {shown} sets, more than max_sets={max_sets:,}. Keep "
            "fewer with screening, test only small sets with max_set_size, name known parents "
            "in always_include, or raise max_sets."
        )


@dataclass(frozen=True)
class SearchResult:
    """The p-value of every tested set, sorted by size and then by column order."""

    space: SearchSpace
    labels: tuple[Label, ...]
    pvalues: dict[Columns, float]
    alpha: float

    def named(self, columns: Columns) -> tuple[Label, ...]:
        return tuple(self.labels[column] for column in columns)

    @cached_property
    def accepted(self) -> list[Columns]:
        return [columns for columns, pvalue in self.pvalues.items() if pvalue > self.alpha]

    @cached_property
    def minimal(self) -> list[Columns]:
        return sets.minimal_sets(self.accepted)

    @cached_property
    def defining(self) -> list[Columns]:
        return sets.defining_sets(self.minimal)

    @property
    def closest(self) -> Columns:
        return max(self.pvalues, key=self.pvalues.__getitem__)

    def not_rejected(self) -> list[Columns]:
        """The accepted sets, and those that pruning skipped."""
        return [columns for columns in self.space if self.pvalues.get(columns, 1) > self.alpha]

    def candidate_pvalues(self) -> Array:
        """For each candidate, the largest p-value of a set without it."""
        if not self.accepted:
            return np.ones(len(self.labels))
        ranked = sorted(self.pvalues.items(), key=lambda item: -item[1])
        return np.array(
            [
                next((pvalue for columns, pvalue in ranked if candidate not in columns), 0.0)
                for candidate in range(len(self.labels))
            ]
        )


def search(
    pvalue_of: Callable[[Columns], float],
    space: SearchSpace,
    labels: tuple[Label, ...],
    *,
    alpha: float,
    prune: bool,
    n_jobs: int | None,
    cache: PvalueCache | None,
    report: Callable[[int], None],
) -> SearchResult:
    """Test the sets of `space`, and pass the number finished so far to `report`."""
    stored = cache.load() if cache else {}
    pvalues: dict[Columns, float] = {}
    task = SetTask(partial(_checked_pvalue, pvalue_of), labels)
    with SetRunner(task, space.n_sets - len(stored), n_jobs) as runner:
        wave = [space.fixed] if prune else list(space)
        while wave:
            pvalues.update({columns: stored[columns] for columns in wave if columns in stored})
            for batch in runner.run([columns for columns in wave if columns not in stored]):
                pvalues.update(batch)
                if cache:
                    cache.save(batch)
                report(len(pvalues))
            if not prune or len(wave[0]) - len(space.fixed) >= space.most_free:
                break
            wave = space.unpruned_supersets([s for s in wave if pvalues[s] <= alpha])
    ordered = sorted(pvalues, key=lambda columns: (len(columns), columns))
    return SearchResult(space, labels, {columns: pvalues[columns] for columns in ordered}, alpha)


def _checked_pvalue(pvalue_of: Callable[[Columns], float], columns: Columns) -> float:
    pvalue = float(pvalue_of(columns))
    if not 0 <= pvalue <= 1:
        raise ValueError(f"The test gave the p-value {pvalue}; it must give one in [0, 1].")
    return pvalue

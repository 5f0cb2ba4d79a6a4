"""What follows from the p-values of the sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skicp import sets
from skicp._data import Array, Columns, Label
from skicp._search.space import SearchSpace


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

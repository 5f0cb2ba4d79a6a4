"""What follows from the outcomes of the sets."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skicp import sets
from skicp._data import Array, Columns, Label
from skicp._search.space import SearchSpace

# Past this least tolerance, the closest sets of real data were no better than chance.
_NEAR = 0.125
# The set of parents is seldom the very closest: a larger set can absorb some of its violation.
_SLACK_FACTOR, _SLACK = 1.5, 0.02


class Outcome(NamedTuple):
    """What is kept of a set's verdict.

    `without` has the environments that the set does best to leave out, and `needs_out` those
    without which alone it passes.
    """

    pvalue: float
    least_tolerance: float
    violation: float
    explained: float
    determined: float
    untested: str
    without: tuple[Any, ...] = ()
    needs_out: tuple[Any, ...] = ()


@dataclass(frozen=True)
class SearchResult:
    """The outcome of every tested set, sorted by size and then by column order.

    Each was judged at `alpha`, the share of the level that one of `n_stages` tests gets.
    """

    space: SearchSpace
    labels: tuple[Label, ...]
    outcomes: dict[Columns, Outcome]
    alpha: float
    n_stages: int = 1

    def named(self, columns: Columns) -> tuple[Label, ...]:
        return tuple(self.labels[column] for column in columns)

    @cached_property
    def pvalues(self) -> dict[Columns, float]:
        return {columns: outcome.pvalue for columns, outcome in self.outcomes.items()}

    @cached_property
    def accepted(self) -> list[Columns]:
        return [columns for columns, pvalue in self.pvalues.items() if pvalue > self.alpha]

    @cached_property
    def minimal(self) -> list[Columns]:
        return sets.minimal_sets(self.accepted)

    @cached_property
    def defining(self) -> list[Columns]:
        return sets.defining_sets(self.minimal)

    @cached_property
    def parents(self) -> Columns:
        return sets.intersection(self.minimal)

    @property
    def found(self) -> Columns:
        """The parents, other than those that were assumed."""
        return tuple(k for k in self.parents if k not in self.space.fixed)

    @cached_property
    def ranked(self) -> list[Columns]:
        """The sets from the closest to invariant to the farthest. Tiny p-values are all alike."""
        if not self.has_violations:
            return sorted(self.pvalues, key=lambda columns: -self.pvalues[columns])
        return sorted(
            self.outcomes, key=lambda s: (self.outcomes[s].least_tolerance, -self.pvalues[s])
        )

    @property
    def closest(self) -> Columns:
        return self.ranked[0]

    @cached_property
    def has_violations(self) -> bool:
        return not any(math.isnan(outcome.least_tolerance) for outcome in self.outcomes.values())

    @property
    def min_tolerance(self) -> float:
        return self.outcomes[self.closest].least_tolerance if self.has_violations else np.nan

    @property
    def is_near(self) -> bool:
        """Whether some set is accepted, or near to invariant."""
        return bool(self.accepted) or self.min_tolerance <= _NEAR

    @cached_property
    def about_passing(self) -> list[Columns]:
        """The tested sets that are not much farther from invariant than the closest."""
        if not (self.is_near and self.has_violations):
            return [s for s in self.accepted if not self.outcomes[s].untested]
        tolerance = _SLACK_FACTOR * self.min_tolerance + _SLACK
        outcomes = self.outcomes.items()
        return [s for s, o in outcomes if o.least_tolerance <= tolerance and not o.untested]

    @cached_property
    def invalid_environments(self) -> tuple[Any, ...]:
        needs = [self.outcomes[columns].needs_out for columns in self.accepted]
        return tuple(level for level in needs[0] if all(level in n for n in needs)) if needs else ()

    def left_out_by(self, columns: Columns) -> tuple[Any, ...]:
        """Return the environments that a set's models leave out."""
        is_assumed = columns not in self.outcomes or (
            self.accepted and self.pvalues[columns] <= self.alpha
        )
        return self.invalid_environments if is_assumed else self.outcomes[columns].without

    def not_rejected(self) -> list[Columns]:
        """The accepted sets, and those that pruning skipped."""
        return [columns for columns in self.space if self.pvalues.get(columns, 1) > self.alpha]

    def candidate_pvalues(self) -> Array:
        """For each candidate, the largest p-value of a set without it, times the stages."""
        if not self.accepted:
            return np.ones(len(self.labels))
        ranked = sorted(self.pvalues, key=lambda columns: -self.pvalues[columns])
        largest = self._first_without(ranked, self.pvalues.__getitem__, 0.0)
        return np.minimum(self.n_stages * largest, 1.0)

    def robustness(self) -> Array:
        """For each candidate, the least tolerance at which a set without it passes."""
        if not self.has_violations:
            return np.full(len(self.labels), np.nan)
        return self._first_without(self.ranked, lambda s: self.outcomes[s].least_tolerance, np.inf)

    def _first_without(
        self, ranked: list[Columns], value: Callable[[Columns], float], default: float
    ) -> Array:
        values = np.full(len(self.labels), value(ranked[0]))
        for candidate in ranked[0]:
            values[candidate] = next((value(s) for s in ranked if candidate not in s), default)
        return values

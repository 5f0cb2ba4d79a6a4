"""What follows from the outcomes of the sets."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skicp import sets
from skicp._data.sample import Array, Columns, Label
from skicp._search.outcome import Outcome, Outcomes
from skicp._search.space import Choice, SearchSpace, by_size, without

# Past this least tolerance, the closest sets of real data were no better than chance.
_NEAR = 0.125
# The set of parents is seldom the very closest: a larger set can absorb some of its violation.
_SLACK_FACTOR, _SLACK = 1.5, 0.02


@dataclass(frozen=True)
class SearchResult:
    """The outcome of every tested set, sorted by size and then by column order.

    Each was judged at `alpha`, the share of the level that one of `n_stages` tests gets.
    `choices` are the ways in which environments were left out.

    A set that could not be tested may be the set of parents, so it blocks claims as an accepted
    one does. But it is no evidence: nothing is claimed or estimated on its account.
    """

    space: SearchSpace
    labels: tuple[Label, ...]
    outcomes: Outcomes
    alpha: float
    tolerance: float
    n_stages: int
    choices: tuple[Choice, ...]
    is_tolerance_estimated: bool = False
    # After screening: the defining sets that were checked by a fresh one, and the closest sets
    # that it rejected. Those hold dropped columns, and count only for the candidates' figures.
    checked: frozenset[Columns] | None = None
    rivals: Outcomes = field(default_factory=dict)

    def updated(self, outcomes: Outcomes) -> "SearchResult":
        merged = self.outcomes | outcomes
        return replace(self, outcomes={columns: merged[columns] for columns in by_size(merged)})

    def with_rivals(self, outcomes: Outcomes) -> "SearchResult":
        """Add what a fresh screening found: the sets that are not rejected, or else the closest."""
        if passing := {s: o for s, o in outcomes.items() if o.pvalue > self.alpha}:
            return self.updated(passing)
        new = [columns for columns in outcomes if columns not in self.outcomes]
        # Robustness reads the first of these, and the candidates' p-values the last.
        orders = (lambda o: o.least_tolerance, lambda o: o.distance, lambda o: -o.pvalue)
        closest = [min(new, key=lambda s: order(outcomes[s])) for order in orders if new]
        return replace(self, rivals=self.rivals | {s: outcomes[s] for s in closest})

    def named(self, columns: Columns) -> tuple[Label, ...]:
        return tuple(self.labels[column] for column in columns)

    @cached_property
    def columns(self) -> Columns:
        """The candidates that were searched, or that are in a set that was found later."""
        return sets.union([self.space.columns, *self.beyond_the_space])

    @property
    def free(self) -> Columns:
        return tuple(column for column in self.columns if column not in self.space.fixed)

    @cached_property
    def dropped(self) -> Columns:
        return tuple(sorted(set(range(len(self.labels))) - set(self.columns)))

    @cached_property
    def pvalues(self) -> dict[Columns, float]:
        return {columns: outcome.pvalue for columns, outcome in self.outcomes.items()}

    @cached_property
    def accepted(self) -> list[Columns]:
        """The sets that were tested and passed."""
        return [s for s, o in self.outcomes.items() if o.is_accepted_at(self.alpha)]

    @cached_property
    def rejected(self) -> list[Columns]:
        """The rejected sets, from the closest to invariant on."""
        rejected = (s for s, outcome in self.outcomes.items() if outcome.pvalue <= self.alpha)
        return sorted(rejected, key=lambda columns: self.outcomes[columns].distance)

    @cached_property
    def least_kept(self) -> float:
        """The smallest share of a statistic that any second look has left."""
        return min(outcome.kept for outcome in self.outcomes.values())

    @cached_property
    def overturned(self) -> list[Columns]:
        """The accepted sets that only a second look has passed."""
        return [columns for columns in self.accepted if self.outcomes[columns].is_overturned]

    @cached_property
    def untested(self) -> list[Columns]:
        return [columns for columns, outcome in self.outcomes.items() if outcome.untested]

    @property
    def n_tested(self) -> int:
        return len(self.outcomes) - len(self.untested)

    @cached_property
    def rejected_early(self) -> Outcomes:
        return {columns: outcome for columns, outcome in self.outcomes.items() if outcome.n_rows}

    @property
    def on_all_rows(self) -> "SearchResult":
        """This result without the sets that a subsample rejected, unless none would be left."""
        return self._without_subsamples or self

    @cached_property
    def _without_subsamples(self) -> "SearchResult | None":
        if not 0 < len(self.rejected_early) < len(self.outcomes):
            return None
        outcomes, rivals = (
            {s: o for s, o in own.items() if not o.n_rows} for own in (self.outcomes, self.rivals)
        )
        return replace(self, outcomes=outcomes, rivals=rivals)

    @property
    def all_rejected(self) -> bool:
        return not self.accepted and not self.untested

    @cached_property
    def minimal(self) -> list[Columns]:
        """The smallest sets that are not rejected; none, unless a test has accepted one."""
        if not self.accepted:
            return []
        return sets.minimal_sets(map(self._core, self.accepted + self.untested))

    def _core(self, columns: Columns) -> Columns:
        """Keep, of the held columns, those that a set is shown to need."""
        if not self.space.held or not set(columns) <= set(self.space.columns):
            return columns
        whole = self.tested_as(columns)
        spare = {k for k in self.space.held if self.pvalues.get(without(whole, k), 1) > self.alpha}
        return tuple(column for column in whole if column not in spare)

    def tested_as(self, core: Columns) -> Columns:
        """Return the set that a minimal one stands for, which has all held columns."""
        is_searched = set(core) <= set(self.space.columns)
        return sets.union([core, self.space.held]) if is_searched else core

    def outcome_of(self, core: Columns) -> Outcome:
        return self.outcomes[self.tested_as(core)]

    @cached_property
    def by_knowledge(self) -> Columns:
        """The parents that the environments alone would not have shown."""
        if not self.space.known or self.space.held:
            return self.found if self.space.known else ()
        # A p-value of 1 says that there is no environment, so more rows would change nothing.
        passing = [
            s
            for s, o in self.outcomes.items()
            if o.environment_pvalue == 1 or not (o.n_rows or o.environment_pvalue <= self.alpha)
        ]
        return tuple(k for k in self.found if any(k not in columns for columns in passing))

    @cached_property
    def ancestors(self) -> Columns:
        return sets.union(s for s in self.minimal if not self.outcome_of(s).untested)

    @cached_property
    def defining(self) -> list[Columns]:
        return self.defining_sets(10_000)

    def defining_sets(self, limit: int) -> list[Columns]:
        """After screening, one that has not been checked is withheld."""
        if self.checked is None:
            return sets.defining_sets(self.minimal, limit=limit)
        return by_size(s for s in self.checked if self.holds_a_parent(s))[:limit]

    def min_parents(self, columns: Columns) -> int:
        is_checked = self.checked is None or any(set(s) <= set(columns) for s in self.defining)
        return sets.min_overlap(self.minimal, columns) if is_checked else 0

    def holds_a_parent(self, columns: Columns) -> bool:
        return all(set(columns) & set(smallest) for smallest in self.minimal)

    @cached_property
    def parents(self) -> Columns:
        return sets.intersection(self.minimal)

    @property
    def found(self) -> Columns:
        """The parents, other than those that were assumed."""
        return tuple(k for k in self.parents if k not in self.space.fixed)

    def verdict_on(self, column: int) -> str:
        if column in self.space.fixed:
            return "assumed"
        if column in self.found:
            return "parent"
        return "undecided" if column in self.columns else "screened out"

    @cached_property
    def ranked(self) -> list[Columns]:
        """The sets that were tested on all rows, from the closest to invariant on."""
        tested = [s for s, outcome in self.on_all_rows.outcomes.items() if not outcome.untested]
        if not self.has_violations:
            return sorted(tested, key=lambda columns: -self.pvalues[columns])
        return sorted(tested, key=lambda columns: self.outcomes[columns].distance)

    @property
    def closest(self) -> Columns:
        return (self.ranked or self.untested)[0]

    @cached_property
    def has_violations(self) -> bool:
        return not any(math.isnan(outcome.least_tolerance) for outcome in self.outcomes.values())

    @property
    def min_tolerance(self) -> float:
        return self.outcomes[self.closest].least_tolerance if self.has_violations else np.nan

    @property
    def is_near(self) -> bool:
        """Whether some set is accepted, or near to invariant."""
        return bool(self.accepted) or (bool(self.ranked) and self.min_tolerance <= _NEAR)

    @property
    def near_tolerance(self) -> float:
        """The least tolerance up to which a set is nearly as close as the closest."""
        return _SLACK_FACTOR * self.min_tolerance + _SLACK

    @cached_property
    def about_passing(self) -> list[Columns]:
        """The tested sets that are not much farther from invariant than the closest."""
        if not (self.is_near and self.has_violations):
            return self.accepted
        tolerance, outcomes = self.near_tolerance, self.on_all_rows.outcomes.items()
        return [s for s, o in outcomes if o.least_tolerance <= tolerance and not o.untested]

    @cached_property
    def invalid_environments(self) -> Choice:
        needs = [self.outcomes[columns].needs_out for columns in self.accepted]
        return tuple(level for level in needs[0] if all(level in n for n in needs)) if needs else ()

    def left_out_by(self, columns: Columns) -> Choice:
        """Return the environments that a set's models leave out."""
        is_assumed = columns not in self.outcomes or (
            self.accepted and self.pvalues[columns] <= self.alpha
        )
        return self.invalid_environments if is_assumed else self.outcomes[columns].without

    def choices_of(self, columns: Columns) -> list[Choice]:
        """Return every choice of environments to leave out that may be right, the best first."""
        best, outcome = self.left_out_by(columns), self.outcomes.get(columns)
        possible = self.choices if outcome is None else outcome.passes_without
        is_searched = set(columns) <= set(self.columns)
        return list(dict.fromkeys([best, *(possible if is_searched and self.accepted else ())]))

    def not_rejected(self) -> list[Columns]:
        """The accepted sets, those that could not be tested, and those that pruning skipped."""
        every = [*self.space, *self.beyond_the_space]
        return [columns for columns in every if self.pvalues.get(columns, 1) > self.alpha]

    @cached_property
    def beyond_the_space(self) -> list[Columns]:
        """The sets that hold a column that screening had dropped."""
        searched = set(self.space.columns)
        return [columns for columns in self.outcomes if not searched.issuperset(columns)]

    def candidate_pvalues(self) -> Array:
        """For each candidate, the largest p-value of a set without it, times the stages."""
        if not self.accepted:
            return np.ones(len(self.labels))
        pvalues = {s: -outcome.pvalue for s, outcome in (self.rivals | self.outcomes).items()}
        return np.minimum(self.n_stages * np.abs(self._least_without(pvalues, 0.0)), 1.0)

    def robustness(self) -> Array:
        """For each candidate, the least tolerance at which a set without it passes."""
        if not self.has_violations:
            return np.full(len(self.labels), np.nan)
        needed = {s: o.least_tolerance for s, o in (self.rivals | self.outcomes).items()}
        values = self._least_without(needed, np.inf)
        # A held column is left out only of sets that pass.
        values[[k for k in self.space.held if np.isinf(values[k])]] = np.nan
        # A subsample's lower bound can lie below what the closest set needs.
        return values if self.untested else np.maximum(values, self.min_tolerance)

    def _least_without(self, values: dict[Columns, float], default: float) -> Array:
        """Return, for each candidate, the least value of the sets that lack it."""
        ranked = sorted(values, key=values.__getitem__)
        least = np.full(len(self.labels), values[ranked[0]])
        for candidate in ranked[0]:
            least[candidate] = next((values[s] for s in ranked if candidate not in s), default)
        return least

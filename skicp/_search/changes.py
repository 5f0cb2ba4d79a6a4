"""Whether any set is invariant for a target, and what follows for a table."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skicp._data import Columns, Label, Sample, Schema
from skicp._runtime import Progress
from skicp._search.fit import Fit, find_invariant_sets
from skicp._search.plan import Plan

CHANGED, EXPLAINED, NOT_MOVED, UNDECIDED = "changed", "explained", "not moved", "undecided"


def find_any_invariant_set(sample: Sample, schema: Schema, plan: Plan) -> Fit:
    """Search until one set passes. Most variables do not move, and need no screening."""
    for shortcut in (replace(plan, screening=0), replace(plan, prune=True, stops_at_first=True)):
        fit = find_invariant_sets(sample, schema, shortcut, Progress())
        if fit.result.accepted and not fit.result.min_tolerance > 0:
            return replace(fit, plan=plan, is_partial=True)
    return replace(fit, plan=plan)


@dataclass(frozen=True, eq=False)
class ChangeFit:
    """`fits` have no data. `skipped` says why a target has none; `notes` what was chosen."""

    targets: tuple[Label, ...]
    fits: dict[Label, Fit]
    skipped: dict[Label, str]
    alpha: float
    notes: tuple[str, ...]

    def verdict_on(self, target: Label) -> str:
        if target in self.skipped:
            return UNDECIDED
        result = self.fits[target].result
        if result.all_rejected:
            return CHANGED
        if not result.accepted:
            return UNDECIDED
        return NOT_MOVED if result.space.smallest in result.accepted else EXPLAINED

    def with_verdict(self, verdict: str) -> list[Label]:
        return [target for target in self.targets if self.verdict_on(target) == verdict]

    def pvalue(self, target: Label) -> float:
        """The null is that some set is invariant, so this is the largest p-value, adjusted."""
        if target in self.skipped:
            return 1.0
        result = self.fits[target].result
        return min(len(self.targets) * result.n_stages * max(result.pvalues.values()), 1.0)

    def score(self, target: Label) -> float:
        return (
            np.nan
            if self.verdict_on(target) == UNDECIDED
            else self.fits[target].result.min_tolerance
        )

    def movement(self, target: Label) -> float:
        """Return the least tolerance at which a target passes on its own."""
        result = self.fits[target].result
        return result.outcomes[result.space.smallest].least_tolerance

    @cached_property
    def changed(self) -> list[Label]:
        """The largest change first; for a test that measures none, the smallest p-value."""
        flagged = self.with_verdict(CHANGED)
        return sorted(flagged, key=lambda t: (-np.nan_to_num(self.score(t)), self.pvalue(t)))

    def explanation(self, target: Label) -> Columns:
        """Return, of the smallest accepted sets, the one that passes most clearly."""
        result = self.fits[target].result
        return min(result.accepted, key=lambda columns: (len(columns), -result.pvalues[columns]))

    def followers_of(self, target: Label) -> set[Label]:
        """Return the variables that moved, and whose move no other change accounts for."""
        moved = {label: self.sources_of(label) for label in self.with_verdict(EXPLAINED)}
        return {label for label, sources in moved.items() if target in sources or not sources}

    def sources_of(self, variable: Label) -> set[Label]:
        """Return the changed variables that a variable's explanation leads back to."""
        seen, waiting = set[Label](), {variable}
        while waiting := waiting - seen:
            seen.add(label := waiting.pop())
            if label in self.fits and self.verdict_on(label) == EXPLAINED:
                waiting.update(self.fits[label].result.named(self.explanation(label)))
        return seen & set(self.changed)

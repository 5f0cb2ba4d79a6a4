"""What follows for a table from each variable's search."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skicp._changes.search import VariableResult
from skicp._changes.tracing import Explanation, Tracing, leads_back_to
from skicp._data.sample import Label

CHANGED, IN_GROUP, EXPLAINED = "changed", "in a changed group", "explained"
NOT_MOVED, UNDECIDED = "not moved", "undecided"


@dataclass(frozen=True, eq=False)
class ChangeFit:
    """`skipped` says why a target is not in `fits`, and `notes` what was chosen.

    `of_gaps` has the searches for whether a target is missing. All searches share `alpha` equally,
    and there are `n_searches`. `ranking` has the most suspect target first.
    """

    targets: tuple[Label, ...]
    fits: dict[Label, VariableResult]
    of_gaps: dict[Label, VariableResult]
    skipped: dict[Label, str]
    alpha: float
    n_searches: int
    ranking: tuple[Label, ...]
    notes: tuple[str, ...]
    tracing: Tracing = field(default_factory=lambda: Tracing([], {}, {}))
    # The explanations that the data bear out.
    explained: dict[Label, Explanation] = field(default_factory=dict)

    def verdict_on(self, target: Label) -> str:
        if self.values_changed(target) or self.gaps_changed(target):
            return CHANGED
        if any(target in group for group in self.tracing.groups):
            return IN_GROUP
        if target in self.explained:
            return EXPLAINED
        return NOT_MOVED if self.has_not_moved(target) else UNDECIDED

    def values_changed(self, target: Label) -> bool:
        """Of two copies that changed, either may be the original, so they are a group."""
        fit = self.fits.get(target)
        return fit is not None and fit.result.all_rejected and not fit.schema.copies_of_target

    def gaps_changed(self, target: Label) -> bool:
        return target in self.of_gaps and self.of_gaps[target].result.all_rejected

    def has_not_moved(self, target: Label) -> bool:
        """Tell whether a target's own distribution was compared, and no difference was seen."""
        if (fit := self.fits.get(target)) is None or fit.result.all_rejected:
            return False
        return fit.alone.is_accepted_at(fit.result.alpha)

    @property
    def to_trace(self) -> list[Label]:
        """The targets that moved and are not flagged, the most suspect first."""
        return [
            target
            for target in self.ranking
            if target in self.fits
            and (self.fits[target].result.accepted or self.fits[target].result.all_rejected)
            and not (self.has_not_moved(target) or self.values_changed(target))
        ]

    @property
    def unexplained(self) -> list[Label]:
        """The undecided targets that moved, the most suspect first."""
        return [target for target in self.to_trace if self.verdict_on(target) == UNDECIDED]

    def with_verdict(self, verdict: str) -> list[Label]:
        return [target for target in self.targets if self.verdict_on(target) == verdict]

    def pvalue(self, target: Label) -> float:
        """The null is that some set is invariant, so this is the largest p-value, adjusted."""
        each = [fit.result.n_stages * max(fit.result.pvalues.values()) for fit in self._own(target)]
        return min(self.n_searches * min(each, default=1.0), 1.0)

    def score(self, target: Label) -> float:
        if self.verdict_on(target) == UNDECIDED and target not in self.tracing.explanations:
            return np.nan
        return max((fit.result.min_tolerance for fit in self._own(target)), default=0.0)

    def _own(self, target: Label) -> list[VariableResult]:
        fits = [fits[target] for fits in (self.fits, self.of_gaps) if target in fits]
        return [fit for fit in fits if not fit.schema.copies_of_target]

    def movement(self, target: Label) -> float:
        """Return the least tolerance at which a target passes on its own."""
        fits = [fits[target] for fits in (self.fits, self.of_gaps) if target in fits]
        return max((fit.alone.least_tolerance for fit in fits), default=0.0)

    @cached_property
    def changed(self) -> list[Label]:
        """The largest change first; for a test that measures none, the smallest p-value."""
        flagged = self.with_verdict(CHANGED)
        return sorted(flagged, key=lambda t: (-np.nan_to_num(self.score(t)), self.pvalue(t)))

    @property
    def groups(self) -> list[tuple[Label, ...]]:
        """The groups of two or more that hold a change, each in the order of the columns."""
        return [tuple(t for t in self.targets if t in group) for group in self.tracing.groups]

    def followers_of(self, target: Label) -> set[Label]:
        """Return the variables that moved, and whose move no other change accounts for."""
        moved = {label: self.sources_of(label) for label in self.tracing.explanations}
        return {label for label, sources in moved.items() if target in sources or not sources}

    def sources_of(self, variable: Label) -> set[Label]:
        """Return the changed variables, or groups' members, that an explanation leads back to."""
        seen = leads_back_to(variable, self.tracing.explanations)
        return seen & {*self.changed, *self.with_verdict(IN_GROUP)}

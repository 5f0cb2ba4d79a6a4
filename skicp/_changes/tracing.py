"""Trace each variable that moved back to the changes, and find the groups that hold one.

Two variables can explain each other. But the causally first member of any group has its parents
outside it. So if no member has an invariant set outside the group, some member changed. Such a
claim is wrong only if an unchanged variable's parents were rejected, as a single flag is.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from skicp._base.threads import one_blas_thread
from skicp._base.warning import collected_warnings
from skicp._changes.search import Suggestions, VariableResult
from skicp._data.sample import Columns, Label
from skicp._search.fit import Fit
from skicp._search.outcome import Outcome
from skicp._search.result import SearchResult

# While a group is narrowed down, only the guide's clear suggestions are tested.
_N_QUICK, _PROMISING = 2, 60.0

# Searches for a variable's invariant set without some others.
SearchWithout = Callable[[Label, set[Label]], SearchResult]


class Explanation(NamedTuple):
    """Some variables, given which another one is invariant."""

    labels: tuple[Label, ...]
    pvalue: float
    # Only a second look has passed them, so the data cannot decide.
    is_overturned: bool = False


class Tracing(NamedTuple):
    """`masked` maps a variable to the columns that explain it only by telling the periods apart."""

    groups: list[tuple[Label, ...]]
    explanations: dict[Label, Explanation]
    masked: dict[Label, tuple[Label, ...]]


def trace(
    fits: Mapping[Label, VariableResult],
    with_data: Callable[[Label], Fit],
    search_without: SearchWithout,
    moved: Sequence[Label],
    separating: set[Label],
) -> Tracing:
    """Sort out the variables that `moved` and have an invariant set, the most suspect first."""
    tracer, groups = _Tracer(fits, with_data, search_without), []
    with one_blas_thread(), collected_warnings():
        left = list(moved)
        while left := tracer.peel(left)[0]:
            group = tracer.smallest_group(left)
            if not any(tracer.searches_outside(member, group) for member in group):
                # Alone, a variable is flagged by its own search, unless that was limited.
                groups += [tuple(group)] if group[1:] else []
                left = [label for label in left if label not in group]
        left = [label for label in moved if not any(label in group for group in groups)]
        explanations, masked = tracer.explain(left, separating)
    for members in groups:
        if used := tracer.used_by(members, separating - {m for g in groups for m in g}):
            masked |= dict.fromkeys(members, used)
    return Tracing(groups, explanations, masked)


def leads_back_to(variable: Label, explanations: Mapping[Label, Explanation]) -> set[Label]:
    """Return a variable, what explains it, what explains that, and so on."""
    seen, waiting = set[Label](), {variable}
    while waiting := waiting - seen:
        seen.add(label := waiting.pop())
        if label in explanations:
            waiting.update(explanations[label].labels)
    return seen


class _Tracer:
    """Keeps the invariant sets that are known for each variable, and looks for more."""

    def __init__(
        self,
        fits: Mapping[Label, VariableResult],
        with_data: Callable[[Label], Fit],
        search_without: SearchWithout,
    ) -> None:
        self.fits, self.search_without = fits, search_without
        self.suggestions = cache(lambda label: Suggestions(with_data(label)))
        self.known = {label: accepted_as_explanations(fit.result) for label, fit in fits.items()}
        for label, fit in fits.items():
            self.known[label] += [Explanation((c,), 1.0) for c in fit.schema.copies_of_target]
        # For each variable, the sets of barred variables without which a search found nothing.
        self.guided_in_vain: dict[Label, list[set[Label]]] = {label: [] for label in fits}
        self.searched_in_vain: dict[Label, list[set[Label]]] = {label: [] for label in fits}

    def peel(
        self, labels: Iterable[Label], barred: Iterable[Label] = ()
    ) -> tuple[list[Label], dict[Label, Explanation]]:
        """Take off, again and again, the variables that are explained from outside the rest."""
        left, explained = list(labels), dict[Label, Explanation]()
        while True:
            inside = {*left, *barred}
            found = {v: e for v in left if (e := self._known_outside(v, inside))}
            if not found and not any(self._guided_outside(label, inside) for label in left):
                return left, explained
            explained |= found
            left = [label for label in left if label not in found]

    def smallest_group(self, left: list[Label]) -> list[Label]:
        """Narrow a group down while a part of it still has no explanation from outside."""
        for label in reversed(left):
            if label in left and (smaller := self.peel(v for v in left if v != label)[0]):
                left = smaller
        return left

    def searches_outside(self, label: Label, group: Iterable[Label]) -> bool:
        """Run a variable's whole search without a group, and tell whether a set is left."""
        inside = self._barred(label, group)
        if any(earlier <= inside for earlier in self.searched_in_vain[label]):
            return False
        result = self.fits[label].result
        if not result.all_rejected:
            result = self.search_without(label, inside)
        # A set that could not be tested may be the parents, so it blocks the claim too.
        found = [
            _explanation(result, s, result.outcomes[s]) for s in result.accepted or result.untested
        ]
        self.known[label] += found
        if not found:
            self.searched_in_vain[label].append(inside)
        return bool(found)

    def explain(
        self, labels: list[Label], separating: set[Label]
    ) -> tuple[dict[Label, Explanation], dict[Label, tuple[Label, ...]]]:
        """Explain each variable by earlier ones, and not by a column that tells periods apart."""
        left, explained = self.peel(labels, separating)
        masked = {}
        while left:
            # The one that moved most may account for the others.
            label = max(left, key=lambda v: np.nan_to_num(self.fits[v].alone.violation))
            masked[label] = self.used_by(left, separating)
            left, more = self.peel((other for other in left if other != label), separating)
            explained |= more
        return explained, masked

    def used_by(self, labels: Iterable[Label], among: set[Label]) -> tuple[Label, ...]:
        """Return those of some columns that are in an invariant set of some variables."""
        used = (other for label in labels for known in self.known[label] for other in known.labels)
        return tuple(other for other in dict.fromkeys(used) if other in among)

    def _barred(self, label: Label, inside: Iterable[Label]) -> set[Label]:
        """Columns in `always_include` are parents, and so never barred."""
        result = self.fits[label].result
        return set(inside) - {label, *result.named(result.space.fixed)}

    def _known_outside(self, label: Label, inside: set[Label]) -> Explanation | None:
        barred = self._barred(label, inside)
        outside = (known for known in self.known[label] if barred.isdisjoint(known.labels))
        return min(outside, key=lambda e: (e.is_overturned, len(e.labels), -e.pvalue), default=None)

    def _guided_outside(self, label: Label, inside: set[Label]) -> bool:
        barred = self._barred(label, inside)
        if any(earlier <= barred for earlier in self.guided_in_vain[label]):
            return False
        outcomes = self.suggestions(label).outcomes(barred, _N_QUICK, _PROMISING)
        found = accepted_as_explanations(self.fits[label].result, outcomes)
        self.known[label] += found
        if not found:
            self.guided_in_vain[label].append(barred)
        return bool(found)


def accepted_as_explanations(
    result: SearchResult, outcomes: Mapping[Columns, Outcome] | None = None
) -> list[Explanation]:
    """Return those of a result's own sets that pass, or those of other `outcomes`."""
    outcomes = result.outcomes if outcomes is None else outcomes
    return [
        _explanation(result, s, o) for s, o in outcomes.items() if o.is_accepted_at(result.alpha)
    ]


def _explanation(result: SearchResult, columns: Columns, outcome: Outcome) -> Explanation:
    return Explanation(result.named(columns), outcome.pvalue, outcome.is_overturned)

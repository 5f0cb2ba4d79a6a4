"""From a sample and a test to a fit: which sets are tested, where, and what follows."""

from skicp._search.changes import (
    CHANGED,
    EXPLAINED,
    NOT_MOVED,
    UNDECIDED,
    ChangeFit,
    find_any_invariant_set,
)
from skicp._search.fit import Fit, find_invariant_sets, fit_of, outcomes_of, prepared_again
from skicp._search.graph import Edge, GraphFit
from skicp._search.plan import Plan
from skicp._search.result import SearchResult

__all__ = [
    "CHANGED",
    "EXPLAINED",
    "NOT_MOVED",
    "UNDECIDED",
    "ChangeFit",
    "Edge",
    "Fit",
    "GraphFit",
    "Plan",
    "SearchResult",
    "find_any_invariant_set",
    "find_invariant_sets",
    "fit_of",
    "outcomes_of",
    "prepared_again",
]

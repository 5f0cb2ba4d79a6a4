"""From a sample and a test to a fit: which sets are tested, where, and what follows."""

from skicp._search.changes import (
    CHANGED,
    EXPLAINED,
    IN_GROUP,
    NOT_MOVED,
    UNDECIDED,
    ChangeFit,
    divergences,
    find_any_invariant_set,
    trace,
)
from skicp._search.fit import Fit, find_invariant_sets, fit_of, outcomes_of, prepared_again
from skicp._search.graph import Edge, GraphFit
from skicp._search.plan import Plan, as_searched
from skicp._search.result import SearchResult

__all__ = [
    "CHANGED",
    "EXPLAINED",
    "IN_GROUP",
    "NOT_MOVED",
    "UNDECIDED",
    "ChangeFit",
    "Edge",
    "Fit",
    "GraphFit",
    "Plan",
    "SearchResult",
    "as_searched",
    "divergences",
    "find_any_invariant_set",
    "find_invariant_sets",
    "fit_of",
    "outcomes_of",
    "prepared_again",
    "trace",
]

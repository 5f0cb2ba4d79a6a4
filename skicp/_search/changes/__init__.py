"""Which variables of a table changed: each one's search, the groups, and a ranking."""

from skicp._search.changes.any_set import find_any_invariant_set
from skicp._search.changes.ranking import divergences
from skicp._search.changes.tracing import trace
from skicp._search.changes.verdicts import (
    CHANGED,
    EXPLAINED,
    IN_GROUP,
    NOT_MOVED,
    UNDECIDED,
    ChangeFit,
)

__all__ = [
    "CHANGED",
    "EXPLAINED",
    "IN_GROUP",
    "NOT_MOVED",
    "UNDECIDED",
    "ChangeFit",
    "divergences",
    "find_any_invariant_set",
    "trace",
]

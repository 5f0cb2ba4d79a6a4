"""Tests by name, and the adapter for tests from elsewhere."""

from skicp.independence._registry.foreign import preparable
from skicp.independence._registry.names import (
    drops_missing,
    inherit,
    instantiate,
    tolerance_of,
    with_tolerance,
)
from skicp.independence._registry.paper import paper_variants

__all__ = [
    "drops_missing",
    "inherit",
    "instantiate",
    "paper_variants",
    "preparable",
    "tolerance_of",
    "with_tolerance",
]

"""What every test is made of."""

from skicp.independence._base.complete_rows import PartPreparer, testable_part
from skicp.independence._base.prepared import (
    NO_EVIDENCE,
    Finding,
    PreparedTest,
    Untestable,
    Verdict,
    bonferroni,
)
from skicp.independence._base.test import (
    COMMON_CONSTRAINTS,
    REGRESSORS,
    TOLERANCES,
    IndependenceTest,
    Note,
    groups_per_environment,
    has_single_groups,
    refuse_single_groups,
)

__all__ = [
    "COMMON_CONSTRAINTS",
    "NO_EVIDENCE",
    "REGRESSORS",
    "TOLERANCES",
    "Finding",
    "IndependenceTest",
    "Note",
    "PartPreparer",
    "PreparedTest",
    "Untestable",
    "Verdict",
    "bonferroni",
    "groups_per_environment",
    "has_single_groups",
    "refuse_single_groups",
    "testable_part",
]

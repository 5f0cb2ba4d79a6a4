"""What every test is made of."""

from skicp.independence._base.complete_rows import PartPreparer, testable_part
from skicp.independence._base.evidence import (
    Evidence,
    cauchy_combination,
    family_pvalues,
    least_tolerances,
    set_pvalue,
    violation,
)
from skicp.independence._base.known import level_shares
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
    "Evidence",
    "Finding",
    "IndependenceTest",
    "Note",
    "PartPreparer",
    "PreparedTest",
    "Untestable",
    "Verdict",
    "bonferroni",
    "cauchy_combination",
    "family_pvalues",
    "groups_per_environment",
    "has_single_groups",
    "least_tolerances",
    "level_shares",
    "refuse_single_groups",
    "set_pvalue",
    "testable_part",
    "violation",
]

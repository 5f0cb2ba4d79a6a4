"""What every test is made of."""

from skicp.independence._base.prepared import (
    NO_EVIDENCE,
    Finding,
    PreparedTest,
    Verdict,
    bonferroni,
)
from skicp.independence._base.test import (
    COMMON_CONSTRAINTS,
    ENVIRONMENT_TYPES,
    REGRESSORS,
    IndependenceTest,
)

__all__ = [
    "COMMON_CONSTRAINTS",
    "ENVIRONMENT_TYPES",
    "NO_EVIDENCE",
    "REGRESSORS",
    "Finding",
    "IndependenceTest",
    "PreparedTest",
    "Verdict",
    "bonferroni",
]

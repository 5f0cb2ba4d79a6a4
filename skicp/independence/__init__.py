"""Tests that the target is independent of the environment, given a set of candidates."""

from skicp.independence._base import (
    COMMON_CONSTRAINTS,
    REGRESSORS,
    TOLERANCES,
    Evidence,
    Finding,
    IndependenceTest,
    PreparedTest,
    Untestable,
    Verdict,
    least_tolerances,
    set_pvalue,
    testable_part,
    violation,
)
from skicp.independence._combined import CombinedTest
from skicp.independence._covariance import SHARED_SHOCKS, TOO_PERSISTENT
from skicp.independence._environment_prediction import EnvironmentPredictionTest
from skicp.independence._instrumental import (
    InstrumentalTest,
    instruments,
    n_instruments,
    uses_up_instruments,
)
from skicp.independence._kernel import KernelTest
from skicp.independence._linear import LinearTest
from skicp.independence._quantile_prediction import QuantilePredictionTest
from skicp.independence._registry import (
    drops_missing,
    inherit,
    instantiate,
    paper_variants,
    preparable,
    tolerance_of,
    with_tolerance,
)
from skicp.independence._residual_covariance import (
    ResidualCovarianceTest,
    aspects_of,
    lets_noise_differ,
    strongest_score,
)
from skicp.independence._residual_distribution import ResidualDistributionTest
from skicp.independence._residual_prediction import ResidualPredictionTest
from skicp.independence._statistics import Moments
from skicp.independence._target_prediction import TargetPredictionTest

__all__ = [
    "CombinedTest",
    "EnvironmentPredictionTest",
    "Finding",
    "IndependenceTest",
    "InstrumentalTest",
    "KernelTest",
    "LinearTest",
    "QuantilePredictionTest",
    "ResidualCovarianceTest",
    "ResidualDistributionTest",
    "ResidualPredictionTest",
    "TargetPredictionTest",
    "paper_variants",
]

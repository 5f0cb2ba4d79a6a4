"""Tests that the target is independent of the environment, given a set of candidates."""

from skicp.independence._base import IndependenceTest
from skicp.independence._combined import CombinedTest
from skicp.independence._environment_prediction import EnvironmentPredictionTest
from skicp.independence._instrumental import InstrumentalTest
from skicp.independence._kernel import KernelTest
from skicp.independence._linear import LinearTest
from skicp.independence._prepared import Finding
from skicp.independence._quantile_prediction import QuantilePredictionTest
from skicp.independence._registry import paper_variants
from skicp.independence._residual_covariance import ResidualCovarianceTest
from skicp.independence._residual_distribution import ResidualDistributionTest
from skicp.independence._residual_prediction import ResidualPredictionTest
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

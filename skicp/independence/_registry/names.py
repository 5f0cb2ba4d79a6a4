"""Turn a name or an instance into a test with its settings."""

from typing import Any

from sklearn.base import clone

from skicp.independence._base import IndependenceTest
from skicp.independence._environment_prediction import EnvironmentPredictionTest
from skicp.independence._instrumental import InstrumentalTest
from skicp.independence._kernel import KernelTest
from skicp.independence._linear import LinearTest
from skicp.independence._quantile_prediction import QuantilePredictionTest
from skicp.independence._residual_covariance import ResidualCovarianceTest
from skicp.independence._residual_distribution import ResidualDistributionTest
from skicp.independence._residual_prediction import ResidualPredictionTest
from skicp.independence._target_prediction import TargetPredictionTest

TESTS: dict[str, type[IndependenceTest]] = {
    "residual_covariance": ResidualCovarianceTest,
    "kernel": KernelTest,
    "residual_prediction": ResidualPredictionTest,
    "environment_prediction": EnvironmentPredictionTest,
    "target_prediction": TargetPredictionTest,
    "residual_distribution": ResidualDistributionTest,
    "quantile_prediction": QuantilePredictionTest,
    "linear": LinearTest,
    "instrumental": InstrumentalTest,
}


def instantiate(test: Any) -> Any:
    """Return the test that None or a name stands for, or an unfitted copy of an instance."""
    if test is None:
        return ResidualCovarianceTest()
    if isinstance(test, str):
        if test not in TESTS:
            raise ValueError(f"Unknown test {test!r}. Use one of {list(TESTS)}, or an instance.")
        return TESTS[test]()
    if isinstance(test, type) or not hasattr(test, "fit"):
        raise ValueError(
            "A test must be a name or an instance with fit(X, y, environment=...) and pvalue_, "
            f"such as KernelTest(); got {test!r}."
        )
    return clone(test, safe=False)


def inherit(test: Any, **defaults: Any) -> Any:
    """Return a copy of a test in which the parameters left at None take the given values."""
    test = instantiate(test)
    if hasattr(test, "get_params"):
        own = test.get_params(deep=False)
        unset = {name: value for name, value in defaults.items() if own.get(name, 0) is None}
        if unset:
            test.set_params(**unset)
    return test


def drops_missing(test: Any) -> bool:
    return isinstance(test, IndependenceTest) and test._drops_missing()


def tolerance_of(test: Any) -> float:
    return float(test.tolerance) if _has_tolerance(test) else 0.0


def with_tolerance(test: Any, tolerance: float) -> Any:
    """Hand a tolerance to a copy of a test, or say why it cannot take it."""
    if not tolerance:
        return test
    if not _has_tolerance(test):
        raise ValueError(
            f"{type(test).__name__} measures no violation, so it cannot honour a tolerance. Use "
            "ResidualCovarianceTest, without linear_first, or tolerance=0."
        )
    if test.tolerance not in (0, tolerance):
        raise ValueError(
            f"tolerance is {tolerance}, and that of the test is {test.tolerance}. Set only one."
        )
    return test.set_params(tolerance=tolerance)


def _has_tolerance(test: Any) -> bool:
    # In a test from elsewhere the word may mean anything, such as when to stop iterating.
    return isinstance(test, IndependenceTest) and "tolerance" in test.get_params(deep=False)

"""From a name, an instance or a test from elsewhere to a test that a search can run."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import Tags
from sklearn.utils.validation import has_fit_parameter

from skicp._base.estimators import accepts_nan, fresh
from skicp._compat import Constraints
from skicp._data.building import as_given, stack_columns
from skicp._data.sample import Array, Column, Columns, Sample
from skicp._data.targets import target_array
from skicp.independence._base import REFITTING_COST, IndependenceTest, Note, Offers
from skicp.independence._environment_prediction import EnvironmentPredictionTest
from skicp.independence._instrumental import InstrumentalTest
from skicp.independence._kernel import KernelTest
from skicp.independence._linear import LinearTest
from skicp.independence._prepared import PreparedTest, Verdict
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


def offers(test: Any) -> Offers:
    return preparable(test)._offers()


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


def paper_variants() -> dict[str, IndependenceTest]:
    """Return the 15 variants of the paper's simulation study, under the paper's names.

    Each has skicp's defaults, which depart from the paper's where those lose the level.

    Returns
    -------
    dict
        From ``"A"``, ``"B(i)"``, ..., ``"F"`` to a new test.

    Examples
    --------
    >>> paper_variants()["E(iii)"]
    ResidualDistributionTest(method='ks', regressor='forest')
    """
    return {
        "A": KernelTest(),
        "B(i)": ResidualPredictionTest("fourier"),
        "B(ii)": ResidualPredictionTest("nystroem_rbf"),
        "B(iii)": ResidualPredictionTest("nystroem_poly"),
        "B(iv)": ResidualPredictionTest("polynomial"),
        "C": EnvironmentPredictionTest(),
        "D(i)": TargetPredictionTest(),
        "D(ii)": TargetPredictionTest(method="wilcoxon"),
        "D(iii)": TargetPredictionTest("forest"),
        "D(iv)": TargetPredictionTest("forest", method="wilcoxon"),
        "E(i)": ResidualDistributionTest(method="ks"),
        "E(ii)": ResidualDistributionTest(),
        "E(iii)": ResidualDistributionTest("forest", method="ks"),
        "E(iv)": ResidualDistributionTest("forest"),
        "F": QuantilePredictionTest(),
    }


def preparable(test: Any) -> IndependenceTest:
    # A subclass that replaces `fit` means that code to run, not the prepared path.
    is_ours = isinstance(test, IndependenceTest) and type(test).fit is IndependenceTest.fit
    return test if is_ours else ForeignTest(test)


class ForeignTest(IndependenceTest):
    """Any object with `fit(X, y, environment=...)` and `pvalue_`, cloned for each set."""

    _parameter_constraints: Constraints = {}

    def __init__(self, test: Any) -> None:
        self.test = test

    def _check_support(self, sample: Sample) -> list[Note]:
        return []

    def _best_case(self, sample: Sample, seed: int) -> float:
        return 0.0

    def _offers(self) -> Offers:
        own = self.test._offers() if isinstance(self.test, IndependenceTest) else Offers()
        # It is run through its `fit`, whose signature says what it takes.
        return own._replace(
            continuous_environments=True,
            any_target=True,
            known_columns=False,
            relative_cost=REFITTING_COST,
            groups=bool(has_fit_parameter(self.test, "groups")),
            series=bool(has_fit_parameter(self.test, "time")),
        )

    def _prepare(self, sample: Sample, seed: int) -> PreparedTest:
        return _Refitted(self.test, sample, seed)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = accepts_nan(self.test)
        return tags


class _Refitted(PreparedTest):
    def __init__(self, test: Any, sample: Sample, seed: int) -> None:
        self.test, self.sample, self.seed = test, sample, seed
        self.y = target_array(sample)
        environment = _as_array(list(sample.environments), sample.n_rows)
        self.metadata = {
            "environment": environment[:, 0] if environment.shape[1] == 1 else environment
        }
        if sample.groups is not None and has_fit_parameter(test, "groups"):
            self.metadata["groups"] = sample.groups
        if sample.time is not None and has_fit_parameter(test, "time"):
            self.metadata["time"] = sample.time.values

    def evaluate(self, columns: Columns) -> Verdict:
        sample, library = self.sample, self.sample.frame_library
        if library == "pandas" or (library and columns):
            X = as_given(sample.select(columns), library, sample.n_rows)
        else:
            X = _as_array(sample.select(columns), sample.n_rows)
        test = fresh(self.test, self.seed)
        test.fit(X, self.y.copy(), **{name: v.copy() for name, v in self.metadata.items()})
        return Verdict(float(test.pvalue_), float(getattr(test, "statistic_", np.nan)))


def _as_array(columns: list[Column], n_rows: int) -> Array:
    decoded = [column.values if column.levels is None else column.decoded() for column in columns]
    return stack_columns(decoded, n_rows)

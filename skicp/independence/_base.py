"""The base class of all tests: prepare once on a sample, then evaluate any set."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from sklearn.utils import Tags
from sklearn.utils._param_validation import HasMethods, StrOptions

from skicp._estimator import Estimator, draw_seed, one_blas_thread
from skicp._sample import Columns, Label, Sample
from skicp._validation import read_sample
from skicp.exceptions import DependentRowsWarning, LowPowerWarning
from skicp.regression._foreign import accepts_nan

ENVIRONMENT_TYPES = [StrOptions({"auto", "discrete", "continuous"})]
REGRESSORS = [HasMethods(["fit", "predict"]), StrOptions({"forest"}), None]
COMMON_CONSTRAINTS: dict[str, list[Any]] = {
    "environment_type": ENVIRONMENT_TYPES,
    "random_state": ["random_state"],
}
_USUAL_ALPHA = 0.05


@dataclass(frozen=True)
class Finding:
    """One way in which the target, given a set, may differ between environments.

    Attributes
    ----------
    aspect : {"location", "scale", "slope", "shape"}
        What differs.
    pvalue : float
        The p-value of this aspect alone, with no correction for the others.
    environment : object
        The environment that stands out most; None if the environment is continuous.
    column : label or None
        For a slope, the candidate whose slope differs.
    environment_column, target : label
        Which environment column and which target, when there are several.
    """

    aspect: str
    pvalue: float
    environment: Any
    column: Label | None
    environment_column: Label
    target: Label


@dataclass(frozen=True)
class Verdict:
    """The outcome of a test on one set."""

    pvalue: float
    statistic: float


NO_EVIDENCE = Verdict(1.0, 0.0)


def bonferroni(verdicts: Iterable[Verdict]) -> Verdict:
    """Return the most significant verdict, corrected for having picked it."""
    verdicts = list(verdicts)
    # NaN sorts first, so that a failure is never hidden behind another verdict.
    best = min(verdicts, key=lambda verdict: (verdict.pvalue == verdict.pvalue, verdict.pvalue))
    return Verdict(min(best.pvalue * len(verdicts), 1.0), best.statistic)


class PreparedTest(ABC):
    """A test with all the work done that does not depend on the set."""

    smallest_pvalue = 0.0
    notes: tuple[str, ...] = ()

    @abstractmethod
    def evaluate(self, columns: Columns) -> Verdict:
        """Test one set. The result may depend on nothing but that set's columns."""

    def explain(self, columns: Columns) -> list[Finding]:
        """Say what differs between environments, the strongest evidence first."""
        return []

    def pvalue(self, columns: Columns) -> float:
        return self.evaluate(columns).pvalue

    def at_positions(self, positions: Columns) -> "PreparedTest":
        """Return this test for callers that number its candidates as in `positions`."""
        is_same = positions == tuple(range(len(positions)))
        return self if is_same else _Renumbered(self, positions)

    def warn_if_unable_to_reject(self, alpha: float) -> None:
        if self.smallest_pvalue > alpha:
            warnings.warn(
                f"The smallest p-value that these null draws can give is "
                f"{self.smallest_pvalue:.3g}, so no set can be rejected at alpha={alpha:g}. "
                "Raise n_draws.",
                LowPowerWarning,
                stacklevel=4,
            )


class _Renumbered(PreparedTest):
    def __init__(self, test: PreparedTest, positions: Columns) -> None:
        self.test, self.notes = test, test.notes
        self.inner = {position: k for k, position in enumerate(positions)}

    def evaluate(self, columns: Columns) -> Verdict:
        return self.test.evaluate(tuple(self.inner[column] for column in columns))

    def explain(self, columns: Columns) -> list[Finding]:
        return self.test.explain(tuple(self.inner[column] for column in columns))


class IndependenceTest(Estimator, ABC):
    """Base class of the tests that the target is independent of the environment, given X.

    Attributes
    ----------
    pvalue_ : float
        The p-value, in [0, 1].
    statistic_ : float
        The statistic behind the smallest of the p-values that were combined.
    environment_type_ : str or tuple of str
        ``"discrete"`` or ``"continuous"``; a tuple for several environment columns.
    """

    environment_type: str
    _serves_continuous = True
    _parameter_constraints: dict[str, list[Any]]
    __metadata_request__fit = {"environment": True}

    def fit(self, X: Any, y: Any, *, environment: Any = None, groups: Any = None) -> Self:
        """Test whether `y` is independent of `environment`, given all columns of `X`.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features), or None
            The conditioning set. None, or no columns, gives an unconditional test.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The target.
        environment : array-like of shape (n_samples,) or (n_samples, n_columns)
            The environment of each row. Required.
        groups : array-like of shape (n_samples,), optional
            Rows that share a value are dependent.

        Returns
        -------
        self
            The test, with its results as attributes.
        """
        self._validate_params()
        sample, schema = read_sample(
            X,
            y,
            {"environment": environment, "groups": groups},
            environment_type=self.environment_type,
            allow_nan=self.__sklearn_tags__().input_tags.allow_nan,
        )
        with one_blas_thread():
            prepared = self.prepare(sample)
            prepared.warn_if_unable_to_reject(_USUAL_ALPHA)
            self._record(prepared, tuple(range(len(sample.candidates))))
        self.environment_type_ = sample.environment_type
        schema.describe_to(self)
        return self

    def prepare(self, sample: Sample) -> PreparedTest:
        """Do the work that all sets share. For subclasses and :class:`~skicp.NonlinearICP`."""
        self._validate_params()
        name = type(getattr(self, "test", self)).__name__
        if not self._serves_continuous and any(e.levels is None for e in sample.environments):
            raise ValueError(
                f"{name} needs discrete environments, and this one is continuous. Use "
                "ResidualCovarianceTest or KernelTest, or set environment_type='discrete' if "
                "its values are labels."
            )
        notes: tuple[str, ...] = ()
        if sample.has_dependent_rows and not self._serves_groups():
            notes = (
                f"{name} treats rows as independent here, so with groups it rejects true sets "
                "too often. ResidualCovarianceTest keeps its level.",
            )
            warnings.warn(notes[0], DependentRowsWarning, stacklevel=3)
        prepared = self._prepare(sample, draw_seed(getattr(self, "random_state", 0)))
        prepared.notes += notes
        return prepared

    def _serves_groups(self) -> bool:
        return False

    @abstractmethod
    def _prepare(self, sample: Sample, seed: int) -> PreparedTest: ...

    def _record(self, prepared: PreparedTest, columns: Columns) -> None:
        verdict = prepared.evaluate(columns)
        if not 0 <= verdict.pvalue <= 1:
            raise ValueError(
                f"{type(self).__name__} found no p-value ({verdict.pvalue}). Look for extreme "
                "values in the data, or for an estimator that predicts NaN."
            )
        self.pvalue_, self.statistic_ = float(verdict.pvalue), float(verdict.statistic)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        names = ("regressor", "estimator", "quantile_regressor")
        tags.input_tags.allow_nan = any(accepts_nan(getattr(self, name, None)) for name in names)
        return tags

"""The base class of all tests: prepare once on a sample, then evaluate any set."""

import warnings
from abc import ABC, abstractmethod
from typing import Any, Self

from sklearn.utils import Tags

from skicp._base import Estimator, accepts_nan, draw_seed, one_blas_thread
from skicp._compat import Constraints, HasMethods, StrOptions, check_parameters
from skicp._data import Columns, Sample, read_sample
from skicp.exceptions import DependentRowsWarning
from skicp.independence._base.prepared import PreparedTest

ENVIRONMENT_TYPES = [StrOptions({"auto", "discrete", "continuous"})]
REGRESSORS = [HasMethods(["fit", "predict"]), StrOptions({"forest"}), None]
COMMON_CONSTRAINTS: Constraints = {
    "environment_type": ENVIRONMENT_TYPES,
    "random_state": ["random_state"],
}
_USUAL_ALPHA = 0.05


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
    _parameter_constraints: Constraints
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
        check_parameters(self)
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
        check_parameters(self)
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

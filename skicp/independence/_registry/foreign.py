"""Run a test from elsewhere on each set."""

from typing import Any

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import has_fit_parameter

from skicp._base import accepts_nan, fresh
from skicp._compat import Constraints
from skicp._data import Array, Column, Columns, Sample, as_given, stack_columns, target_array
from skicp.independence._base import IndependenceTest, Note, PreparedTest, Verdict


def preparable(test: Any) -> IndependenceTest:
    # A subclass that replaces `fit` means that code to run, not the prepared path.
    is_ours = isinstance(test, IndependenceTest) and type(test).fit is IndependenceTest.fit
    return test if is_ours else ForeignTest(test)


class ForeignTest(IndependenceTest):
    """Any object with `fit(X, y, environment=...)` and `pvalue_`, cloned for each set."""

    _parameter_constraints: Constraints = {}
    _serves_any_target = True

    def __init__(self, test: Any) -> None:
        self.test = test

    def _serves_groups(self) -> bool:
        return bool(has_fit_parameter(self.test, "groups"))

    def _serves_series(self) -> bool:
        return bool(has_fit_parameter(self.test, "time"))

    def _check_support(self, sample: Sample) -> list[Note]:
        return []

    def _best_case(self, sample: Sample, seed: int) -> float:
        return 0.0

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

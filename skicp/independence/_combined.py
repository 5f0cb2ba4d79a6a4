"""Several tests as one."""

from typing import Any

import numpy as np
from sklearn.utils import Tags

from skicp._data import Array, Columns, Sample
from skicp.independence._base import (
    COMMON_CONSTRAINTS,
    REGRESSORS,
    Finding,
    IndependenceTest,
    PreparedTest,
    Verdict,
)
from skicp.independence._registry import inherit, preparable


class CombinedTest(IndependenceTest):
    """Reject when any of several tests does, each at its share of the level (Bonferroni).

    This keeps the level, however the tests depend on each other, provided that each keeps its
    own. Trying tests in turn and reporting the best does not.

    Parameters
    ----------
    tests : sequence of tests or names, default=("residual_covariance", "kernel")
        The tests. All read the environment as this one does.
    weights : sequence of float, optional
        Each test's share of the level, up to a common factor. The default is equal shares.
    regressor : estimator, "forest" or None, default=None
        Passed to the tests whose own ``regressor`` is None.
    environment_type : {"auto", "discrete", "continuous"}, default="auto"
        How to read the environment; see :ref:`environment-types`.
    random_state : int, RandomState or None, default=None
        Passed to the tests whose own ``random_state`` is None.

    Attributes
    ----------
    pvalue_ : float
        The smallest of the tests' p-values, each divided by its share.
    statistic_ : float
        The statistic of the test that gave it.

    Examples
    --------
    >>> from skicp.datasets import make_scenario
    >>> data = make_scenario("slope_shift", random_state=0)
    >>> test = CombinedTest(["residual_distribution", "residual_covariance"])
    >>> test.fit(data.data, data.target, environment=data.environment).pvalue_ < 0.05
    True
    """

    _parameter_constraints = {
        "tests": [list, tuple],
        "weights": ["array-like", None],
        "regressor": REGRESSORS,
        **COMMON_CONSTRAINTS,
    }

    def __init__(
        self,
        tests: Any = ("residual_covariance", "kernel"),
        *,
        weights: Any = None,
        regressor: Any = None,
        environment_type: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.tests = tests
        self.weights = weights
        self.regressor = regressor
        self.environment_type = environment_type
        self.random_state = random_state

    def _members(self, seed: int) -> list[IndependenceTest]:
        defaults = {"regressor": self.regressor, "random_state": seed}
        return [preparable(inherit(test, **defaults)) for test in self.tests]

    def _serves_groups(self) -> bool:
        # Each member speaks for itself when it is prepared.
        return True

    def _prepare(self, sample: Sample, seed: int) -> PreparedTest:
        weights = np.ones(len(self.tests)) if self.weights is None else np.asarray(self.weights)
        if not self.tests or weights.shape != (len(self.tests),) or not np.all(weights > 0):
            raise ValueError("Pass at least one test, and no weights or a positive one for each.")
        members = [member.prepare(sample) for member in self._members(seed)]
        return _Prepared(members, weights / weights.sum())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        members = self._members(0) if isinstance(self.tests, list | tuple) else []
        tags.input_tags.allow_nan = all(m.__sklearn_tags__().input_tags.allow_nan for m in members)
        return tags


class _Prepared(PreparedTest):
    def __init__(self, members: list[PreparedTest], shares: Array) -> None:
        self.members, self.shares = members, shares
        self.smallest_pvalue = float(min([m.smallest_pvalue for m in members] / shares))
        self.notes = tuple(note for member in members for note in member.notes)

    def evaluate(self, columns: Columns) -> Verdict:
        verdicts = [member.evaluate(columns) for member in self.members]
        pvalues = np.array([verdict.pvalue for verdict in verdicts])
        if not np.all((pvalues >= 0) & (pvalues <= 1)):
            raise ValueError(f"A test gave a p-value outside [0, 1]: {pvalues.tolist()}.")
        best = int(np.argmin(pvalues / self.shares))
        return Verdict(min(pvalues[best] / self.shares[best], 1.0), verdicts[best].statistic)

    def explain(self, columns: Columns) -> list[Finding]:
        findings = [finding for member in self.members for finding in member.explain(columns)]
        return sorted(findings, key=lambda finding: finding.pvalue)

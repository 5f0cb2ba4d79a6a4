"""The invariant residual distribution test."""

from typing import Any

import numpy as np

from skicp._compat import StrOptions
from skicp._data import Array, Columns, Sample
from skicp.independence._base import (
    COMMON_CONSTRAINTS,
    NO_EVIDENCE,
    REGRESSORS,
    IndependenceTest,
    PreparedTest,
    Verdict,
    bonferroni,
)
from skicp.independence._statistics import SortedSample, distinct_comparisons
from skicp.regression import is_exact_fit, prepare_residuals, typical_spread


class ResidualDistributionTest(IndependenceTest):
    r"""Compare the residuals of one pooled fit across environments (the paper's test E).

    It assumes additive noise of constant spread, independent rows and discrete environments.
    Where that holds it is the paper's most powerful test; elsewhere it loses its level.

    Parameters
    ----------
    regressor : estimator, "forest" or None, default=None
        Models the target. None is an additive :class:`~skicp.regression.SplineRegressor`, and
        ``"forest"`` a fast random forest of 100 trees. Splines, ``GAMRegressor`` and
        ``LinearRegression`` give in-sample residuals, forests out-of-bag ones, and anything
        else cross-fitted ones from five folds that keep groups whole.
    method : {"levene_wilcoxon", "ks"}, default="levene_wilcoxon"
        Levene's test with each environment's Wilcoxon test against the rest, or each
        environment's Kolmogorov-Smirnov test against the rest. Bonferroni combines them.
    missing : {"raise", "drop"}, default="raise"
        Whether to use only the complete rows; see :ref:`missing-values`.
    environment_type : {"auto", "discrete", "continuous"}, default="auto"
        How to read the environment; see :ref:`environment-types`.
    random_state : int, RandomState or None, default=None
        Seeds the folds, and a regressor whose own ``random_state`` is None.

    Attributes
    ----------
    pvalue_ : float
        The p-value.
    statistic_ : float
        Levene's W, Mann and Whitney's U or the Kolmogorov-Smirnov distance, whichever gave
        the smallest p-value.

    See Also
    --------
    ResidualCovarianceTest : The default, which also serves groups and series.
    QuantilePredictionTest : Does not assume additive noise.

    Notes
    -----
    The null is :math:`y = f(x) + \varepsilon`, with :math:`\varepsilon` independent of
    :math:`x` and :math:`e`. The residuals stand in for :math:`\varepsilon`.

    References
    ----------
    Heinze-Deml, Peters and Meinshausen (2018), Appendix B.5.

    Examples
    --------
    >>> from skicp.datasets import make_scenario
    >>> data = make_scenario("scale_shift", random_state=0)
    >>> test = ResidualDistributionTest()
    >>> test.fit(data.data, data.target, environment=data.environment).pvalue_ < 0.05
    True
    """

    _serves_continuous = False
    _parameter_constraints = {
        "regressor": REGRESSORS,
        "method": [StrOptions({"levene_wilcoxon", "ks"})],
        **COMMON_CONSTRAINTS,
    }

    def __init__(
        self,
        regressor: Any = None,
        *,
        method: str = "levene_wilcoxon",
        missing: str = "raise",
        environment_type: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.regressor = regressor
        self.method = method
        self.missing = missing
        self.environment_type = environment_type
        self.random_state = random_state

    def _prepare(self, sample: Sample, seed: int) -> PreparedTest:
        return _Prepared(self, sample, seed)


class _Prepared(PreparedTest):
    def __init__(self, test: ResidualDistributionTest, sample: Sample, seed: int) -> None:
        self.model = prepare_residuals(test.regressor, sample, seed)
        self.method = test.method
        self.spreads = [typical_spread(target.values) for target in sample.targets]
        self.environments = [(e.values, np.bincount(e.values)) for e in sample.environments]

    def evaluate(self, columns: Columns) -> Verdict:
        verdicts = []
        for which, spread in enumerate(self.spreads):
            residuals = self.model.residuals(columns, which)
            exact = is_exact_fit(residuals, spread)
            for codes, sizes in self.environments:
                ordered = SortedSample(residuals, codes, sizes)
                verdicts.append(NO_EVIDENCE if exact else self._compare(ordered))
        return bonferroni(verdicts)

    def _compare(self, ordered: SortedSample) -> Verdict:
        if self.method == "ks":
            return _worst_environment(*ordered.kolmogorov_smirnov())
        statistic, pvalue = ordered.levene()
        return bonferroni([_worst_environment(*ordered.wilcoxon()), Verdict(pvalue, statistic)])


def _worst_environment(statistics: Array, pvalues: Array) -> Verdict:
    count = distinct_comparisons(len(pvalues))
    worst = int(pvalues[:count].argmin())
    return Verdict(min(float(pvalues[worst]) * count, 1.0), float(statistics[worst]))

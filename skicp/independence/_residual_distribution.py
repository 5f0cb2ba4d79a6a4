"""The invariant residual distribution test."""

from typing import Any

import numpy as np
from scipy import special, stats

from skicp._compat import StrOptions
from skicp._data.sample import Array, Columns, Sample
from skicp.independence._base import (
    COMMON_CONSTRAINTS,
    REGRESSORS,
    IndependenceTest,
    Offers,
    cost_with,
)
from skicp.independence._codes import distinct_comparisons
from skicp.independence._prepared import NO_EVIDENCE, PreparedTest, Verdict, bonferroni
from skicp.regression._residuals import is_exact_fit, prepare_residuals, typical_spread

# Values closer than this share of the largest one are ties, so rounding cannot order them.
_RESOLUTION_BITS = 42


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

    def _offers(self) -> Offers:
        return Offers(continuous_environments=False, relative_cost=cost_with(self.regressor))

    def _prepare(self, sample: Sample, seed: int) -> PreparedTest:
        return _Prepared(self, sample, seed)


class SortedSample:
    """Values in rising order, with their environment codes. Every formula agrees with SciPy's.

    Packing both into one integer lets a plain sort do the work of a much slower argsort.
    """

    def __init__(self, values: Array, codes: Array, sizes: Array) -> None:
        self.sizes, self.n_rows = sizes, len(values)
        code_bits = len(sizes).bit_length()
        self._value_bits = min(_RESOLUTION_BITS, 61 - code_bits)
        largest = max(values.max(), -values.min()) or 1.0
        # The value takes the high bits, so it decides the order, and the code rides along.
        keys = np.rint(values * (2.0**self._value_bits / largest)).astype(np.int64)
        keys <<= code_bits
        keys |= codes
        keys.sort()
        self.codes = keys & ((1 << code_bits) - 1)
        keys >>= code_bits
        self.values = keys
        # The positions whose value equals the next one.
        self.tied = (keys[1:] == keys[:-1]).nonzero()[0]

    def wilcoxon(self) -> tuple[Array, Array]:
        """Return Mann and Whitney's U and its two-sided p-value, for each environment."""
        n, sizes = self.n_rows, self.sizes
        ranks, tie_term = np.arange(1.0, n + 1), 0.0
        if len(self.tied):
            # Each run of equal values gets its mean rank, which lowers the variance of U.
            new_run = np.flatnonzero(np.diff(self.tied, prepend=-2) > 1)
            extra = np.diff(new_run, append=len(self.tied))
            midranks = np.repeat(self.tied[new_run] + 1 + extra / 2, extra)
            ranks[self.tied] = ranks[self.tied + 1] = midranks
            tie_term = float(np.sum((extra + 1.0) ** 3 - (extra + 1))) / (n * (n - 1))
        u = np.bincount(self.codes, ranks, len(sizes)) - sizes * (sizes + 1) / 2
        pairs = sizes * (n - sizes)
        spread = np.sqrt(pairs * (max(n + 1 - tie_term, 1e-300) / 12))
        return u, np.minimum(2 * special.ndtr((0.5 - np.abs(u - pairs / 2)) / spread), 1.0)

    def levene(self) -> tuple[float, float]:
        """Return Levene's statistic about the medians, and its p-value."""
        n, sizes, k = self.n_rows, self.sizes, len(self.sizes)
        # A stable sort by environment leaves each one's values in order, for the medians.
        order = self.codes.astype(np.min_scalar_type(k)).argsort(kind="stable")
        values = self.values.take(order).astype(float)
        starts = sizes.cumsum() - sizes
        medians = (values[starts + (sizes - 1) // 2] + values[starts + sizes // 2]) / 2
        values -= medians.repeat(sizes)
        # A one-way analysis of variance of the distances from the medians.
        deviations = np.abs(values, out=values)
        means = np.add.reduceat(deviations, starts) / sizes
        between = sizes @ (means - sizes @ means / n) ** 2
        total = deviations @ deviations
        within = total - sizes @ means**2
        if between <= 1e-14 * total:
            return 0.0, 1.0
        statistic = (n - k) / (k - 1) * between / max(within, 1e-14 * total)
        return float(statistic), float(special.fdtrc(k - 1, n - k, statistic))

    def kolmogorov_smirnov(self) -> tuple[Array, Array]:
        """Return the distance and its asymptotic two-sided p-value, for each environment."""
        n, sizes = self.n_rows, self.sizes
        # The two distribution functions are compared only after whole runs of ties.
        ends = np.delete(np.arange(n), self.tied)
        distances = np.empty(len(sizes))
        for code, size in enumerate(sizes):
            inside = np.cumsum(self.codes == code)[ends]
            distances[code] = np.abs(inside / size - (ends + 1 - inside) / (n - size)).max()
        return distances, stats.kstwo.sf(distances, np.round(sizes * (n - sizes) / n))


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
    # Bonferroni's rule, for having picked the worst.
    return Verdict(min(float(pvalues[worst]) * count, 1.0), float(statistics[worst]))

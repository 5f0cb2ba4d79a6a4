"""The test of linear invariant causal prediction."""

import numpy as np
from scipy import special

from skicp._data.sample import Array, Columns, Sample, UntestableError, standardize
from skicp.independence._base import COMMON_CONSTRAINTS, IndependenceTest, Note, Offers
from skicp.independence._codes import distinct_comparisons
from skicp.independence._prepared import NO_EVIDENCE, PreparedTest, Verdict, bonferroni
from skicp.regression._residuals import is_exact_fit


class LinearTest(IndependenceTest):
    r"""Compare the mean and variance of least-squares residuals across environments.

    Each environment is set against the rest by Welch's t test and an F test, and Bonferroni
    combines them. It assumes a linear model with normal noise and independent rows. On
    nonlinear data it rejects the true set, and can accept a wrong one. An environment of one
    row has no variance: it counts among the rest but is not itself compared.

    Parameters
    ----------
    missing : {"raise", "drop"}, default="raise"
        Whether to use only the complete rows; see :ref:`missing-values`.
    environment_type : {"auto", "discrete", "continuous"}, default="auto"
        How to read the environment; see :ref:`environment-types`.

    Attributes
    ----------
    pvalue_ : float
        The p-value.
    statistic_ : float
        The t or F statistic behind the smallest p-value.

    See Also
    --------
    ResidualCovarianceTest : The default, which also serves groups and series.
    ResidualDistributionTest : The same idea, for a nonlinear fit.

    Notes
    -----
    The null is :math:`y = \beta_0 + x'\beta + \varepsilon`, with the same :math:`\beta` and
    :math:`\varepsilon \sim N(0, \sigma^2)` in every environment.

    References
    ----------
    Peters, Bühlmann and Meinshausen (2016), the approximate test on residuals.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> site = np.arange(400) % 2
    >>> x = 2 * site + rng.normal(size=400)
    >>> y = x + rng.normal(size=400)
    >>> LinearTest().fit(x[:, None], y, environment=site).pvalue_ > 0.05
    True
    """

    _parameter_constraints = {
        key: COMMON_CONSTRAINTS[key] for key in ("environment_type", "missing")
    }

    def __init__(self, *, missing: str = "raise", environment_type: str = "auto") -> None:
        self.missing = missing
        self.environment_type = environment_type

    def _offers(self) -> Offers:
        return Offers(continuous_environments=False, relative_cost=1.0)

    def _prepare(self, sample: Sample, seed: int) -> PreparedTest:
        return _Prepared(sample)

    def _check_support(self, sample: Sample) -> list[Note]:
        sizes = [np.bincount(environment.values) for environment in sample.environments]
        if not any(np.any((size > 1) & (size < sample.n_rows - 1)) for size in sizes):
            raise UntestableError(
                "LinearTest compares variances, which needs two rows inside an environment and "
                "two outside it. Add rows to the smaller environment."
            )
        return []


class _Prepared(PreparedTest):
    def __init__(self, sample: Sample) -> None:
        self.sample, self.y = sample, standardize(sample.y)

    def evaluate(self, columns: Columns) -> Verdict:
        X = standardize(self.sample.matrix(columns))
        residuals = self.y - X @ np.linalg.lstsq(X, self.y, rcond=1e-10)[0]
        return bonferroni(
            NO_EVIDENCE if is_exact_fit(column, 1.0) else _compare(column, environment.values)
            for column in residuals.T
            for environment in self.sample.environments
        )


def _compare(residuals: Array, codes: Array) -> Verdict:
    # Each environment's count, sum and sum of squares.
    inside = np.array([np.bincount(codes, residuals**power) for power in range(3)])
    # Axes: inside or outside the environment, the power, the environment.
    sides = np.array([inside, inside.sum(axis=1, keepdims=True) - inside])
    sides = sides[:, :, : distinct_comparisons(inside.shape[1])]
    # A variance needs two rows on both sides.
    sizes, sums, squares = sides[:, :, sides[:, 0].min(axis=0) > 1].transpose(1, 0, 2)
    if not sizes.size:
        return NO_EVIDENCE
    means = sums / sizes
    variances = np.maximum((squares - sums * means) / (sizes - 1), 1e-30)
    # Welch's test of the means, which lets the variances differ.
    errors = variances / sizes
    t = (means[0] - means[1]) / np.sqrt(errors.sum(axis=0))
    welch = errors.sum(axis=0) ** 2 / np.sum(errors**2 / (sizes - 1), axis=0)
    # The F test of the variances. Both are two-sided.
    f, degrees_of_freedom = variances[0] / variances[1], sizes - 1
    tails = np.minimum(special.fdtr(*degrees_of_freedom, f), special.fdtrc(*degrees_of_freedom, f))
    pvalues = 2 * np.concatenate([special.stdtr(welch, -np.abs(t)), tails])
    return bonferroni(map(Verdict, pvalues.tolist(), [*t, *f]))

"""The kernel conditional independence test.

A kernel is held as a feature matrix F, with F F' equal to the kernel matrix, or close to it.
"""

from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import lapack, solve_triangular
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import rbf_kernel

from skicp._compat import Interval, StrOptions
from skicp._data.sample import Array, Columns, Sample, encode, indicators, standardize
from skicp.independence._base import COMMON_CONSTRAINTS, IndependenceTest
from skicp.independence._prepared import NO_EVIDENCE, PreparedTest, Verdict
from skicp.regression._term import row_chunks

# An exact test's time is cubic in the rows, and passes a second for each set about here.
_AUTO_EXACT_ROWS = 2500
# The null needs the covariance of all products of both sides' features, so those are capped.
_LOW_RANK_TARGET_FEATURES = 25
_LOW_RANK_PRODUCTS = 1500
_RIDGE = 1e-3
# Four orders of magnitude below the ridge that the kernel test adds.
_EXACT_TOLERANCE = 1e-7
_LANDMARK_POOL = 10_000


class KernelTest(IndependenceTest):
    r"""The kernel conditional independence test, KCI (the paper's test A).

    Kernel features of the target and of the environment are regressed on the set, and what is
    left is tested for covariance. A discrete environment has the delta kernel; all else has
    an RBF kernel on standardised columns. It does not assume additive noise.

    Parameters
    ----------
    approximation : {"auto", "exact", "low_rank"}, default="auto"
        ``"exact"`` forms n-by-n matrices; ``"low_rank"`` is linear in n. ``"auto"`` is exact
        up to 2,500 rows.
    null : {"gamma", "simulated"}, default="gamma"
        Match a gamma distribution to the null's moments, or draw from the null.
    bandwidth : float or "gp", default=1.0
        The width of the conditioning kernel, in standard deviations, before it is multiplied
        by the root of the number of columns. ``"gp"`` chooses the width and the ridge by
        Gaussian-process likelihood, for the target and the environment separately.
    n_components : int, default=150
        The rank of the low-rank conditioning kernel.
    n_draws : int, default=5000
        Draws of the simulated null.
    max_exact_rows : int, default=10000
        An exact test on more rows is refused. Each kernel matrix takes 8 n² bytes.
    missing : {"raise", "drop"}, default="raise"
        Whether to use only the complete rows; see :ref:`missing-values`.
    environment_type : {"auto", "discrete", "continuous"}, default="auto"
        How to read the environment; see :ref:`environment-types`.
    random_state : int, RandomState or None, default=None
        Seeds the low-rank pivots and the simulated null.

    Attributes
    ----------
    pvalue_ : float
        The p-value.
    statistic_ : float
        The squared norm of the partial cross-covariance, times n.

    See Also
    --------
    ResidualCovarianceTest : The default, which also serves groups and series.

    Notes
    -----
    The null is :math:`y \perp e \mid x`. With the kernel matrices :math:`K_y` and :math:`K_e`
    from which :math:`x` has been regressed out, the statistic is proportional to
    :math:`\operatorname{tr}(K_y K_e)`. Its null law is a weighted sum of chi-squared variables.

    References
    ----------
    Zhang, Peters, Janzing and Schölkopf (2011), as in Heinze-Deml et al. (2018), Appendix B.1.

    Examples
    --------
    >>> from skicp.datasets import make_scenario
    >>> data = make_scenario("slope_shift", random_state=0)
    >>> KernelTest().fit(data.data, data.target, environment=data.environment).pvalue_ < 0.05
    True
    """

    _parameter_constraints = {
        "approximation": [StrOptions({"auto", "exact", "low_rank"})],
        "null": [StrOptions({"gamma", "simulated"})],
        "bandwidth": [Interval(Real, 0, None, closed="neither"), StrOptions({"gp"})],
        "n_components": [Interval(Integral, 1, None, closed="left")],
        "n_draws": [Interval(Integral, 1, None, closed="left")],
        "max_exact_rows": [Interval(Integral, 1, None, closed="left")],
        **COMMON_CONSTRAINTS,
    }

    def __init__(
        self,
        approximation: str = "auto",
        *,
        null: str = "gamma",
        bandwidth: Any = 1.0,
        n_components: int = 150,
        n_draws: int = 5000,
        max_exact_rows: int = 10_000,
        missing: str = "raise",
        environment_type: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.approximation = approximation
        self.null = null
        self.bandwidth = bandwidth
        self.n_components = n_components
        self.n_draws = n_draws
        self.max_exact_rows = max_exact_rows
        self.missing = missing
        self.environment_type = environment_type
        self.random_state = random_state

    def _prepare(self, sample: Sample, seed: int) -> PreparedTest:
        n = sample.n_rows
        if self.approximation == "exact" and n > self.max_exact_rows:
            raise ValueError(
                f"An exact kernel test on {n:,} rows needs {8 * n**2 / 1e9:,.1f} GB for each "
                f"matrix, and max_exact_rows is {self.max_exact_rows:,}. Use "
                "approximation='low_rank', another test, or raise max_exact_rows."
            )
        is_small = n <= min(_AUTO_EXACT_ROWS, self.max_exact_rows)
        exact = is_small if self.approximation == "auto" else self.approximation == "exact"
        return _Prepared(self, sample, seed, exact)


class _Prepared(PreparedTest):
    def __init__(self, test: KernelTest, sample: Sample, seed: int, exact: bool) -> None:
        self.test, self.sample, self.seed, self.exact = test, sample, seed, exact
        self.y = standardize(sample.y)
        self.environment = principal_features(self._environment_features())
        if test.null == "simulated":
            self.smallest_pvalue = 1 / (test.n_draws + 1)

    def evaluate(self, columns: Columns) -> Verdict:
        given = standardize(self.sample.matrix(columns))
        # The set enters the target's kernel so that dependence which varies with it is seen.
        target = self._features(
            np.hstack([self.y, given / 2]), 0.8, 1 + self.test.n_components // 2
        )
        most = min(_LOW_RANK_TARGET_FEATURES, 1 + _LOW_RANK_PRODUCTS // self.environment.shape[1])
        target = principal_features(target, None if self.exact else most)
        environment, inflation = self.environment, 1.0
        if given.shape[1]:
            (target, environment), inflation = self._partial_out(given, [target, environment])
        # The trace of the two kernels' product, from features of the shape (n_rows, n_features).
        statistic = float(np.sum((target.T @ environment) ** 2)) / len(target)
        covariance = inflation * _product_covariance(target, environment)
        # Under the null it is a sum of chi-squared variables, weighted by the eigenvalues.
        mean, variance = np.trace(covariance), 2 * np.vdot(covariance, covariance)
        if mean < 1e-14:
            return NO_EVIDENCE
        if self.test.null == "gamma":
            # The gamma law with that mean and variance, which spares the eigenvalues.
            pvalue = special.gammaincc(mean**2 / variance, statistic * mean / variance)
            return Verdict(float(pvalue), statistic)
        weights = np.linalg.eigvalsh(covariance)[::-1]
        weights = weights[weights > 1e-6 * weights[0]]
        draws = weights @ np.random.default_rng(self.seed).chisquare(
            1, (len(weights), self.test.n_draws)
        )
        # The observed value counts as a draw, so the p-value is valid and never 0.
        return Verdict((1 + np.sum(draws >= statistic)) / (1 + len(draws)), statistic)

    def _features(self, points: Array, width: float, rank: int) -> Array:
        # Squared distances grow with the dimension, so the width does too.
        gamma = 1 / (2 * width**2 * points.shape[1])
        if self.exact:
            return exact_features(points, gamma)
        return low_rank_features(points, gamma, rank, self.seed)

    def _environment_features(self) -> Array:
        """Factor the product of a delta kernel and an RBF kernel."""
        n_rows, columns = self.sample.n_rows, self.sample.environments
        features = np.ones((n_rows, 1))
        if continuous := [column for column in columns if column.levels is None]:
            features = self._features(standardize(encode(continuous, n_rows)), 1.0, 15)
        if discrete := [column.values for column in columns if column.levels is not None]:
            cells = np.unique(np.column_stack(discrete), axis=0, return_inverse=True)[1].ravel()
            in_cell = indicators(cells, cells.max() + 1).T
            # The features of a product of kernels are all products of their features.
            features = (in_cell[:, :, None] * features[:, None, :]).reshape(n_rows, -1)
        return features

    def _partial_out(self, given: Array, sides: list[Array]) -> tuple[list[Array], float]:
        rank = self.test.n_components
        if self.test.bandwidth != "gp":
            features = self._features(given, self.test.bandwidth, rank)
            return _ridge_residuals(features - features.mean(axis=0), _RIDGE, sides)
        # Each side gets the width and the ridge under which a Gaussian process finds it likeliest.
        ridges = np.logspace(-4, 1, 11)
        best: list[Any] = [(np.inf,)] * len(sides)
        for width in (0.25, 0.5, 1.0, 2.0):
            features = self._features(given, width, rank)
            features -= features.mean(axis=0)
            for k, side in enumerate(sides):
                scores = negative_log_evidence(features, side[:, :10], ridges)
                if scores.min() < best[k][0]:
                    best[k] = (scores.min(), features, ridges[scores.argmin()])
        fits = [
            _ridge_residuals(choice[1], choice[2], [side])
            for choice, side in zip(best, sides, strict=True)
        ]
        return [residuals[0] for residuals, _ in fits], min(inflation for _, inflation in fits)


def _ridge_residuals(
    features: Array, ridge: float, sides: list[Array]
) -> tuple[list[Array], float]:
    """Return residuals, and the factor by which their products understate the null's variance.

    Both sides lose the same directions to the fit, which correlates the products across rows.
    """
    variances, directions = np.linalg.eigh(features.T @ features)
    kept = variances > 1e-3 * ridge
    basis = features @ (directions[:, kept] / np.sqrt(variances[kept]))
    # The share of each direction that the ridge leaves in the residuals.
    left = ridge / (variances[kept] + ridge)
    residuals = [side - basis @ ((1 - left)[:, None] * (basis.T @ side)) for side in sides]
    # The diagonal of (I - H)², by which each row's variance has shrunk.
    shrinkage = 1 - np.einsum("ij,ij,j->i", basis, basis, 1 - left**2)
    return residuals, (len(basis) - np.sum(1 - left**4)) / max(shrinkage @ shrinkage, 1e-300)


def _product_covariance(left: Array, right: Array) -> Array:
    """Return a matrix whose eigenvalues weigh the chi-squared variables of the null."""
    n_rows, width = len(left), left.shape[1] * right.shape[1]
    if width > n_rows:
        # This has the same eigenvalues, and is the smaller matrix.
        return (left @ left.T) * (right @ right.T) / n_rows
    covariance = np.zeros((width, width))
    for rows in row_chunks(n_rows, width):
        products = (left[rows, :, None] * right[rows, None, :]).reshape(-1, width)
        covariance += products.T @ products
    return covariance / n_rows


def exact_features(points: Array, gamma: float) -> Array:
    """Factor the whole RBF kernel matrix, stopping where what is left is negligible."""
    kernel = rbf_kernel(points, gamma=gamma)
    factor, pivots, rank, _ = lapack.dpstrf(kernel.T, tol=_EXACT_TOLERANCE, lower=1, overwrite_a=1)
    features = np.empty((len(points), rank))
    # LAPACK counts from 1, and returns the rows in the order of its pivots.
    features[pivots - 1] = np.tril(factor[:, :rank])
    return features


def low_rank_features(points: Array, gamma: float, rank: int, seed: int) -> Array:
    """Factor the RBF kernel by Nyström's method, without forming its matrix."""
    rng = np.random.default_rng(seed)
    if len(points) <= _LANDMARK_POOL:
        return _pivoted_cholesky(points, gamma, rank, rng)[0]
    # Landmarks come from a pool, and the other rows get their features by interpolation.
    pool = rng.choice(points, _LANDMARK_POOL, replace=False)
    factor, pivots = _pivoted_cholesky(pool, gamma, rank, rng)
    features = np.empty((len(points), len(pivots)))
    for rows in row_chunks(len(points), 4 * len(pivots)):
        kernel = np.exp(-gamma * cdist(points[rows], pool[pivots], "sqeuclidean"))
        features[rows] = solve_triangular(factor[pivots], kernel.T, lower=True).T
    return features


def _pivoted_cholesky(
    points: Array, gamma: float, rank: int, rng: np.random.Generator
) -> tuple[Array, list[int]]:
    """Return a factor of the kernel, and the landmarks that it rests on.

    They are drawn in proportion to what is still unexplained, which covers the tails that
    uniform landmarks miss and does not waste the rank on outliers as greedy ones do.
    """
    features = np.empty((min(rank, len(points)), len(points)))
    unexplained, pivots = np.ones(len(points)), []
    for step, feature in enumerate(features):
        cumulative = np.cumsum(unexplained)
        if cumulative[-1] < _EXACT_TOLERANCE * len(points) / 100:
            break
        pivot = int(np.searchsorted(cumulative, rng.random() * cumulative[-1]))
        feature[:] = np.exp(-gamma * cdist(points[[pivot]], points, "sqeuclidean")[0])
        # The landmark's column of the kernel, less what earlier landmarks explain of it.
        feature -= features[:step, pivot] @ features[:step]
        feature /= np.sqrt(unexplained[pivot])
        unexplained = np.maximum(unexplained - feature**2, 0)
        pivots.append(pivot)
    return features[: len(pivots)].T, pivots


def principal_features(features: Array, most: int | None = None) -> Array:
    """Centre the features and keep the directions that carry their variance."""
    features = features - features.mean(axis=0)
    variances, directions = np.linalg.eigh(features.T @ features)
    kept = np.flatnonzero(variances > 1e-5 * variances[-1])[::-1][:most]
    return features @ directions[:, kept]


def negative_log_evidence(features: Array, targets: Array, ridges: Array) -> Array:
    """Score each ridge by a Gaussian process's likelihood, with each target's scale profiled."""
    variances, directions = np.linalg.eigh(features.T @ features)
    variances = np.maximum(variances, 0)
    # Of the shape (n_ridges, n_targets).
    explained = (1 / (variances + ridges[:, None])) @ (directions.T @ (features.T @ targets)) ** 2
    totals = np.sum(targets**2, axis=0)
    left = np.maximum(totals - explained, 1e-12 * totals)
    determinants = np.log1p(variances / ridges[:, None]).sum(axis=1)
    return len(targets) * np.log(left).sum(axis=1) + targets.shape[1] * determinants

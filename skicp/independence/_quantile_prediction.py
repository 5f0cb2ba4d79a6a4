"""The invariant conditional quantile prediction test."""

import inspect
from typing import Any

import numpy as np
from scipy import stats

from skicp._base.estimators import fit_copy, fresh
from skicp._compat import HasMethods
from skicp._data.folds import N_FOLDS, assign_folds, cross_fit
from skicp._data.sample import Array, Columns, Sample, standardize
from skicp.independence._base import COMMON_CONSTRAINTS, IndependenceTest, Offers
from skicp.independence._codes import distinct_comparisons
from skicp.independence._prepared import PreparedTest, Verdict, bonferroni
from skicp.regression._foreign import checked_predictions


class QuantilePredictionTest(IndependenceTest):
    r"""Ask whether conditional quantiles are exceeded equally often everywhere (test F).

    For each quantile and environment, Fisher's exact test compares the share of rows above
    the predicted quantile with that in the other environments. Bonferroni combines them. It
    needs discrete environments and independent rows, but not additive noise.

    Parameters
    ----------
    quantile_regressor : estimator or None, default=None
        None is a quantile regression forest of 100 trees, on what a linear trend leaves.
        Forests of the quantile-forest package give out-of-bag quantiles if they have
        enough trees, about 35. Any other is
        cross-fitted, and must have a ``quantile`` parameter, a quantile loss with ``alpha``, or
        ``predict(X, quantiles=)``; it may be the last step of a pipeline.
    quantiles : sequence of float, default=(0.1, 0.5, 0.9)
        The quantiles, each strictly between 0 and 1.
    missing : {"raise", "drop"}, default="raise"
        Whether to use only the complete rows; see :ref:`missing-values`.
    environment_type : {"auto", "discrete", "continuous"}, default="auto"
        How to read the environment; see :ref:`environment-types`.
    random_state : int, RandomState or None, default=None
        Seeds the folds and the regressor.

    Attributes
    ----------
    pvalue_ : float
        The p-value.
    statistic_ : float
        The difference in exceedance rates behind the smallest p-value.

    See Also
    --------
    ResidualCovarianceTest : The default, which also serves groups and series.
    ResidualDistributionTest : Has more power if the noise is additive.

    Notes
    -----
    With the conditional quantile :math:`q_\beta(x)`, the null is that :math:`P(y > q_\beta(x)
    \mid e)` does not depend on :math:`e`.

    References
    ----------
    Heinze-Deml, Peters and Meinshausen (2018), Appendix B.6.

    Examples
    --------
    >>> import numpy as np
    >>> site = np.arange(300) % 2
    >>> y = (1 + 3 * site) * np.random.default_rng(0).normal(size=300)
    >>> QuantilePredictionTest().fit(None, y, environment=site).pvalue_ < 0.05
    True
    """

    _parameter_constraints = {
        "quantile_regressor": [HasMethods(["fit", "predict"]), None],
        "quantiles": ["array-like"],
        **COMMON_CONSTRAINTS,
    }

    def __init__(
        self,
        quantile_regressor: Any = None,
        *,
        quantiles: Any = (0.1, 0.5, 0.9),
        missing: str = "raise",
        environment_type: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.quantile_regressor = quantile_regressor
        self.quantiles = quantiles
        self.missing = missing
        self.environment_type = environment_type
        self.random_state = random_state

    def _offers(self) -> Offers:
        return Offers(continuous_environments=False)

    def _prepare(self, sample: Sample, seed: int) -> PreparedTest:
        quantiles = [float(quantile) for quantile in self.quantiles]
        if not quantiles or not all(0 < quantile < 1 for quantile in quantiles):
            raise ValueError(f"quantiles must lie strictly between 0 and 1, got {quantiles}.")
        return _Prepared(self.quantile_regressor, quantiles, sample, seed)


class _Prepared(PreparedTest):
    def __init__(self, regressor: Any, quantiles: list[float], sample: Sample, seed: int) -> None:
        self.quantiles, self.sample, self.seed = quantiles, sample, seed
        self.folds = assign_folds(sample.strata, sample.groups, N_FOLDS, seed)
        self.is_default = regressor is None
        if regressor is None:
            from quantile_forest import RandomForestQuantileRegressor

            regressor = RandomForestQuantileRegressor(
                min_samples_leaf=5, max_samples=(sample.n_rows + 1) // 2, max_features=0.67
            )
        self.regressor = regressor
        self.is_out_of_bag = (
            type(regressor).__module__.startswith("quantile_forest.")
            and regressor.bootstrap
            and sample.groups is None
            # A row is in a bag with a chance of 0.632, and one in every bag has no prediction.
            and sample.n_rows * 0.632**regressor.n_estimators < 1e-3
        )
        self.setting = _quantile_setting(regressor)

    def evaluate(self, columns: Columns) -> Verdict:
        X, Y = self.sample.matrix(columns), self.sample.y
        if self.is_default:
            # A forest flattens a trend at its ends; removing one changes no true exceedance.
            X, Y = standardize(X), standardize(Y)
            Y = Y - X @ np.linalg.lstsq(X, Y, rcond=1e-6)[0]
        verdicts = []
        for y in Y.T:
            predicted = checked_predictions(self._held_out_quantiles(X, y))
            # A forest returns observed values, in single precision; those are no exceedance.
            for exceeds in y > predicted.T + 1e-6 * y.std():
                for environment in self.sample.environments:
                    verdicts += _compare_rates(exceeds, environment.values)
        return bonferroni(verdicts)

    def _held_out_quantiles(self, X: Array, y: Array) -> Array:
        if not X.shape[1]:
            return np.quantile(y, self.quantiles)[None]
        if self.is_out_of_bag:
            forest = fit_copy(self.regressor, X, y, self.seed)
            return forest.predict(X, quantiles=self.quantiles, oob_score=True).reshape(len(y), -1)
        return cross_fit(lambda train, test: self._predict(X[train], y[train], X[test]), self.folds)

    def _predict(self, X: Array, y: Array, new: Array) -> Array:
        if self.setting is None:
            model = fit_copy(self.regressor, X, y, self.seed)
            return model.predict(new, quantiles=self.quantiles).reshape(len(new), -1)
        models = [
            fresh(self.regressor, self.seed).set_params(**{self.setting: q}) for q in self.quantiles
        ]
        return np.column_stack([model.fit(X, y).predict(new) for model in models])


def _quantile_setting(regressor: Any) -> str | None:
    """Name the parameter that sets the quantile; None if `predict` takes the quantiles."""
    prefix = ""
    while hasattr(regressor, "steps"):
        name, regressor = regressor.steps[-1]
        prefix += f"{name}__"
    if "quantiles" in inspect.signature(regressor.predict).parameters:
        return None
    params = regressor.get_params(deep=False) if hasattr(regressor, "get_params") else {}
    has_quantile_loss = "quantile" in (params.get("loss"), params.get("objective"))
    if "quantile" in params and (has_quantile_loss or "loss" not in params):
        return f"{prefix}quantile"
    if has_quantile_loss and "alpha" in params:
        return f"{prefix}alpha"
    raise ValueError(
        f"{type(regressor).__name__} does not predict quantiles as it is set up. Pass one that "
        "does, such as HistGradientBoostingRegressor(loss='quantile') or QuantileRegressor()."
    )


def _compare_rates(exceeds: Array, codes: Array) -> list[Verdict]:
    sizes, above = np.bincount(codes), np.bincount(codes, exceeds).astype(int)
    verdicts = []
    for code in range(distinct_comparisons(len(sizes))):
        # A two-by-two table: this environment or the rest, by above the quantile or not.
        counts = np.array([above[code], above.sum() - above[code]])
        totals = np.array([sizes[code], len(codes) - sizes[code]])
        pvalue = stats.fisher_exact([counts, totals - counts]).pvalue
        verdicts.append(Verdict(float(pvalue), float(np.subtract(*(counts / totals)))))
    return verdicts

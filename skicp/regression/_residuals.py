"""Residuals of any regressor on any subset, fit for testing."""

from typing import Any, Protocol

import numpy as np

from skicp._data import Array, Columns, Sample
from skicp.regression._foreign import HeldOut, fit_on, is_rigid
from skicp.regression._forest import Forest
from skicp.regression._spline import SharedSplines, SplineRegressor


class Residuals(Protocol):
    def residuals(self, columns: Columns, which: int = 0) -> Array:
        """Return the residuals of target number `which`, given a set."""


def resolve_regressor(regressor: Any) -> Any:
    """Turn None or "forest" into an estimator, and refuse what cannot be one."""
    if regressor is None:
        return SplineRegressor()
    if isinstance(regressor, str) and regressor == "forest":
        return Forest()
    if isinstance(regressor, type) or not all(hasattr(regressor, m) for m in ("fit", "predict")):
        raise ValueError(
            f"regressor must be None, 'forest' or an instance with fit and predict, such as "
            f"RandomForestRegressor(); got {regressor!r}."
        )
    if getattr(regressor, "categorical_features", None) is not None and type(
        regressor
    ).__module__.startswith("skicp."):
        raise ValueError(
            "categorical_features cannot follow the columns through subsets. Leave it at None "
            "and give those columns a categorical dtype."
        )
    return regressor


def is_spline(regressor: Any) -> bool:
    """Tell whether the shared design applies. A subclass may have its own `fit`."""
    return type(regressor) is SplineRegressor


def prepare_residuals(regressor: Any, sample: Sample, seed: int) -> Residuals:
    regressor = resolve_regressor(regressor)
    if is_spline(regressor):
        return SharedSplines(regressor, sample.candidates, sample.y.T, in_test=True, additive=True)
    return RefittedResiduals(regressor, sample, seed)


class RefittedResiduals(HeldOut):
    """Residuals for a test: held out, unless the model is too rigid to fit noise."""

    def __init__(self, regressor: Any, sample: Sample, seed: int) -> None:
        super().__init__(regressor, sample, sample.groups, seed)

    def _predictions(self, X: Array, y: Array) -> Array:
        if not X.shape[1] or is_rigid(self.regressor):
            return fit_on(self.regressor, X, y, self.seed).predict(X)
        return super()._predictions(X, y)


def typical_spread(values: Array) -> float:
    """Return the width of the middle 90%, which no outlier inflates, unless that is 0."""
    return float(np.ptp(np.quantile(values, [0.05, 0.95])) or values.std())


def is_exact_fit(residuals: Array, spread: float) -> bool:
    """Tell whether residuals are only rounding error, whose pattern means nothing."""
    return bool(residuals @ residuals <= len(residuals) * (1e-7 * spread) ** 2)

"""Residuals of any regressor on any subset, fit for testing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.pipeline import Pipeline

from skicp._base.estimators import is_pygam, parts_of
from skicp._data.labels import as_labels
from skicp._data.sample import Array, Column, Sample
from skicp.regression._classes import Logistic, SplineClassifier
from skicp.regression._engine import Likelihood
from skicp.regression._foreign import HeldOut, fit_on, is_rigid, predicts_classes
from skicp.regression._forest import Forest
from skicp.regression._regressor import SharedSplines, SplineRegressor
from skicp.regression._survival import Cox, SplineSurvival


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
    _check_parts(regressor)
    return regressor


def _check_parts(model: Any) -> None:
    """Refuse at once what would fail obscurely on some set."""
    if predicts_classes(model) and not hasattr(model, "predict_proba"):
        raise ValueError(
            f"{type(model).__name__} gives no probabilities, and its predicted class is no mean. "
            "Use a classifier with predict_proba, or wrap it in CalibratedClassifierCV."
        )
    for part in parts_of(model):
        if isinstance(part, Pipeline) and any(is_pygam(step) for _, step in part.steps):
            raise ValueError(
                "A raw pyGAM model cannot be a step of a pipeline, because it lacks scikit-learn's "
                "tags. Use skicp.regression.GAMRegressor there, or pass the pyGAM model alone."
            )
        if isinstance(part, ColumnTransformer) and any(
            _needs_frame(t[2]) for t in part.transformers
        ):
            raise ValueError(
                "The model selects columns by name or dtype, as make_column_selector does, but "
                "each set reaches it as a numeric array in which categories are already "
                "indicators. Drop the ColumnTransformer, and apply its steps to all columns."
            )


def _needs_frame(columns: Any) -> bool:
    is_named = not callable(columns) and any(isinstance(c, str) for c in as_labels(columns))
    return is_named or isinstance(columns, make_column_selector)


def is_spline(regressor: Any) -> bool:
    """Tell whether the shared design applies. A subclass may have its own `fit`."""
    return type(regressor) is SplineRegressor


def prepare_residuals(regressor: Any, sample: Sample, seed: int) -> SharedSplines | HeldOut:
    """Return what gives, by its `residuals`, those of any target on any set."""
    regressor = resolve_regressor(regressor)
    if is_spline(regressor):
        return SharedSplines(regressor, sample.candidates, sample.y.T, in_test=True, additive=True)
    return RefittedResiduals(regressor, sample, seed)


class RefittedResiduals(HeldOut):
    """Residuals for a test: held out, unless the model is too rigid to fit noise."""

    def __init__(self, regressor: Any, sample: Sample, seed: int) -> None:
        super().__init__(regressor, sample, sample.fold_groups, seed)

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


def likelihood_of(target: Column, durations: Array | None) -> Likelihood:
    return Logistic(target.values) if durations is None else Cox(target.values, durations)


def as_responses(targets: Sequence[Column], durations: Array | None) -> Array:
    """Return numbers to regress on, one per row: for classes and survival, null residuals."""
    return np.vstack(
        [
            target.values
            if durations is None and target.levels is None
            else likelihood_of(target, durations).null_state.residuals
            for target in targets
        ]
    )


def is_additive_model(model: Any) -> bool:
    """As `is_spline`, for classes and survival."""
    return type(model) in (SplineClassifier, SplineSurvival)

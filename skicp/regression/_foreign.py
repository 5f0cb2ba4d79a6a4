"""Fit any estimator on any subset, and get its held-out predictions."""

from typing import Any

import numpy as np
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression

from skicp._base import fresh
from skicp._data import N_FOLDS, Array, Columns, Sample, assign_folds, cross_fit
from skicp.regression._forest import Forest
from skicp.regression._gam import GAMRegressor


def fit_on(estimator: Any, X: Array, y: Array, seed: int) -> Any:
    """Fit a copy of a regressor; without columns, the model is the mean."""
    return (fresh(estimator, seed) if X.shape[1] else DummyRegressor()).fit(X, y)


def held_out_predictions(
    estimator: Any, X: Array, y: Array, folds: Array, seed: int, *, grouped: bool
) -> Array:
    """Predict each row without using it: out of bag where that is exact, else by folds."""
    if _is_bagged(estimator) and not grouped and X.shape[1]:
        model = fresh(estimator, seed).set_params(oob_score=True).fit(X, y)
        return np.ravel(model.oob_prediction_)
    return cross_fit(
        lambda train, test: np.ravel(fit_on(estimator, X[train], y[train], seed).predict(X[test])),
        folds,
    )


def is_rigid(estimator: Any) -> bool:
    """Tell whether a regressor has so few parameters that in-sample residuals are sound."""
    return isinstance(estimator, GAMRegressor | LinearRegression)


def _is_bagged(estimator: Any) -> bool:
    # With few trees some rows are in every bag, and get no prediction.
    forests = Forest | RandomForestRegressor | ExtraTreesRegressor
    return (
        isinstance(estimator, forests)
        and getattr(estimator, "bootstrap", True)
        and estimator.n_estimators >= 50
    )


def checked_predictions(predictions: Any) -> Array:
    if not np.isfinite(predictions).all():
        raise ValueError("The estimator predicted NaN or infinity. Check its settings.")
    return np.asarray(predictions, dtype=float)


class HeldOut:
    """Residuals of any regressor on any set, from fits that did not see the row or its group."""

    def __init__(self, regressor: Any, sample: Sample, groups: Array | None, seed: int) -> None:
        self.regressor, self.sample, self.seed = regressor, sample, seed
        self.folds = assign_folds(sample.strata, groups, N_FOLDS, seed)
        self.grouped = groups is not None

    def residuals(self, columns: Columns, which: int = 0) -> Array:
        X, y = self.sample.matrix(columns), self.sample.targets[which].values
        return y - checked_predictions(self._predictions(X, y))

    def _predictions(self, X: Array, y: Array) -> Array:
        return held_out_predictions(
            self.regressor, X, y, self.folds, self.seed, grouped=self.grouped
        )

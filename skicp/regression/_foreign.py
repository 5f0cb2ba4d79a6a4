"""Fit any estimator on any subset, and get its held-out predictions."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression

from skicp._base.estimators import fit_copy, fresh
from skicp._data.folds import N_FOLDS, assign_folds, cross_fit
from skicp._data.sample import Array, Columns, Sample, indicators
from skicp.regression._forest import Forest
from skicp.regression._gam import GAMRegressor


def fit_on(estimator: Any, X: Array, y: Array, seed: int) -> Any:
    """Fit a model of the mean of `y`. Without columns, that is the mean itself."""
    if predicts_classes(estimator):
        return _Expectation(estimator, X, y, seed)
    return fit_copy(estimator, X, y, seed) if X.shape[1] else DummyRegressor().fit(X, y)


def predicts_classes(estimator: Any) -> bool:
    if isinstance(estimator, BaseEstimator):
        return bool(is_classifier(estimator))
    # Every pyGAM model predicts its mean, but for the logistic one.
    return hasattr(estimator, "predict_proba")


class ClassModel:
    """A fitted classifier that predicts a probability for each code, also for an unseen one."""

    def __init__(self, classifier: Any, X: Array, codes: Array, n_classes: int, seed: int) -> None:
        self.seen, inverse, counts = np.unique(
            codes.astype(int), return_inverse=True, return_counts=True
        )
        self.n_classes, self.shares = n_classes, counts / len(codes)
        can_learn = X.shape[1] and len(counts) > 1
        self.model = fit_copy(classifier, X, inverse, seed) if can_learn else None

    def predict(self, X: Array) -> Array:
        probabilities = np.zeros((len(X), self.n_classes))
        probabilities[:, self.seen] = self.shares if self.model is None else self._predicted(X)
        return probabilities

    def _predicted(self, X: Any) -> Array:
        assert self.model is not None
        chances = self.model.predict_proba(X)
        return np.column_stack([1 - chances, chances]) if chances.ndim == 1 else chances


class _Expectation:
    """A classifier as a model of the mean, which its likeliest class is not."""

    def __init__(self, classifier: Any, X: Array, y: Array, seed: int) -> None:
        self.values, codes = np.unique(y, return_inverse=True)
        self.model = ClassModel(classifier, X, codes, len(self.values), seed)

    def predict(self, X: Array) -> Array:
        return self.model.predict(X) @ self.values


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

    def class_residuals(self, columns: Columns, which: int = 0) -> Array:
        """Return indicator less probability, one row for each class that occurs."""
        present, codes = np.unique(self.sample.targets[which].values, return_inverse=True)
        if len(present) == 2:
            return self.residuals(columns, which) / np.diff(present) * [[-1], [1]]
        X = self.sample.matrix(columns)

        def predict(train: Array, test: Array) -> Array:
            return ClassModel(
                self.regressor, X[train], codes[train], len(present), self.seed
            ).predict(X[test])

        return (
            indicators(codes, len(present)) - checked_predictions(cross_fit(predict, self.folds)).T
        )

    def _predictions(self, X: Array, y: Array) -> Array:
        return held_out_predictions(
            self.regressor, X, y, self.folds, self.seed, grouped=self.grouped
        )

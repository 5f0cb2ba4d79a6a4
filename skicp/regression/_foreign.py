"""Fit any estimator on any subset, and get its held-out predictions."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from skicp._sample import Array
from skicp.regression._forest import Forest
from skicp.regression._gam import GAMRegressor

N_FOLDS = 5


def is_pygam(estimator: Any) -> bool:
    return any(base.__module__.startswith("pygam.") for base in type(estimator).__mro__)


def accepts_nan(estimator: Any) -> bool:
    """Tell whether missing values may be handed to an estimator."""
    if isinstance(estimator, Pipeline):
        # A pipeline's tags do not say; its own steps will object if need be.
        return True
    return hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).input_tags.allow_nan


def fresh(estimator: Any, seed: int) -> Any:
    """Return an unfitted copy in which every unset `random_state` is `seed`."""
    if is_pygam(estimator):
        if getattr(estimator, "coef_", None) is not None:
            raise ValueError("The pyGAM model is already fitted. Pass a new, unfitted one.")
        return copy.deepcopy(estimator)
    estimator = clone(estimator, safe=False)
    if hasattr(estimator, "get_params"):
        unset = {
            name: seed
            for name, value in estimator.get_params().items()
            if name.rpartition("__")[2] == "random_state" and value is None
        }
        if unset:
            estimator.set_params(**unset)
    return estimator


def fit_on(estimator: Any, X: Array, y: Array, seed: int) -> Any:
    """Fit a copy of a regressor; without columns, the model is the mean."""
    return (fresh(estimator, seed) if X.shape[1] else DummyRegressor()).fit(X, y)


def assign_folds(strata: Array, groups: Array | None, n_folds: int, seed: int) -> Array:
    """Deal rows, or whole groups, into folds that each get a share of every stratum."""
    units = np.arange(len(strata)) if groups is None else groups
    unit_strata = np.zeros(units.max() + 1, dtype=int)
    unit_strata[units] = strata
    if len(unit_strata) < 2:
        raise ValueError("groups has only one value, so no group can be held out. Leave it out.")
    order = np.lexsort((np.random.default_rng(seed).random(len(unit_strata)), unit_strata))
    return (np.argsort(order) % n_folds)[units]


def cross_fit(predict: Callable[[Array, Array], Array], folds: Array) -> Array:
    """Collect `predict(train, test)` over the folds, in the order of the rows."""
    parts = [predict(folds != fold, folds == fold) for fold in np.unique(folds)]
    return np.concatenate(parts)[np.argsort(np.argsort(folds, kind="stable"))]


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

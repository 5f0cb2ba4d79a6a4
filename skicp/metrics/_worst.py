"""Scores that reward a model for doing well in every environment."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.metrics import make_scorer, mean_squared_error

from skicp._data.building import take_columns
from skicp._data.frames import read_table
from skicp._data.labels import as_labels, positions_of
from skicp._data.variables import read_labels


def worst_environment_score(
    y_true: Any,
    y_pred: Any,
    *,
    environment: Any = None,
    metric: Callable[..., float] = mean_squared_error,
    greater_is_better: bool = False,
) -> float:
    """Return a metric's value in the environment where it is worst.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,)
        The target and its predictions.
    environment : array-like of shape (n_samples,) or (n_samples, n_columns)
        Each distinct value, or combination of values, is one environment. Required.
    metric : callable, default=mean_squared_error
        Called as ``metric(y_true, y_pred)`` on each environment.
    greater_is_better : bool, default=False
        Whether `metric` is a score and not a loss.

    Returns
    -------
    float
        The largest loss, or the smallest score.

    Examples
    --------
    >>> worst_environment_score([0, 0, 0, 0], [1, 1, 3, 1], environment=["a", "a", "b", "b"])
    5.0
    """
    if environment is None:
        raise ValueError(
            "No environment reached the score. Pass environment=; in a search, name its column "
            "in make_worst_environment_scorer, or set enable_metadata_routing=True."
        )
    codes = read_labels(environment, "environment")
    y_true = np.asarray(y_true)
    y_pred = np.asarray(y_pred)
    if not len(codes) == len(y_true) == len(y_pred):
        raise ValueError("y_true, y_pred and environment differ in length. Pass one value per row.")
    values = [metric(y_true[codes == code], y_pred[codes == code]) for code in np.unique(codes)]
    return float(np.min(values) if greater_is_better else np.max(values))


def make_worst_environment_scorer(
    metric: Callable[..., float] = mean_squared_error,
    *,
    greater_is_better: bool = False,
    environment: Any = None,
) -> Callable[..., float]:
    """Make a scorer of the worst environment, for grid search and cross-validation.

    Parameters
    ----------
    metric : callable, default=mean_squared_error
        Called as ``metric(y_true, y_pred)`` on each environment.
    greater_is_better : bool, default=False
        Whether `metric` is a score. A loss is negated, as scikit-learn's scorers do.
    environment : label or list of labels, optional
        The columns of `X` that hold the environment. Without it, the scorer asks for
        ``environment`` through metadata routing.

    Returns
    -------
    callable
        A scorer, for the ``scoring`` argument.
    """
    if environment is not None:
        return partial(_score_by_column, environment, metric=metric, is_score=greater_is_better)
    with config_context(enable_metadata_routing=True):
        scorer = make_scorer(_signed_worst, metric=metric, is_score=greater_is_better)
        return scorer.set_score_request(environment=True)


def _signed_worst(
    y_true: Any,
    y_pred: Any,
    environment: Any = None,
    *,
    metric: Callable[..., float],
    is_score: bool,
) -> float:
    """Return the worst environment's value, signed so that greater is better."""
    worst = worst_environment_score(
        y_true, y_pred, environment=environment, metric=metric, greater_is_better=is_score
    )
    return worst if is_score else -worst


def _score_by_column(environment: Any, estimator: Any, X: Any, y: Any, **metric: Any) -> float:
    labels = [column.label for column in read_table(X, "X")]
    positions = positions_of(as_labels(environment), labels, "environment")
    return _signed_worst(y, estimator.predict(X), take_columns(X, positions, "default"), **metric)

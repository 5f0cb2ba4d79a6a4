"""How wrong predictions are on rows that the model did not see."""

from collections.abc import Callable

import numpy as np

from skicp._data import Array, Sample
from skicp.regression import Cox

# A class that a model rules out would otherwise cost infinitely much, and decide alone.
SMALLEST_PROBABILITY = 1e-6

# Takes one row of predictions per target, or of log-odds per class, or one of log hazards.
Loss = Callable[[Array], float]


def loss_name(sample: Sample, has_classes: bool) -> str:
    if sample.durations is not None:
        return "Cox loss"
    return "log loss" if has_classes else "mean squared error"


def held_out_loss(sample: Sample, is_held_out: Array, has_classes: bool) -> tuple[Sample, Loss]:
    """Return the rows to predict, and what turns those predictions into a fold's summed loss.

    Several targets each count in units of their variance.
    """
    if sample.durations is not None:
        return sample, _added_cox_loss(sample.targets[0].values, sample.durations, ~is_held_out)
    rows = sample.take(is_held_out)
    y = rows.y.T
    if has_classes:
        return rows, lambda predictors: _log_loss(predictors, y[0].astype(int))
    weights = 1 / sample.y.var(axis=0) / len(y) if len(y) > 1 else np.ones(1)
    return rows, lambda predictions: float(np.sum((predictions - y) ** 2, axis=1) @ weights)


def _added_cox_loss(events: Array, durations: Array, train: Array) -> Loss:
    """Return what a fold adds to the training rows' loss. Its own would not see a common shift."""
    whole = Cox(events, durations)
    if not events[train].any():
        return lambda predictors: whole.at(predictors).loss
    known = Cox(events[train], durations[train])
    return lambda predictors: whole.at(predictors).loss - known.at(predictors[:, train]).loss


def n_loss_terms(sample: Sample) -> float:
    """Return what a summed loss is divided by: the rows, or for survival the events."""
    return sample.n_rows if sample.durations is None else float(sample.targets[0].values.sum())


def _log_loss(predictors: Array, codes: Array) -> float:
    odds = np.exp(predictors - predictors.max(axis=0))
    probabilities = odds[codes, np.arange(len(codes))] / odds.sum(axis=0)
    return float(-np.log(np.maximum(probabilities, SMALLEST_PROBABILITY)).sum())

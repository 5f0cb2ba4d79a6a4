"""Predictions for a new site: the choice of a set, its model and its held-out errors."""

from skicp._prediction.choice import choose_predictive_set, error_of_all
from skicp._prediction.losses import loss_name
from skicp._prediction.rows import predict_rows

__all__ = ["choose_predictive_set", "error_of_all", "loss_name", "predict_rows"]

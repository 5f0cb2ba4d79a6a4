"""Predictions for a new site: the choice of a set, its model, and an interval."""

from skicp._prediction.choice import choose_predictive_set, error_of_all, is_chosen_or_quick
from skicp._prediction.losses import loss_name
from skicp._prediction.rows import predict_intervals, predict_rows, why_passed_over

__all__ = [
    "choose_predictive_set",
    "error_of_all",
    "is_chosen_or_quick",
    "loss_name",
    "predict_intervals",
    "predict_rows",
    "why_passed_over",
]

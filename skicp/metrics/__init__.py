"""Scores for a grid search: of a test's level and power, and of the worst environment's error."""

from skicp.metrics._check import PlaceboCheck, make_placebo_scorer, placebo_check
from skicp.metrics._worst import make_worst_environment_scorer, worst_environment_score

__all__ = [
    "PlaceboCheck",
    "make_placebo_scorer",
    "make_worst_environment_scorer",
    "placebo_check",
    "worst_environment_score",
]

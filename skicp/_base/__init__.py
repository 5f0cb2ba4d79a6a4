"""What all of skicp's estimators, tests and regressors share."""

from skicp._base.common import (
    Estimator,
    accepts_nan,
    collected_warnings,
    draw_seed,
    fit_copy,
    fresh,
    is_pygam,
    one_blas_thread,
    parts_of,
    warn,
)
from skicp._base.waiting import SECONDS_TO_JUDGE, listener, listening, paced, warning_of_a_long_wait

__all__ = [
    "SECONDS_TO_JUDGE",
    "Estimator",
    "accepts_nan",
    "collected_warnings",
    "draw_seed",
    "fit_copy",
    "fresh",
    "is_pygam",
    "listener",
    "listening",
    "one_blas_thread",
    "paced",
    "parts_of",
    "warn",
    "warning_of_a_long_wait",
]

"""What all of skicp's estimators, tests and regressors share."""

from skicp._base.common import (
    HOW_TO_EXPAND,
    Estimator,
    accepts_nan,
    collected_warnings,
    draw_seed,
    fit_copy,
    fresh,
    is_pygam,
    parts_of,
    refusing_weights,
    snapshot,
    warn,
)
from skicp._base.threads import one_blas_thread
from skicp._base.waiting import SECONDS_TO_JUDGE, listener, listening, paced, warning_of_a_long_wait

__all__ = [
    "HOW_TO_EXPAND",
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
    "refusing_weights",
    "snapshot",
    "warn",
    "warning_of_a_long_wait",
]

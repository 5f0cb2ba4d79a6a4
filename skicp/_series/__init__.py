"""Long-run variances and steps of a series, which the test and the bootstrap share."""

from skicp._series.long_run import (
    FEWEST_COSINES,
    flat_cosines,
    most_cosines,
    smooth_multipliers,
    smooth_sums,
)
from skicp._series.steps import centered_within, cut_gains, without_breaks

__all__ = [
    "FEWEST_COSINES",
    "centered_within",
    "cut_gains",
    "flat_cosines",
    "most_cosines",
    "smooth_multipliers",
    "smooth_sums",
    "without_breaks",
]

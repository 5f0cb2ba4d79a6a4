"""The functions that tests are built from."""

from skicp.independence._statistics.anderson_rubin import Moments
from skicp.independence._statistics.codes import (
    contrast_codes,
    environment_codes,
    less_regression,
    orthonormal_columns,
    slope_codes,
)
from skicp.independence._statistics.kernel_features import (
    exact_features,
    low_rank_features,
    negative_log_evidence,
    principal_features,
)
from skicp.independence._statistics.split_comparison import (
    Decoy,
    Split,
    nested_f_test,
    paired_mean_test,
    signed_rank_test,
    two_proportion_test,
)
from skicp.independence._statistics.two_sample import SortedSample, distinct_comparisons

__all__ = [
    "Decoy",
    "Moments",
    "SortedSample",
    "Split",
    "contrast_codes",
    "distinct_comparisons",
    "environment_codes",
    "exact_features",
    "less_regression",
    "low_rank_features",
    "negative_log_evidence",
    "nested_f_test",
    "orthonormal_columns",
    "paired_mean_test",
    "principal_features",
    "signed_rank_test",
    "slope_codes",
    "two_proportion_test",
]

"""The functions that tests are built from."""

from skicp.independence._statistics.codes import environment_codes, orthonormal_columns, slope_codes
from skicp.independence._statistics.kernel_features import (
    exact_features,
    low_rank_features,
    negative_log_evidence,
    principal_features,
)
from skicp.independence._statistics.product_moments import (
    cauchy_combination,
    group_summation,
    hotelling,
    sign_flip_sum,
    sums_and_gram,
)
from skicp.independence._statistics.residual_scores import (
    ASPECTS,
    remove_direction,
    residual_scores,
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
    "ASPECTS",
    "Decoy",
    "SortedSample",
    "Split",
    "cauchy_combination",
    "distinct_comparisons",
    "environment_codes",
    "exact_features",
    "group_summation",
    "hotelling",
    "low_rank_features",
    "negative_log_evidence",
    "nested_f_test",
    "orthonormal_columns",
    "paired_mean_test",
    "principal_features",
    "remove_direction",
    "residual_scores",
    "sign_flip_sum",
    "signed_rank_test",
    "slope_codes",
    "sums_and_gram",
    "two_proportion_test",
]

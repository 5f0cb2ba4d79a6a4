"""The functions that tests are built from."""

from skicp.independence._statistics.codes import (
    contrast_codes,
    environment_codes,
    orthonormal_columns,
    slope_codes,
)
from skicp.independence._statistics.comparisons import (
    FEWEST_GROUPS,
    TOO_PERSISTENT,
    ByCodes,
    ByLevels,
    Comparison,
    is_summed_by_level,
)
from skicp.independence._statistics.evidence import (
    FREEDOM,
    STATISTIC,
    bias_allowance,
    family_pvalues,
    least_tolerances,
    no_evidence,
    pool_evidence,
    set_pvalue,
    violation,
)
from skicp.independence._statistics.kernel_features import (
    exact_features,
    low_rank_features,
    negative_log_evidence,
    principal_features,
)
from skicp.independence._statistics.scorers import LikelihoodScorer, NumberScorer, Scores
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
    "FEWEST_GROUPS",
    "FREEDOM",
    "STATISTIC",
    "TOO_PERSISTENT",
    "ByCodes",
    "ByLevels",
    "Comparison",
    "Decoy",
    "LikelihoodScorer",
    "NumberScorer",
    "Scores",
    "SortedSample",
    "Split",
    "bias_allowance",
    "contrast_codes",
    "distinct_comparisons",
    "environment_codes",
    "exact_features",
    "family_pvalues",
    "is_summed_by_level",
    "least_tolerances",
    "low_rank_features",
    "negative_log_evidence",
    "nested_f_test",
    "no_evidence",
    "orthonormal_columns",
    "paired_mean_test",
    "pool_evidence",
    "principal_features",
    "set_pvalue",
    "signed_rank_test",
    "slope_codes",
    "two_proportion_test",
    "violation",
]

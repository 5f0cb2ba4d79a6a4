"""The default test, a module for each step of the manual's page "The method".

Scores of the target's residuals (`number_scores`, `likelihood_scores`) are compared across an
environment column (`comparison`, `many_environments`, `intervals`), with a variance that suits the
rows' dependence (`variances`, `series_variances`) and a statistic that suits their number
(`calibration`). The codes are regressed on the set first (`code_model`), with `ridge_terms` where
`misfit` matters. `layout` chooses among these, `prepared` runs them for a set, and `support`
says which data they cannot serve.
"""

from skicp.independence._covariance.aspects import ASPECTS, check_aspects, read_aspects, weaker_null
from skicp.independence._covariance.prepared import PreparedCovarianceTest, Settings, part_preparer
from skicp.independence._covariance.series_variances import SHARED_SHOCKS, TOO_PERSISTENT
from skicp.independence._covariance.support import check_support

__all__ = [
    "ASPECTS",
    "SHARED_SHOCKS",
    "TOO_PERSISTENT",
    "PreparedCovarianceTest",
    "Settings",
    "check_aspects",
    "check_support",
    "part_preparer",
    "read_aspects",
    "weaker_null",
]

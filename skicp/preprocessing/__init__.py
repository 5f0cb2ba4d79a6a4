"""Shape the list of candidates: add past values, or keep the most relevant."""

from skicp.preprocessing._lags import add_lags, is_lag
from skicp.preprocessing._marginal import MarginalSelector

__all__ = ["MarginalSelector", "add_lags", "is_lag"]

"""Shape the list of candidates: add past values or group means, or keep the most relevant."""

from skicp.preprocessing._group_means import GroupMeans
from skicp.preprocessing._lags import add_lags, is_lag
from skicp.preprocessing._marginal import MarginalSelector

__all__ = ["GroupMeans", "MarginalSelector", "add_lags", "is_lag"]

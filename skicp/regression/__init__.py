"""Regressors that model the target given a set of candidates."""

from skicp.regression._gam import GAMRegressor
from skicp.regression._spline import SplineRegressor

__all__ = ["GAMRegressor", "SplineRegressor"]

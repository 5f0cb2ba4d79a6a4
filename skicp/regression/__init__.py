"""Models of the target, given a set of candidates."""

from skicp.regression._classes import SplineClassifier
from skicp.regression._gam import GAMRegressor
from skicp.regression._regressor import SplineRegressor
from skicp.regression._survival import SplineSurvival

__all__ = ["GAMRegressor", "SplineClassifier", "SplineRegressor", "SplineSurvival"]

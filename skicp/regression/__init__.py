"""Regressors that model the target given a set of candidates."""

from skicp.regression._design import row_chunks
from skicp.regression._foreign import HeldOut, checked_predictions, fit_on, held_out_predictions
from skicp.regression._forest import Forest
from skicp.regression._gam import GAMRegressor
from skicp.regression._residuals import (
    RefittedResiduals,
    is_exact_fit,
    is_spline,
    prepare_residuals,
    resolve_regressor,
    typical_spread,
)
from skicp.regression._smoothing import PenaltyPath, Smoother
from skicp.regression._spline import SharedSplines, SplineRegressor
from skicp.regression._spline_model import leave_out_residuals, refit_coefficients

__all__ = ["GAMRegressor", "SplineRegressor"]

"""Models of the target, given a set of candidates."""

from skicp.regression._additive import AdditiveModel
from skicp.regression._averaged import Member, fit_average, pick_members, quick_errors
from skicp.regression._classes import Logistic, SplineClassifier
from skicp.regression._design import SetDesign
from skicp.regression._foreign import (
    ClassModel,
    HeldOut,
    checked_predictions,
    fit_on,
    held_out_predictions,
    predicts_classes,
)
from skicp.regression._forest import Forest
from skicp.regression._gam import GAMRegressor
from skicp.regression._held_out_loss import held_out_loss, loss_name, n_loss_terms
from skicp.regression._likelihood import Likelihood, LikelihoodFit
from skicp.regression._penalised_likelihood import Predictors, SharedLikelihood
from skicp.regression._refits import Refitter
from skicp.regression._residuals import (
    RefittedResiduals,
    as_responses,
    is_additive_model,
    is_exact_fit,
    is_spline,
    likelihood_of,
    prepare_residuals,
    resolve_regressor,
    typical_spread,
)
from skicp.regression._ridge import (
    Curves,
    RidgeDesign,
    curve_degree,
    leading_directions,
    linear_fits,
)
from skicp.regression._serial import (
    FEWEST_COSINES,
    flat_cosines,
    most_cosines,
    smooth_multipliers,
    smooth_sums,
)
from skicp.regression._shared_design import SharedDesign
from skicp.regression._smoothing import PenaltyPath, Smoother, SplineFit
from skicp.regression._spline import SharedSplines, SplineRegressor, has_atom
from skicp.regression._spline_model import SplineFunctions
from skicp.regression._steps import centered_within, cut_gains, without_breaks
from skicp.regression._survival import Cox, SplineSurvival, concordance
from skicp.regression._term import Term, row_chunks

__all__ = ["GAMRegressor", "SplineClassifier", "SplineRegressor", "SplineSurvival"]

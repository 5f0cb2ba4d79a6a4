"""Models of the target, given a set of candidates."""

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
from skicp.regression._likelihoods import (
    AdditiveModel,
    Cox,
    Likelihood,
    LikelihoodFit,
    Logistic,
    Predictors,
    SharedLikelihood,
    SplineClassifier,
    SplineSurvival,
    concordance,
    maximise,
)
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
from skicp.regression._splines import (
    Curves,
    Fading,
    PenaltyPath,
    Refitter,
    RidgeDesign,
    SetDesign,
    SharedDesign,
    SharedSplines,
    Smoother,
    SplineFit,
    SplineFunctions,
    SplineRegressor,
    Term,
    additive_part,
    curve_degree,
    has_atom,
    leading_directions,
    leverages,
    linear_fits,
    row_chunks,
)

__all__ = ["GAMRegressor", "SplineClassifier", "SplineRegressor", "SplineSurvival"]

"""Effects of interventions, with confidence bands."""

from skicp.effects._prediction import predict_rows
from skicp.effects._predictive_set import PredictiveChoice, choose_predictive_set, error_of_all
from skicp.effects._predictor import OfClasses, models_probabilities, predictor_of
from skicp.effects._query import estimate_effect, set_residuals
from skicp.effects._result import Effect

__all__ = ["Effect"]

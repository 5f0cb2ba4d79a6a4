"""Effects of interventions, with confidence bands."""

from skicp.effects._predictor import OfClasses, models_probabilities
from skicp.effects._query import (
    estimate_effect,
    predict_rows,
    predictive_set,
    predictor_of,
    set_residuals,
)
from skicp.effects._result import Effect

__all__ = ["Effect"]

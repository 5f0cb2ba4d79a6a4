"""Effects of interventions, with confidence bands."""

from skicp.effects._fitted_sets import OfClasses, Part, fitted_sets, models_probabilities
from skicp.effects._query import estimate_effect, set_residuals
from skicp.effects._result import Effect

__all__ = ["Effect"]

"""Effects of interventions, with confidence bands."""

from skicp.effects._query import estimate_effect, predictive_set, predictor_of
from skicp.effects._result import Effect

__all__ = ["Effect"]

"""Effects of interventions, with confidence bands."""

from skicp.effects._fitted_sets import OfClasses, Part, fitted_sets, models_probabilities
from skicp.effects._query import (
    DEFAULT_OPTIONS,
    NO_SET_WITH_ALL_KNOWN,
    Question,
    estimate_effect,
    set_residuals,
)
from skicp.effects._result import Effect
from skicp.effects._sizes import Size, averaged_curve, by_class, effect_frame, effect_sizes
from skicp.effects._union import why_undecided

__all__ = ["Effect"]

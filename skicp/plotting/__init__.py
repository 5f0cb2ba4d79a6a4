"""Pictures of a fitted search. They need matplotlib: the ``plot`` extra."""

from skicp.plotting._candidates import RobustnessDisplay, VariablePValueDisplay
from skicp.plotting._changes import MechanismChangeDisplay
from skicp.plotting._effect_table import EffectTableDisplay
from skicp.plotting._effects import EffectCurveDisplay, EffectIntervalDisplay
from skicp.plotting._graph import GraphDisplay
from skicp.plotting._residuals import ResidualDisplay
from skicp.plotting._set_pvalues import SetPValueDisplay
from skicp.plotting._stability import StabilityDisplay

__all__ = [
    "EffectCurveDisplay",
    "EffectIntervalDisplay",
    "EffectTableDisplay",
    "GraphDisplay",
    "MechanismChangeDisplay",
    "ResidualDisplay",
    "RobustnessDisplay",
    "SetPValueDisplay",
    "StabilityDisplay",
    "VariablePValueDisplay",
]

"""Pictures of a fitted search. They need matplotlib: the ``plot`` extra."""

from skicp.plotting._changes import MechanismChangeDisplay
from skicp.plotting._effect_curve import EffectCurveDisplay
from skicp.plotting._effect_interval import EffectIntervalDisplay
from skicp.plotting._graph import GraphDisplay
from skicp.plotting._png import illustrated  # noqa: F401
from skicp.plotting._residuals import ResidualDisplay
from skicp.plotting._robustness import RobustnessDisplay
from skicp.plotting._set_pvalues import SetPValueDisplay
from skicp.plotting._variable_pvalues import VariablePValueDisplay

__all__ = [
    "EffectCurveDisplay",
    "EffectIntervalDisplay",
    "GraphDisplay",
    "MechanismChangeDisplay",
    "ResidualDisplay",
    "RobustnessDisplay",
    "SetPValueDisplay",
    "VariablePValueDisplay",
]

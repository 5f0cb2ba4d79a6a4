"""Nonlinear invariant causal prediction as scikit-learn estimators."""

from skicp import (
    datasets,
    effects,
    exceptions,
    independence,
    metrics,
    preprocessing,
    regression,
    sets,
)
from skicp._estimators import (
    InvariantGraph,
    MechanismChangeDetector,
    NonlinearICP,
    NonlinearICPClassifier,
    NonlinearICPSurvival,
)
from skicp._version import __version__

__all__ = [
    "InvariantGraph",
    "MechanismChangeDetector",
    "NonlinearICP",
    "NonlinearICPClassifier",
    "NonlinearICPSurvival",
    "__version__",
    "datasets",
    "effects",
    "exceptions",
    "independence",
    "metrics",
    "preprocessing",
    "regression",
    "sets",
]

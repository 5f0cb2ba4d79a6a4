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
from skicp._changes.estimator import MechanismChangeDetector
from skicp._estimators.classifier import NonlinearICPClassifier
from skicp._estimators.regressor import NonlinearICP
from skicp._estimators.survival import NonlinearICPSurvival
from skicp._graph.estimator import InvariantGraph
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

"""The estimators: parameters in, attributes out."""

from skicp._estimators.changes import MechanismChangeDetector
from skicp._estimators.classifier import NonlinearICPClassifier
from skicp._estimators.graph import InvariantGraph
from skicp._estimators.regressor import NonlinearICP
from skicp._estimators.survival import NonlinearICPSurvival

__all__ = [
    "InvariantGraph",
    "MechanismChangeDetector",
    "NonlinearICP",
    "NonlinearICPClassifier",
    "NonlinearICPSurvival",
]

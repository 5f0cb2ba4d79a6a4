"""Nonlinear invariant causal prediction as scikit-learn estimators."""

from skicp import datasets, effects, exceptions, independence, metrics, regression, sets
from skicp._estimators import NonlinearICP
from skicp._version import __version__

__all__ = [
    "NonlinearICP",
    "__version__",
    "datasets",
    "effects",
    "exceptions",
    "independence",
    "metrics",
    "regression",
    "sets",
]

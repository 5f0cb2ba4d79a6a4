"""Additive models of classes and of survival, on the same bases as the splines."""

from skicp.regression._likelihoods.additive import AdditiveModel
from skicp.regression._likelihoods.classes import Logistic, SplineClassifier
from skicp.regression._likelihoods.likelihood import Likelihood, LikelihoodFit
from skicp.regression._likelihoods.newton import maximise
from skicp.regression._likelihoods.penalised import Predictors, SharedLikelihood
from skicp.regression._likelihoods.survival import Cox, SplineSurvival, concordance

__all__ = [
    "AdditiveModel",
    "Cox",
    "Likelihood",
    "LikelihoodFit",
    "Logistic",
    "Predictors",
    "SharedLikelihood",
    "SplineClassifier",
    "SplineSurvival",
    "concordance",
    "maximise",
]

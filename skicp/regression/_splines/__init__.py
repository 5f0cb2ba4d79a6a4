"""Penalised splines of a number: their bases, designs, smoothness and refits."""

from skicp.regression._splines.basis import ColumnBasis
from skicp.regression._splines.design import SetDesign
from skicp.regression._splines.fading import Fading, additive_part, leverages
from skicp.regression._splines.functions import SplineFunctions
from skicp.regression._splines.products import product_factors
from skicp.regression._splines.refits import Refitter
from skicp.regression._splines.regressor import SharedSplines, SplineRegressor, has_atom
from skicp.regression._splines.ridge import (
    Curves,
    RidgeDesign,
    curve_degree,
    leading_directions,
    linear_fits,
)
from skicp.regression._splines.shared_design import SharedDesign
from skicp.regression._splines.smoothing import PenaltyPath, Smoother, SplineFit
from skicp.regression._splines.term import Term, row_chunks

__all__ = [
    "ColumnBasis",
    "Curves",
    "Fading",
    "PenaltyPath",
    "Refitter",
    "RidgeDesign",
    "SetDesign",
    "SharedDesign",
    "SharedSplines",
    "Smoother",
    "SplineFit",
    "SplineFunctions",
    "SplineRegressor",
    "Term",
    "additive_part",
    "curve_degree",
    "has_atom",
    "leading_directions",
    "leverages",
    "linear_fits",
    "product_factors",
    "row_chunks",
]

"""Fade a model's products out where a row is unlike those that it was fitted on.

Products of correlated columns cancel on the data and explode beside them, also within each
column's range. A row's leverage says how far beside the data it lies.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from skicp._data import Array


@dataclass(frozen=True)
class Fading:
    """`factor` is the lower Cholesky factor of the penalised Gram matrix."""

    factor: Array
    familiar_leverage: float

    def __call__(self, features: Array, whole: Array, additive: Array) -> Array:
        """Move the `whole` predictions towards the `additive` ones as the leverage grows."""
        kept = self.kept(features)
        return np.where(kept < 1, additive + kept * (whole - additive), whole)

    def kept(self, features: Array) -> Array:
        """Return the share of the products that each row keeps."""
        return np.minimum(self.familiar_leverage / leverages(self.factor, features), 1.0)


def leverages(factor: Array, features: Array) -> Array:
    """Return the diagonal of the hat matrix. `features` has one row per feature."""
    whitened = lapack.dtrtrs(factor, features, lower=1)[0]
    return np.einsum("ij,ij->j", whitened, whitened)


def additive_part(gram: Array, penalty: Array, additive: Array, coefficients: Array) -> Array:
    """Project functions, one per column of `coefficients`, on the `additive` features."""
    matrix = gram[np.ix_(additive, additive)]
    # The tiny share keeps duplicated columns solvable.
    matrix = matrix + np.diag(penalty[additive] + 1e-9 * matrix.diagonal())
    projected = np.zeros_like(coefficients)
    projected[additive] = lapack.dposv(matrix, gram[additive] @ coefficients)[1]
    return projected

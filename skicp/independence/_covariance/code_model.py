"""The regression of the environment's codes on a set."""

import numpy as np

from skicp._data import Array
from skicp.regression import RidgeDesign, SetDesign, Smoother


class CodeModel:
    """The smoother H of a design whose responses include the codes C."""

    def __init__(self, design: SetDesign | RidgeDesign, smoother: Smoother) -> None:
        self.design, self.smoother = design, smoother
        self._last: tuple[slice, Array, Array] | None = None

    def residuals(self, responses: slice) -> tuple[Array, Array]:
        """Return R = (I - H)² C, and R'R. The check for misfit and the comparison ask in turn."""
        if self._last is None or self._last[0] != responses:
            residuals = self.design.responses[responses]
            if self.design.terms:
                moments = self.design.moments_of(responses)
                fitted = self.design.expand(twice_smoothed(self.smoother, moments))
                residuals = np.subtract(residuals, fitted, out=fitted)
            self._last = responses, residuals, residuals @ residuals.T
        return self._last[1:]


def twice_smoothed(smoother: Smoother, moments: Array) -> Array:
    """Return the coefficients of (2H - H²) C, given B'C.

    Smoothing what the first pass left undoes most of the penalty's shrinkage.
    """
    coefficients = smoother.solve(moments)
    return coefficients + smoother.solve(smoother.penalty[:, None] * coefficients)

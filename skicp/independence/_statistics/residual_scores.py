"""Functions of the residuals, each sensitive to one aspect of their distribution."""

import numpy as np

from skicp._data import Array

ASPECTS = ("location", "scale", "shape", "shape")
# The square of the location score is efficient for the scale of t noise with this many
# degrees of freedom, and loses little on normal noise.
_TAIL_WEIGHT = 5.0
_NORMAL_QUARTILE_OF_SIZE = 1.15


def residual_scores(residuals: Array, out: Array) -> None:
    """Write centred scores of location, scale, skew and peakedness into the rows of `out`."""
    location, scale, skew, peak = out
    np.multiply(residuals, residuals, out=scale)
    peak[:] = scale
    peak.partition(3 * len(peak) // 4)
    variance = max(peak[3 * len(peak) // 4] / _NORMAL_QUARTILE_OF_SIZE**2, 1e-20 * scale.mean())
    scale /= variance
    np.log(np.add(scale, 0.05, out=peak), out=peak)
    scale += _TAIL_WEIGHT
    scale *= variance
    np.divide(residuals, np.sqrt(scale, out=scale), out=location)
    np.multiply(location, location, out=scale)
    np.multiply(location, scale, out=skew)
    out -= out.mean(axis=1, keepdims=True)
    remove_direction(out[2:3], location)


def remove_direction(rows: Array, direction: Array) -> None:
    """Make each row orthogonal to `direction`, in place."""
    norm = direction @ direction
    if norm > 1e-20:
        rows -= (rows @ direction / norm)[:, None] * direction

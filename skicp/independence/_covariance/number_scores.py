"""Scores of a numeric target: location, scale, skew, peakedness and slopes."""

import numpy as np

from skicp._data import Array, Column, Columns
from skicp.independence._covariance.scores import (
    LOCATION_WEIGHT,
    Scores,
    Slope,
    as_flexible_as,
    with_slopes,
)
from skicp.independence._statistics import less_regression
from skicp.regression import (
    HeldOut,
    PenaltyPath,
    SetDesign,
    SharedSplines,
    Smoother,
    has_atom,
    is_exact_fit,
    typical_spread,
)

_ASPECTS = ("location", "scale", "shape", "shape")
_WEIGHTS = (LOCATION_WEIGHT, 0.36, 0.04, 0.11)
# The square of the location score is efficient for the scale of t noise with this many
# degrees of freedom, and loses little on normal noise.
TAIL_WEIGHT = 5.0
# Keeps the logarithm finite where a residual is 0.
PEAK_OFFSET = 0.05
# The upper quartile of |Z|, for a standard normal Z.
_NORMAL_QUARTILE = 1.15


class NumberScorer:
    """Scores the residuals of splines, or of the user's regressor if it is `refitted`.

    `offsets` are the rows of the design's responses along which the mean is free to differ.
    """

    def __init__(
        self,
        splines: SharedSplines,
        which: int,
        target: Column,
        refitted: HeldOut | None,
        aspects: frozenset[str],
        offsets: slice | None,
    ) -> None:
        self.splines, self.which, self.refitted = splines, which, refitted
        self.aspects, self.offsets = aspects, offsets
        self.spread = typical_spread(target.values)
        # Where many rows share a value, their scores are a sharp function of the fit.
        self.has_atom = has_atom(target.values)

    def __call__(self, columns: Columns, path: PenaltyPath, slopes: list[Slope]) -> Scores | None:
        design, fit = path.design, self.splines.fit(columns, self.which, path)[1]
        if self.refitted is None:
            residuals = design.responses[self.which] - fit.fitted
        else:
            residuals = self.refitted.residuals(columns, self.which)
        if self.offsets is not None:
            residuals = _less_offsets(residuals, design, fit.smoother, self.offsets)
        if is_exact_fit(residuals, self.spread):
            return None
        # A bounded score's mean depends on the shape, so where that may differ, moments serve.
        n_plain = len(_ASPECTS) if "shape" in self.aspects else 2
        values = np.empty((n_plain + len(slopes), len(residuals)))
        location, scale_and_shape = values[0], values[1:n_plain]
        write = write_residual_scores if "shape" in self.aspects else _write_moment_scores
        write(residuals, out=values[:n_plain])
        smoother = fit.smoother
        if self.has_atom and design.terms:
            _remove_functions_of(fit.fitted, values[:n_plain])
        if design.terms and self.aspects & {"scale", "shape"}:
            smoother = _allow_for_spread(path, smoother, scale_and_shape)
        if "scale" not in self.aspects:
            _remove_direction(scale_and_shape[1:], scale_and_shape[0])
        for row, slope in zip(values[n_plain:], slopes, strict=True):
            np.multiply(location, slope.code, out=row)
        sloped = [slope.column for slope in slopes]
        families, weights = with_slopes(_ASPECTS[:n_plain], _WEIGHTS[:n_plain], sloped)
        return Scores(
            values=values,
            variances=None,
            families=families,
            weights=weights,
            smoother=smoother,
            explained=1 - residuals @ residuals / design.totals[self.which],
            may_be_misfit=self.has_atom,
        )


def _less_offsets(residuals: Array, design: SetDesign, smoother: Smoother, offsets: slice) -> Array:
    """Return the residuals of the model that also has the codes, by Frisch, Waugh and Lovell."""
    codes = design.responses[offsets]
    left = codes - design.expand(smoother.solve(design.moments[:, offsets]))
    return residuals - np.linalg.lstsq(codes @ left.T, codes @ residuals, rcond=1e-9)[0] @ left


def _write_moment_scores(residuals: Array, out: Array) -> None:
    """Write the centred r and r² into the rows of `out`, in units of the residuals' spread."""
    out[0] = (residuals - residuals.mean()) / residuals.std()
    out[1] = out[0] ** 2 - 1


def write_residual_scores(residuals: Array, out: Array) -> None:
    """Write the centred scores of location, scale, skew and peakedness into the rows of `out`.

    With z = r / sigma and u = z / sqrt(5 + z²), they are u, u², u³ and log(z² + 0.05). They are
    worked out in place, as this runs on all rows for every set.
    """
    location, scale, skew, peak = out
    squares = np.multiply(residuals, residuals, out=scale)
    variance = _robust_variance(squares, workspace=peak)
    squares /= variance
    np.log(np.add(squares, PEAK_OFFSET, out=peak), out=peak)
    squares += TAIL_WEIGHT
    squares *= variance
    np.divide(residuals, np.sqrt(squares, out=squares), out=location)
    np.multiply(location, location, out=scale)
    np.multiply(location, scale, out=skew)
    out -= out.mean(axis=1, keepdims=True)
    _remove_direction(skew[None], location)


def _robust_variance(squares: Array, workspace: Array) -> float:
    """Return sigma², from the upper quartile, which a large share of zeros leaves positive."""
    position = 3 * len(squares) // 4
    workspace[:] = squares
    workspace.partition(position)
    return float(max(workspace[position] / _NORMAL_QUARTILE**2, 1e-20 * squares.mean()))


def _allow_for_spread(path: PenaltyPath, of_mean: Smoother, scores: Array) -> Smoother:
    """Regress the fitted spread out of `scores`, in place, and return the environment's smoother.

    Only directions in which the target's mean or spread moves can bias the products, so the
    environment is smoothed as lightly as either of those needs. Removing more costs power.
    """
    design, scale = path.design, scores[0]
    moments = design.project(scale[None], len(design.gram))
    smoother = as_flexible_as(path, of_mean, moments, np.array([scale @ scale]))
    fitted_spread = design.expand(smoother.solve(moments))[0]
    _remove_direction(scores, fitted_spread)
    return smoother


def _remove_functions_of(fitted: Array, scores: Array) -> None:
    """Regress a quartic in the fitted values out of `scores`, in place."""
    spread = fitted.std()
    if spread > 0:
        powers = np.polynomial.legendre.legvander(np.tanh((fitted - fitted.mean()) / spread), 4).T
        scores[:] = less_regression(scores, powers)


def _remove_direction(rows: Array, direction: Array) -> None:
    """Make each row orthogonal to `direction`, in place."""
    norm = direction @ direction
    if norm > 1e-20:
        rows -= (rows @ direction / norm)[:, None] * direction

"""One set's band from the instrumental test: the effects that its statistic does not reject."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, optimize, special

from skicp._base.warning import paced
from skicp._data.sample import (
    Array,
    Column,
    Columns,
    Label,
    Sample,
    encode,
    feature_owners,
    standardize,
)
from skicp.effects._bands import Band, Query
from skicp.independence._anderson_rubin import InstrumentMoments
from skicp.independence._instrumental import instruments

# Distances from the estimate, in standard deviations, at which to look for the band's ends.
_DISTANCES = np.geomspace(1e-3, 1e4, 15)


def instrumental_band(
    query: Query, columns: Columns, sample: Sample, controls: Sequence[Label]
) -> Band:
    """Each row's answer is a multiple of one combination of the slopes, whose band is sought."""
    columns = sample.varying(columns)
    X, y = _features(sample.candidates, columns), sample.targets[0].values
    start = X.mean(axis=0) if query.baseline is None else _features(query.baseline, columns)
    steps = _features(query.table, columns) - start
    if query.average:
        steps = steps.mean(axis=0, keepdims=True)
    own = sample.select(columns)
    is_control = np.array([c.label in controls for c in own], bool)[feature_owners(own, True)]
    # A control that moves needs its slope, and is its own instrument.
    has_slope = (~is_control | np.nan_to_num(steps).any(axis=0)) & (X.std(axis=0) > 0)
    scaled = standardize(X)
    moments = InstrumentMoments.of(
        np.column_stack([(y - y.mean()) / y.std(), scaled[:, has_slope]]),
        np.hstack([instruments(sample), scaled[:, has_slope & is_control]]),
        scaled[:, is_control & ~has_slope],
        sample.groups,
    )
    profile = _Profile(moments, query.alpha, query.simultaneous)
    sides = y.std() * profile.bands(steps[:, has_slope] / X.std(axis=0)[has_slope])
    if query.baseline is None:
        residuals = y - y.mean() - y.std() * scaled[:, has_slope] @ np.nan_to_num(profile.slopes)
        sums = residuals if sample.groups is None else np.bincount(sample.groups, residuals)
        reach = special.ndtri(1 - query.alpha / 2) * np.linalg.norm(sums) / len(y)
        sides += y.mean() + np.array([[0], [-reach], [reach]])
    if query.shape:
        # Of two classes, the first's probability is what the second's leaves.
        whole = 1.0 if query.baseline is None else 0.0
        sides = np.clip(np.stack([whole - sides[[0, 2, 1]], sides], axis=2), *query.within((0, 1)))
    return sides[0], sides[1], sides[2]


def _features(table: Sequence[Column], columns: Columns) -> Array:
    return encode([table[k] for k in columns], len(table[0].values), drop_first=True)


class _Profile:
    """The statistic at its minimum over all slopes that give a combination some value."""

    def __init__(self, moments: InstrumentMoments, alpha: float, is_simultaneous: bool) -> None:
        self.moments, starts = moments, moments.starts()
        n_slopes = len(moments.gram) - 1
        least, best = moments.minimum(starts, len(starts))
        is_identified = n_slopes <= moments.n_instruments and len(starts) > n_slopes and best[0]
        self.slopes = -best[1:] / best[0] if is_identified else np.full(n_slopes, np.nan)
        n_free = n_slopes if is_simultaneous else 1
        degrees_of_freedom = max(moments.n_instruments - n_slopes, 0) + n_free
        # A set that only just passes would otherwise get a band of next to no width.
        self.critical = max(
            special.chdtri(degrees_of_freedom, alpha), least + special.chdtri(1, alpha)
        )

    def bands(self, steps: Array) -> Array:
        """Return, for each row's `steps` times the slopes, the estimate and the band's ends."""
        sides, lengths = np.zeros((3, len(steps))), np.linalg.norm(steps, axis=1)
        sides[:, np.isnan(lengths)] = np.nan
        rows = np.flatnonzero(lengths > 0)
        directions = np.round(steps[rows] / lengths[rows, None], 10)
        distinct, which = np.unique(directions, axis=0, return_inverse=True)
        if len(rows):
            of_unit = np.transpose([self._band(d) for d in paced(distinct, len(distinct))])
            sides[:, rows] = of_unit[:, which.ravel()] * lengths[rows]
        return sides

    def _band(self, direction: Array) -> tuple[float, float, float]:
        estimate = float(direction @ self.slopes)

        def excess(value: float) -> float:
            return self._excess(np.append(value, direction))

        if np.isnan(estimate) or self._excess(np.append(1.0, 0 * direction)) <= 0:
            return estimate, -np.inf, np.inf
        return estimate, _end(excess, estimate, -1), _end(excess, estimate, 1)

    def _excess(self, normal: Array) -> float:
        """Return by how much the combinations that are orthogonal to `normal` are rejected."""
        starts = self.moments.starts(linalg.null_space(normal[None]))
        return self.moments.minimum(starts, 2)[0] - self.critical


def _end(excess: Callable[[float], float], estimate: float, sign: int) -> float:
    """Return the farthest value on one side that is not rejected."""
    points = estimate + sign * np.append(0, _DISTANCES)
    last = max((k for k in range(1, len(points)) if excess(points[k]) <= 0), default=0)
    if last == len(points) - 1 or excess(points[last]) > 0:
        return sign * np.inf
    return float(optimize.brentq(excess, points[last], points[last + 1], rtol=1e-6))

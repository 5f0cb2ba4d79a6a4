"""The variance V of the sums T = R's, for independent rows, for groups and for series.

This is the only step that depends on how the rows are dependent. Each estimator takes the
scores s and the residual codes R, which have one row per code.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from skicp._data import Array, Column, Sample, Series, UntestableError
from skicp.independence._base import has_single_groups
from skicp.independence._covariance.scores import Scores
from skicp.regression import (
    FEWEST_COSINES,
    flat_cosines,
    most_cosines,
    row_chunks,
    smooth_sums,
    without_breaks,
)

# The signs of five groups have 16 patterns, up to an overall sign, so no p-value is below 0.05.
FEWEST_GROUPS = 6
TOO_PERSISTENT = "The series is too short for its dependence."


class Variance(NamedTuple):
    """One entry per family."""

    matrices: Array  # V
    n_units: Any  # N, the number of independent units
    # Each unit's share of T, as a column. Empty if the units are rows.
    unit_sums: list[Array]


class VarianceEstimator(Protocol):
    def __call__(self, scores: Scores, residual_codes: Array) -> Variance: ...


def variance_estimator(sample: Sample, environment: Column, codes: Array) -> VarianceEstimator:
    """Choose the estimator that suits a sample's dependence."""
    by_group = None
    if sample.groups is not None and sample.has_dependent_rows:
        by_group = GroupVariance(group_summation(sample.groups))
    if sample.series is None:
        return by_group or RowVariance()
    groups_suffice = sample.n_groups >= FEWEST_GROUPS and not has_single_groups(sample)
    return SeriesVariance(
        sample.series,
        level_codes=None if environment.levels is None else codes,
        may_break=sample.over_time,
        fallback=by_group if groups_suffice else None,
    )


class RowVariance:
    """V = sum over rows of v R R'."""

    def __call__(self, scores: Scores, residual_codes: Array) -> Variance:
        matrices = weighted_grams(scores.variances, residual_codes)
        return Variance(matrices, n_units=residual_codes.shape[1], unit_sums=[])


@dataclass(frozen=True)
class GroupVariance:
    """V = sum over groups of U U', where U is a group's sum of s R."""

    summation: sparse.csr_array

    def __call__(self, scores: Scores, residual_codes: Array) -> Variance:
        unit_sums = [(self.summation @ (residual_codes * score).T).T for score in scores.values]
        return _from_units(unit_sums, scores, residual_codes)


@dataclass(frozen=True)
class SeriesVariance:
    """As for groups, with smooth windows of time as the units, as many as the dependence allows.

    `level_codes` are the codes of a discrete environment. With `may_break`, the environment is
    time itself. `fallback` serves where the dependence is too strong for the series' length.
    """

    series: Series
    level_codes: Array | None
    may_break: bool
    fallback: VarianceEstimator | None

    def __call__(self, scores: Scores, residual_codes: Array) -> Variance:
        noise = self._without_changes(scores.values, residual_codes)
        weights = residual_codes if self.level_codes is None else with_last_level(residual_codes)
        most = most_cosines(self.series, len(residual_codes))
        n_cosines, factors = flat_cosines(noise, weights, self.series, most)
        if n_cosines[0] < FEWEST_COSINES:
            if self.fallback is None:
                raise UntestableError(TOO_PERSISTENT)
            return self.fallback(scores, residual_codes)
        # One empty unit gives a score that is too persistent a statistic of 0.
        empty = np.zeros((len(residual_codes), 1))
        unit_sums = [
            smooth_sums(residual_codes * score, self.series, count)
            if count >= FEWEST_COSINES
            else empty
            for score, count in zip(scores.values, n_cosines, strict=True)
        ]
        return _from_units(unit_sums, scores, residual_codes, factors)

    def _without_changes(self, scores: Array, residual_codes: Array) -> Array:
        """Take out what differs between environments, which would itself pass for dependence."""
        changes = residual_codes
        if self.level_codes is not None:
            changes = np.vstack([residual_codes, self.level_codes])
        coefficients = np.linalg.lstsq(changes @ changes.T, changes @ scores.T, rcond=1e-9)[0]
        noise = scores - coefficients.T @ changes
        if not self.may_break:
            return noise
        pairs = zip(scores, noise, strict=True)
        return np.array([without_breaks(score, rest, self.series) for score, rest in pairs])


def _from_units(
    unit_sums: list[Array], scores: Scores, residual_codes: Array, factors: Any = 1.0
) -> Variance:
    matrices = np.array([sums @ sums.T for sums in unit_sums]) * np.reshape(factors, (-1, 1, 1))
    if scores.likelihood_fit is not None:
        # Units show only the observed variance; add what the model expects beyond it.
        shortfall = weighted_grams(scores.variances - scores.values**2, residual_codes)
        matrices += positive_part(shortfall)
    return Variance(matrices, np.array([sums.shape[1] for sums in unit_sums]), unit_sums)


def with_last_level(rows: Array) -> Array:
    """Add the row of the level that has no code. Centred indicators add up to 0."""
    return np.vstack([rows, -rows.sum(axis=0)])


def group_summation(groups: Array) -> sparse.csr_array:
    """Return the matrix that sums rows within groups."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def weighted_grams(weights: Array, codes: Array) -> Array:
    """Return the Gram matrix of the rows of `codes` under each row of `weights`."""
    # The products of pairs of codes are formed once, so that one matrix product serves all.
    left, right = _upper_triangle(len(codes))
    packed = np.zeros((len(weights), len(left)))
    for rows in row_chunks(codes.shape[1], 32 * len(left)):
        part, start = codes[:, rows], 0
        pairs = np.empty((len(left), part.shape[1]))
        for k, code in enumerate(part):
            stop = start + len(part) - k
            np.multiply(code, part[k:], out=pairs[start:stop])
            start = stop
        packed += weights[:, rows] @ pairs.T
    grams = np.empty((len(weights), len(codes), len(codes)))
    grams[:, left, right] = grams[:, right, left] = packed
    return grams


@cache
def _upper_triangle(size: int) -> Any:
    return np.triu_indices(size)


def positive_part(matrices: Array) -> Array:
    """Set the negative eigenvalues of each symmetric matrix to 0."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(values, 0)[:, None] @ vectors.transpose(0, 2, 1)

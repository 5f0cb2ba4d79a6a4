"""Placebos: stand-ins for an environment that follow the candidates, but cannot act on the target.

A flexible fit of the real environment on the candidates gives an *index*. A placebo deals out the
real values anew, in the order of  w index + sqrt(1 - w²) noise.  The noise is drawn here, so given
the candidates a placebo is independent of the target. Symbols are those of the page "The method".
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal, special
from sklearn.ensemble import ExtraTreesRegressor

from skicp._data.folds import N_FOLDS, assign_folds, cross_fit
from skicp._data.sample import (
    Array,
    Column,
    Sample,
    centered_ranks,
    codes_by_appearance,
    group_summation,
    indicators,
    is_constant,
    linear_features,
    standardize,
)
from skicp._series.steps import centered_within
from skicp.independence._codes import orthonormal_columns
from skicp.regression import SplineRegressor
from skicp.regression._regressor import SharedSplines
from skicp.regression._residuals import as_responses

# Environments differ along several directions. So many are fitted, and the strongest two are tried.
_MOST_CODES, _MOST_DIRECTIONS = 5, 2
# A rough fit shows a shape well enough, and more trees or rows would only cost time.
_N_TREES, _ROWS_PER_LEAF, _MOST_TREE_ROWS = 20, 5, 5000
# A placebo must differ from the real environment, which may act on the target.
_FEWEST_UNITS, _LARGEST_WEIGHT = 10, 0.99
# An environment is persistent if it varies by at most this share within so many stretches of time.
_N_STRETCHES, _MOST_WITHIN = 40, 0.2
# A planted change is so many standard errors, which good tests find more often than not.
PLANTED_ERRORS, _LARGEST_TILT = 4.5, 0.8


@dataclass(frozen=True)
class Noise:
    """Normal noise on the units, which is as dependent as what the index leaves of the real code.

    `order` sorts the units by group, and then by time.
    """

    groups: Array
    order: Array
    between_groups: float
    autocorrelation: float

    @classmethod
    def like(cls, residuals: Array, groups: Array | None, time: Array | None) -> "Noise":
        n_units = len(residuals)
        groups = np.zeros(n_units, np.intp) if groups is None else codes_by_appearance(groups)[0]
        order = np.lexsort([np.zeros(n_units) if time is None else time, groups])
        within = centered_within(residuals, groups)[order]
        # Each group's mean has cost a degree of freedom.
        variance = within @ within / max(n_units - groups.max() - 1, 1)
        between = 1 - variance / (residuals.var(ddof=1) + 1e-300)
        lag_one = 0.0 if time is None else within[1:] @ within[:-1] / (within @ within + 1e-300)
        return cls(groups, order, float(np.clip(between, 0, 1)), float(np.clip(lag_one, 0, 0.98)))

    def draw(self, rng: np.random.Generator) -> Array:
        phi, shocks = self.autocorrelation, rng.normal(size=len(self.order))
        # The first value has its full variance, so the series is stationary.
        shocks[1:] *= np.sqrt(1 - phi**2)
        within = signal.lfilter([1], [1, -phi], shocks)[np.argsort(self.order)]
        offsets = rng.normal(size=self.groups.max() + 1)[self.groups]
        return np.sqrt(self.between_groups) * offsets + np.sqrt(1 - self.between_groups) * within


@dataclass(frozen=True)
class Placebo:
    """Draws stand-ins for `real`, an environment or a known column, given all of `sample`.

    `units` has each row's unit, whose rows get one value. Other arrays have a column for each unit.
    """

    sample: Sample
    real: Column
    is_known: bool
    units: Array
    values: Array  # the real ones, in the order of their code
    index: Array
    weight: float  # w
    noise: Noise
    scores: Array  # of the target's residuals: a row for each kind of change

    def draw(self, rng: np.random.Generator, change: int | None = None) -> Sample:
        """Return the sample with a placebo. The number `change` picks a change to plant."""
        noise = self.noise.draw(rng)
        if change is not None:
            # By Bayes' rule, a placebo that leans on a score is a change of the target's law. So
            # the target stays as it is, whatever its kind. Among many levels a change must be
            # larger to show, by their number's fourth root.
            errors = PLANTED_ERRORS * max(len(self.real.levels or ()) / 3, 1) ** 0.25
            tilt = min(errors / np.sqrt(len(noise)), _LARGEST_TILT)
            noise = tilt * self.scores[change % len(self.scores)] + np.sqrt(1 - tilt**2) * noise
        latent = self.weight * self.index + np.sqrt(1 - self.weight**2) * noise
        placebo = replace(self.real, values=self.values[np.argsort(np.argsort(latent))][self.units])
        if self.real.levels is not None:
            codes, used = codes_by_appearance(placebo.values)
            placebo = replace(
                placebo, values=codes, levels=tuple(self.real.levels[k] for k in used)
            )
        if self.is_known:
            return replace(self.sample, environments=(), known=(placebo,), over_time=False)
        return replace(self.sample, environments=(placebo,), known=())


def placebos_for(sample: Sample, real: Column, is_known: bool, seed: int) -> Iterator[Placebo]:
    """Yield a placebo for each main direction along which a column follows the other candidates."""
    if is_known:
        sample = sample.only([k for k, label in enumerate(sample.labels) if label != real.label])
    sample = sample.only(sample.varying(range(len(sample.candidates))))
    codes = _codes(real, sample)
    fitted, scores = _flexible_fit(sample, codes, seed), _scores(sample, seed)
    # The codes are orthonormal, so these are the canonical directions of the codes and their fits.
    directions = np.linalg.eigh(fitted @ fitted.T)[1][:, ::-1][:, :_MOST_DIRECTIONS]
    for code, index in zip(directions.T @ codes, directions.T @ fitted, strict=True):
        code, index = _standard(code), _standard(index)
        # Dealing out levels loses a part of the correlation, which the weight makes up for.
        quantiles = special.ndtri((np.arange(len(code)) + 0.5) / len(code))
        weight = np.clip(code @ index / (np.sort(code) @ quantiles), 0, _LARGEST_WEIGHT)

        units, groups, time = _units(sample, real, code)
        firsts, sizes = np.unique(units, return_index=True)[1], np.bincount(units)
        means = (group_summation(units) @ np.vstack([code, index, scores]).T).T / sizes
        of_units, tested = standardize(means.T).T, sample
        if len(sizes) < sample.n_rows:
            # A unit's index reads its other rows too. So it joins the set, to keep the null true.
            tested = replace(
                sample, candidates=(*sample.candidates, _as_column(means[1][units], sample))
            )
        # Rows have an index of their own, whose persistence must not count twice.
        left = (
            of_units[0] - (len(sizes) == sample.n_rows) * (code @ index / len(code)) * of_units[1]
        )
        noise = Noise.like(left, *(v if v is None else v[firsts] for v in (groups, time)))
        values = real.values[firsts][np.argsort(code[firsts], kind="stable")]
        yield Placebo(
            tested, real, is_known, units, values, of_units[1], weight, noise, of_units[2:]
        )


def _codes(real: Column, sample: Sample) -> Array:
    """Return a few orthonormal functions of a column, as rows."""
    if real.levels is None:
        codes = _normal_scores(real.values)[:, None]
    elif len(real.levels) <= _MOST_CODES + 1 or not sample.candidates:
        codes = indicators(real.values, real.commonest_levels()[: _MOST_CODES + 1]).T
    else:
        # Of many levels, keep the contrasts in which the candidates' means and spreads differ most.
        lines = linear_features(sample.candidates, sample.n_rows)
        sums = group_summation(real.values) @ np.hstack([lines, standardize(np.abs(lines))])
        means = (sums / np.bincount(real.values)[:, None])[real.values]
        codes = orthonormal_columns(means)[:, :_MOST_CODES]
    return orthonormal_columns(codes - codes.mean(axis=0)).T


def _flexible_fit(sample: Sample, responses: Array, seed: int) -> Array:
    """Fit rows of responses by splines, and what those leave by trees, which never see the row."""
    if not sample.candidates:
        return np.zeros(responses.shape)
    splines = SharedSplines(SplineRegressor(), sample.candidates, responses, is_one_set=True)
    members = tuple(range(len(sample.candidates)))
    smooth = np.array([splines.fit(members, k)[1].fitted for k in range(len(responses))])
    X = np.hstack([linear_features(sample.candidates, sample.n_rows), standardize(smooth.T)])
    left = standardize((responses - smooth).T)

    def predict(train: Array, test: Array) -> Array:
        rows = np.flatnonzero(train)[:: 1 + train.sum() // _MOST_TREE_ROWS]
        trees = ExtraTreesRegressor(_N_TREES, min_samples_leaf=_ROWS_PER_LEAF, random_state=seed)
        return trees.fit(X[rows], left[rows].squeeze()).predict(X[test]).reshape(test.sum(), -1)

    rough = cross_fit(predict, assign_folds(sample.strata, sample.clusters, N_FOLDS, seed)).T
    # Trees that have found nothing get no say, and those that have are scaled to fit.
    slopes = np.sum(rough * (responses - smooth), axis=1) / (np.sum(rough**2, axis=1) + 1e-300)
    return smooth + np.maximum(slopes, 0)[:, None] * rough


def _scores(sample: Sample, seed: int) -> Array:
    """Return, as rows, what differs under a change of the mean, of a slope, and of the spread."""
    target = as_responses(sample.targets[:1], sample.durations)[-1:]
    is_number = sample.target_kind() == "number"
    residuals = (target - _flexible_fit(sample, target, seed))[0]
    # Ranks tame outliers. The residuals of classes are bounded, and their ranks follow the fit.
    location = _normal_scores(residuals) if is_number else residuals
    scores = [location]
    if sample.candidates:
        lines = linear_features(sample.candidates, sample.n_rows)
        strongest = np.abs(target @ lines).argmax()
        scores.append(location * centered_ranks(lines[:, strongest]))
    if is_number:
        scores.append(_normal_scores(np.abs(residuals)))
    return np.array(scores)


def _units(sample: Sample, real: Column, code: Array) -> tuple[Array, Array | None, Array | None]:
    """Return the units within which a code hardly varies, and the groups and time to heed."""
    groups = sample.groups if sample.has_dependent_rows else None
    time = None if sample.time is None else sample.time.values
    choices: list[tuple[Array, float, Array | None, Array | None]] = []
    if groups is not None:
        choices.append((groups, 1e-9, None, None))
    if sample.series is not None:
        choices.append((sample.series.blocks(_N_STRETCHES), _MOST_WITHIN, groups, time))
    if time is not None:
        choices.append((np.unique(time, return_inverse=True)[1], 1e-9, None, time))
    for units, most_within, *links in choices:
        firsts = np.unique(units, return_index=True)[1]
        # With a unit or so for each level, a placebo would be the real column under other names.
        are_enough = len(firsts) >= max(_FEWEST_UNITS, 2 * len(real.levels or ()))
        are_enough &= not is_constant(real.values[firsts])
        if are_enough and centered_within(code, units).var() <= most_within:
            return units, links[0], links[1]
    return np.arange(sample.n_rows), groups, time


def _as_column(index: Array, sample: Sample) -> Column:
    """Labels are all names or all positions, and a test from elsewhere may get them in a frame."""
    has_names = any(isinstance(label, str) for label in sample.labels)
    return Column("placebo index" if has_names else -1, index)


def _normal_scores(values: Array) -> Array:
    return special.ndtri((1 + centered_ranks(values)) / 2)


def _standard(values: Array) -> Array:
    return standardize(values[:, None])[:, 0]

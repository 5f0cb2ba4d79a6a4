"""What a hidden cause could have done to a claim: how strong it must be, and one sign of it.

Both use least squares with a cubic in each column, since their theory is that of least squares.
"""

import numpy as np
from scipy import special

from skicp import sets
from skicp._data.sample import Array, Columns, Sample, linear_features
from skicp._search.fit import Fit
from skicp._series.steps import centered_within
from skicp.independence._codes import less_regression
from skicp.preprocessing import is_lag
from skicp.preprocessing._group_means import group_means, varies_within_and_between
from skicp.regression._index import polynomials
from skicp.regression._residuals import as_responses

# More rows would cost time, and change no advice.
_MOST_ROWS = 50_000
# With fewer groups, the variance of the comparison is too rough.
_FEWEST_GROUPS = 10
# Where the groups' offsets are most of the noise, the test is weak and the advice costs little.
_LEVEL, _LEVEL_WITH_LARGE_OFFSETS = 0.01, 0.1


def confounding(fit: Fit) -> Array:
    """For the claims that rest on known columns, the robustness value; NaN for the others.

    A hidden cause erases a claim's effect on the mean if it explains this share of the residual
    variance of both the parent and the target (Cinelli and Hazlett, 2020).
    """
    result = fit.result
    values, robustness = np.full(len(result.labels), np.nan), result.robustness()
    if not result.by_knowledge:
        return values
    sample, columns = _adjusted(fit, result.parents)
    responses = as_responses(sample.targets, sample.durations)
    for column in result.by_knowledge:
        others = _features(sample, tuple(k for k in columns if k != column))
        own = less_regression(_features(sample, (column,))[1:], others)
        before = less_regression(responses, others)
        left = np.sum(less_regression(before, own) ** 2, axis=1) / np.sum(
            before**2 + 1e-300, axis=1
        )
        # Chance alone gives each feature a share of 1 / n, and the root an error of 1 / sqrt(n).
        share = max(1 - left.min() - (len(own) - 1) / sample.n_rows, 0)
        of_mean = max(np.sqrt(share) - special.ndtri(1 - result.alpha) / np.sqrt(sample.n_rows), 0)
        # The robustness is a lower confidence bound too, but counts a change of spread as well.
        partial_r2 = min(np.minimum(robustness[column], of_mean) ** 2, 1 - 1e-12)
        cohens_f2 = partial_r2 / (1 - partial_r2)
        values[column] = (np.sqrt(cohens_f2**2 + 4 * cohens_f2) - cohens_f2) / 2
    return values


def differ_between_groups(fit: Fit) -> tuple[Columns, Columns]:
    """Find the claimed or known columns whose slope between groups is not the one within them.

    This is Mundlak's test of the group means. Also return all columns that were given one.
    """
    result = fit.result
    if not (result.accepted and fit.sample.has_dependent_rows):
        return (), ()
    sample, columns = _adjusted(fit, result.parents)
    groups, n_groups = sample.groups, sample.n_groups
    if groups is None or not _FEWEST_GROUPS <= n_groups < sample.n_rows:
        return (), ()
    controls, means = _features(sample, columns), {}
    for k in sets.union([result.found, result.space.known]):
        column = sample.candidates[k]
        # A lag's mean holds the present, so it always predicts the target.
        if not is_lag(column.label) and varies_within_and_between(column, groups):
            own = np.nan_to_num(group_means([column], groups)[groups].T)
            own = (own - own.mean(axis=1, keepdims=True)) / (own.std() + 1e-300)
            # Means that are among the columns already have nothing left.
            if np.mean(less_regression(own, controls) ** 2) > 1e-6:
                means[k] = own
    # Each mean costs a group's worth of information.
    spare = n_groups - 1 - sum(map(len, means.values()))
    if not means or spare < _FEWEST_GROUPS - 2:
        return (), ()

    responses = less_regression(as_responses(sample.targets, sample.durations), controls)
    added = less_regression(np.vstack(list(means.values())), controls)
    residuals, precision = less_regression(responses, added), np.linalg.pinv(added @ added.T, 1e-9)
    owners = np.repeat(list(means), [len(own) for own in means.values()])
    pvalues = dict.fromkeys(means, 1.0)
    for response, left in zip(responses, residuals, strict=True):
        slopes = precision @ added @ response
        sums = precision @ np.array([np.bincount(groups, row * left) for row in added])
        for k in means:
            own = owners == k
            variance = sums[own] @ sums[own].T * n_groups / spare
            statistic = slopes[own] @ np.linalg.lstsq(variance, slopes[own], 1e-12)[0] / own.sum()
            pvalues[k] = min(
                pvalues[k], len(responses) * special.fdtrc(own.sum(), spare, statistic)
            )
    within = sum(np.sum(centered_within(row, groups) ** 2) for row in residuals)
    has_large_offsets = (
        within / (sample.n_rows - n_groups) < np.sum(residuals**2) / sample.n_rows / 2
    )
    if len(means) * min(pvalues.values()) > (
        _LEVEL_WITH_LARGE_OFFSETS if has_large_offsets else _LEVEL
    ):
        return (), ()
    return tuple(k for k in means if pvalues[k] <= _LEVEL_WITH_LARGE_OFFSETS), tuple(means)


def _adjusted(fit: Fit, parents: Columns) -> tuple[Sample, Columns]:
    """Return the parents and known columns, and the rows that they can use."""
    columns = sets.union([parents, fit.result.space.known])
    rows = fit.tested.usable_rows(columns, fit.result.invalid_environments)
    # If the known columns are never complete together, gaps stand at the mean.
    sample = fit.tested.take(rows) if rows.mean() > 0.1 else fit.tested
    return sample if sample.has_dependent_rows else sample.evenly_spaced(_MOST_ROWS), columns


def _features(sample: Sample, columns: Columns) -> Array:
    """Return, as rows, a constant, each column's lines, and the bends of those that have any."""
    parts = [np.ones((1, sample.n_rows))]
    for column in sample.select(columns):
        parts.append(linear_features([column], sample.n_rows, drop_first=True).T)
        if column.levels is None and len(np.unique(parts[-1])) > 2:
            parts.append(polynomials(parts[-1], range(2, 4)))
    return np.vstack(parts)

"""What changed about a flagged variable, where, and by how much. None of it is a test."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from skicp._base.threads import one_blas_thread
from skicp._base.warning import collected_warnings
from skicp._changes.reference import Reference, reference_rows
from skicp._changes.result import IN_GROUP, ChangeFit
from skicp._data.frames import level_order
from skicp._data.sample import Array, Column, Label, Sample, UntestableError, is_constant
from skicp._report.render import show_times
from skicp._search.fit import Fit
from skicp.independence import Finding, ResidualCovarianceTest
from skicp.independence._registry import offers, preparable
from skicp.independence._residual_covariance import strongest_score
from skicp.regression import SplineRegressor
from skicp.regression._regressor import SharedSplines

_IN_WORDS = {"location": "mean", "scale": "spread", "shape": "shape", "slope": "slope"}
# A continuous environment is cut at this many quantiles to find the stretch that differs.
_N_CUTS = 50
# Keeping an effect distorts a description more than dropping a weak cause does.
_SEEMS_A_CAUSE = 0.01
# Shape says least, so it is named only if no other aspect differs as clearly as this.
_CLEAR = 1e-6
# Environments are described together if this p-value finds them alike, and each is so many
# standard errors from the reference.
_ALIKE, _CLEARLY_OFF = 0.05, 3.0


class Change(NamedTuple):
    """How a variable's law, given some others, differs in one environment from the reference.

    The size of a change of mean or slope is a difference in the variable's units, that of spread
    a ratio of standard deviations, and that of shape Kolmogorov's distance between standardised
    residuals. For classes, mean and slope are those of the probability of `of_class`.
    `plain_size` is the change of the column on its own: of its spread for one of spread, and
    else of its mean. `lower` and `upper` are the ends of the size's interval.
    """

    aspect: str
    column: Label | None
    environment: Any
    size: float
    of_class: Any
    given: tuple[Label, ...]
    plain_size: float
    lower: float
    upper: float

    def plainly(self) -> str:
        """Say how the column changed on its own."""
        aspect = self.aspect if self.aspect in ("spread", "missing") else "mean"
        return self._replace(aspect=aspect, size=self.plain_size).in_words()

    def in_words(self) -> str:
        subject = "share missing" if self.aspect == "missing" else self.aspect
        if self.of_class is not None:
            chance = f"chance of {self.of_class}"
            subject = chance if self.aspect == "mean" else f"slope of the {chance}"
        if self.aspect == "slope":
            subject += f" in {self.column}"
        subject = {"spread": "spread times", "shape": "shape, by a distance of"}.get(
            subject, subject
        )
        return f"{subject} {self._written(self.size)}"

    def with_interval(self) -> str:
        return f"{self.in_words()} ({self._written(self.lower)} to {self._written(self.upper)})"

    def _written(self, size: float) -> str:
        if self.aspect in ("spread", "shape"):
            return f"{size:.3g}" if self.aspect == "spread" else f"{size:.2f}"
        return f"{size:+,.0f}" if abs(size) >= 100 else f"{size:+.3g}"


def describe_change(
    found: ChangeFit, target: Label, fit: Fit, reference: Reference
) -> Change | None:
    """Describe how a target differs, or return None if that cannot be told.

    Its effects are left out: given one, a change of spread would look like one of a slope.
    """
    followers, result = found.followers_of(target), found.fits[target].result
    columns = [k for k in result.columns if result.labels[k] not in followers]
    sample = fit.tested.only(columns).take(fit.tested.usable_rows(columns))
    sample = sample.only(sample.varying(range(len(columns))))
    moved = {*found.tracing.explanations, *found.with_verdict(IN_GROUP), *found.changed}
    with one_blas_thread(), collected_warnings():
        sample = sample.only(
            [k for k, label in enumerate(sample.labels) if label in moved or _is_cause(sample, k)]
        )
        return _described(sample, offers(fit.test).aspects, reference, found.alpha)


def describe_gaps(fit: Fit, reference: Reference, alpha: float) -> Change | None:
    """Describe a change in a column's share of missing values, which is the fit's target."""
    with one_blas_thread(), collected_warnings():
        change = _described(fit.tested.only(()), frozenset(["location"]), reference, alpha)
    return change and change._replace(aspect="missing", of_class=None)


def _described(
    sample: Sample, aspects: frozenset[str], reference: Reference, alpha: float
) -> Change | None:
    if (strongest := _strongest_aspect(sample, aspects)) is None:
        return None
    score, finding = strongest
    inside, compared, where = _where(sample, finding, score, reference)
    if not (inside.any() and compared.any()):
        return None
    sample, inside = sample.take(inside | compared), inside[inside | compared]
    (size, lower, upper), of_class = _size(sample, finding, inside, alpha)
    y = list(_responses(sample.targets[0]).values())[-1]
    y = _responses(sample.targets[0]).get(of_class, y)
    plain = y[inside].mean() - y[~inside].mean()
    if finding.aspect == "scale":
        plain = y[inside].std() / y[~inside].std() if y[~inside].std() else np.inf
    aspect = _IN_WORDS[finding.aspect]
    return Change(
        aspect, finding.column, where, size, of_class, sample.labels, float(plain), lower, upper
    )


def _is_cause(sample: Sample, position: int) -> bool:
    """Given a changed target, its cause depends on the environment, and its effect does not."""
    others = [column for k, column in enumerate(sample.candidates) if k != position]
    turned = replace(
        sample, candidates=(*others, *sample.targets), targets=(sample.candidates[position],)
    )
    try:
        prepared = preparable(ResidualCovarianceTest()).prepare(replace(turned, is_one_set=True))
    except UntestableError:
        return False
    # No claim rests on this, so it needs no second look.
    return prepared.look(tuple(range(len(turned.candidates))), False).pvalue < _SEEMS_A_CAUSE


def _strongest_aspect(sample: Sample, tested: frozenset[str]) -> tuple[Array, Finding] | None:
    """Test a number's aspects apart: a wider spread, for one, also moves the score of shape."""
    choices: list[Any] = [aspect for aspect in _IN_WORDS if aspect in tested]
    if sample.target_kind() != "number":
        choices = [tested]
    tried = (strongest_score(ResidualCovarianceTest(aspects=one), sample) for one in choices)
    found = sorted(filter(None, tried), key=lambda pair: pair[1].pvalue)
    plain = [pair for pair in found if pair[1].aspect != "shape" and pair[1].pvalue < _CLEAR]
    return next(iter(plain or found), None)


def _where(
    sample: Sample, finding: Finding, score: Array, reference: Reference
) -> tuple[Array, Array, Any]:
    """Return masks of the rows that differ most and of the reference's, and the former's name."""
    column = next(e for e in sample.environments if e.label == finding.environment_column)
    if column.levels is None:
        inside = _stretch_that_differs(column.values, score)
        compared = column.values < column.values[inside].min()
        written = sample.time if sample.over_time and sample.time else column
        rows = np.flatnonzero(inside)[np.argsort(column.values[inside])[[0, -1]]]
        ends = show_times(written, rows)
        if not sample.over_time and column.kind == "number" and any(column.values[rows] % 1):
            ends = [f"{value:.4g}" for value in column.values[rows]]
        where: Any = " to ".join(ends)
    else:
        compared = reference_rows(column, reference)
        inside, where = _level_that_differs(column, score, compared)
    return inside, compared, where if len(sample.environments) == 1 else f"{column.label} = {where}"


def _level_that_differs(column: Column, score: Array, compared: Array) -> tuple[Array, Any]:
    """Mark the environment whose mean score is farthest from the reference's, or all, if alike."""
    others = np.unique(column.values[~compared])
    if not (len(others) and compared.any()):
        return ~compared, None
    sizes = np.bincount(column.values)[others]
    means = np.bincount(column.values, score / score.std())[others] / sizes
    z_scores = (means - score[compared].mean() / score.std()) / np.sqrt(
        1 / sizes + 1 / compared.sum()
    )
    apart = sizes @ (means - np.average(means, weights=sizes)) ** 2
    are_alike = len(others) > 1 and stats.chi2.sf(apart, len(others) - 1) > _ALIKE
    if are_alike and np.abs(z_scores).min() > _CLEARLY_OFF:
        return ~compared, "all others"
    farthest = others[np.abs(z_scores).argmax()]
    return column.values == farthest, (column.levels or ())[farthest]


def _stretch_that_differs(values: Array, score: Array) -> Array:
    """Mark the interval in which the score's mean differs most; of two ends, the later."""
    edges = np.unique(np.quantile(values, np.arange(1, _N_CUTS) / _N_CUTS, method="higher"))
    bins = np.searchsorted(edges[edges > values.min()], values, side="right")
    sums, counts = (
        np.append(0, np.bincount(bins, w).cumsum()) for w in (score - score.mean(), None)
    )
    starts, ends = np.triu_indices(len(sums), 1)
    starts, ends = starts[starts > 0], ends[starts > 0]
    sizes = counts[ends] - counts[starts]
    best = np.argmax((sums[ends] - sums[starts]) ** 2 / (sizes * (len(values) - sizes)))
    return (starts[best] <= bins) & (bins < ends[best])


def _size(
    sample: Sample, finding: Finding, inside: Array, alpha: float
) -> tuple[tuple[float, float, float], Any]:
    """Fit splines in the set plus the difference. Return the largest size over any classes, with
    the ends of its interval, and that class."""
    terms = [1.0 * inside]
    if finding.aspect == "slope":
        sloped = sample.candidates[sample.labels.index(finding.column or 0)]
        terms += [inside * (x - x.mean()) for x in np.nan_to_num(sloped.encoded(drop_first=True)).T]
    units = np.arange(sample.n_rows) if sample.clusters is None else sample.clusters
    n_units = np.array([len(np.unique(units[rows])) for rows in (inside, ~inside)])

    def interval(estimate: float, influence: Array) -> tuple[float, float, float]:
        freedom = max(n_units.min() - 1, 1)
        error = np.linalg.norm(np.bincount(units, influence)) * np.sqrt(1 + 1 / freedom)
        reach = error * stats.t.isf(alpha / 2, freedom)
        return float(estimate), float(estimate - reach), float(estimate + reach)

    responses = _responses(sample.targets[0])
    fits = {name: _fit_beside(sample, y, np.array(terms)) for name, y in responses.items()}
    if finding.aspect in ("location", "slope"):
        sizes = [
            (interval(coefficients[k], weights[k] * residuals), name)
            for name, (coefficients, weights, residuals) in fits.items()
            for k in range(int(finding.aspect == "slope"), len(terms))
        ]
        return max(sizes, key=lambda pair: abs(pair[0][0]))
    residuals = list(fits.values())[-1][2]
    own, rest = residuals[inside], residuals[~inside]
    if finding.aspect == "scale":
        if not (own.std() and rest.std()):
            return (0.0,) * 3 if rest.std() else (np.inf,) * 3, None
        # Each row's part in the logarithm of the ratio.
        influence = np.empty(len(residuals))
        influence[inside] = (stats.zscore(own) ** 2 - 1) / (2 * len(own))
        influence[~inside] = (1 - stats.zscore(rest) ** 2) / (2 * len(rest))
        return tuple(np.exp(interval(np.log(own.std() / rest.std()), influence)).tolist()), None
    if is_constant(own) or is_constant(rest):
        return (1.0, 1.0, 1.0), None
    distance = float(stats.ks_2samp(stats.zscore(own), stats.zscore(rest)).statistic)
    # No gap between the two distribution functions is off by more than Kolmogorov's quantile.
    reach = float(stats.kstwobign.isf(alpha) * np.sqrt(np.sum(1 / n_units)))
    return (distance, max(distance - reach, 0.0), min(distance + reach, 1.0)), None


def _responses(target: Column) -> dict[Any, Array]:
    if target.levels is None:
        return {None: target.values}
    of_level = dict(zip(target.levels, target.encoded().T, strict=True))
    levels = sorted(of_level, key=level_order)
    return {level: of_level[level] for level in levels[len(levels) == 2 :]}


def _fit_beside(sample: Sample, y: Array, terms: Array) -> tuple[Array, Array, Array]:
    """Return the coefficients of some terms, each row's weights in them, and the residuals.

    They follow from what the splines leave of both sides, by Frisch, Waugh and Lovell.
    """
    splines = SharedSplines(
        SplineRegressor(robust=False), sample.candidates, np.vstack([y, terms]), in_test=True
    )
    path, fit = splines.fit(tuple(range(len(sample.candidates))))
    design = path.design
    left = design.responses - design.expand(fit.smoother.solve(design.moments))
    weights = np.linalg.pinv(terms @ left[1:].T, 1e-9) @ left[1:]
    coefficients = weights @ design.responses[0]
    return coefficients, weights, left[0] - coefficients @ left[1:]

"""What changed about a flagged variable, where, and by how much. None of it is a test."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from skicp._base.threads import one_blas_thread
from skicp._base.warning import collected_warnings
from skicp._changes.result import EXPLAINED, IN_GROUP, ChangeFit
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


class Change(NamedTuple):
    """How a variable's law, given some others, differs in one environment from the rest.

    The size of a change of mean or slope is a difference in the variable's units, that of spread
    a ratio of standard deviations, and that of shape Kolmogorov's distance between standardised
    residuals. For classes, mean and slope are those of the probability of `of_class`.
    `plain_size` is the change of the column on its own: of its spread for one of spread, and
    else of its mean.
    """

    aspect: str
    column: Label | None
    environment: Any
    size: float
    of_class: Any
    given: tuple[Label, ...]
    plain_size: float

    def plainly(self) -> str:
        """Say how the column changed on its own."""
        aspect = self.aspect if self.aspect in ("spread", "missing") else "mean"
        return self._replace(aspect=aspect, size=self.plain_size).in_words()

    def in_words(self) -> str:
        subject = "share missing" if self.aspect == "missing" else self.aspect
        if self.of_class is not None:
            chance = f"chance of {self.of_class}"
            subject = chance if self.aspect == "mean" else f"slope of the {chance}"
        if self.aspect == "spread":
            return f"spread times {self.size:.3g}"
        if self.aspect == "shape":
            return f"shape, by a distance of {self.size:.2f}"
        size = f"{self.size:+,.0f}" if abs(self.size) >= 100 else f"{self.size:+.3g}"
        return f"{subject}{f' in {self.column}' if self.aspect == 'slope' else ''} {size}"


def describe_change(found: ChangeFit, target: Label, fit: Fit, reference: Any) -> Change | None:
    """Describe how a target differs, or return None if that cannot be told.

    Its effects are left out: given one, a change of spread would look like one of a slope.
    """
    followers, result = found.followers_of(target), fit.result
    columns = [k for k in result.space.columns if result.labels[k] not in followers]
    sample = fit.tested.only(columns).take(fit.tested.usable_rows(columns))
    sample = sample.only(sample.varying(range(len(columns))))
    moved = {*found.with_verdict(EXPLAINED), *found.with_verdict(IN_GROUP), *found.changed}
    with one_blas_thread(), collected_warnings():
        sample = sample.only(
            [k for k, label in enumerate(sample.labels) if label in moved or _is_cause(sample, k)]
        )
        return _described(sample, offers(fit.test).aspects, reference)


def describe_gaps(fit: Fit, reference: Any) -> Change | None:
    """Describe a change in a column's share of missing values, which is the fit's target."""
    with one_blas_thread(), collected_warnings():
        change = _described(fit.tested.only(()), frozenset(["location"]), reference)
    return change and change._replace(aspect="missing", of_class=None)


def _described(sample: Sample, aspects: frozenset[str], reference: Any) -> Change | None:
    if (strongest := _strongest_aspect(sample, aspects)) is None:
        return None
    score, finding = strongest
    inside, where = _where(sample, finding, score)
    if reference in (levels := sample.environments[0].levels or ()):
        is_reference = sample.environments[0].values == levels.index(reference)
        if (inside & is_reference).any():
            others = [level for level in levels if level != reference]
            inside, where = ~is_reference, others[0] if len(others) == 1 else "all others"
        sample, inside = sample.take(inside | is_reference), inside[inside | is_reference]
    size, of_class = _size(sample, finding, inside)
    y = list(_responses(sample.targets[0]).values())[-1]
    y = _responses(sample.targets[0]).get(of_class, y)
    plain = y[inside].mean() - y[~inside].mean()
    if finding.aspect == "scale":
        plain = y[inside].std() / y[~inside].std() if y[~inside].std() else np.inf
    aspect = _IN_WORDS[finding.aspect]
    return Change(aspect, finding.column, where, size, of_class, sample.labels, float(plain))


def _is_cause(sample: Sample, position: int) -> bool:
    """Given a changed target, its cause depends on the environment, and its effect does not."""
    others = [column for k, column in enumerate(sample.candidates) if k != position]
    turned = replace(
        sample, candidates=(*others, *sample.targets), targets=(sample.candidates[position],)
    )
    try:
        prepared = preparable(ResidualCovarianceTest()).prepare(turned)
    except UntestableError:
        return False
    return prepared.pvalue(tuple(range(len(turned.candidates)))) < _SEEMS_A_CAUSE


def _strongest_aspect(sample: Sample, tested: frozenset[str]) -> tuple[Array, Finding] | None:
    """Test a number's aspects apart: a wider spread, for one, also moves the score of shape."""
    choices: list[Any] = [aspect for aspect in _IN_WORDS if aspect in tested]
    if sample.target_kind() != "number":
        choices = [tested]
    tried = (strongest_score(ResidualCovarianceTest(aspects=one), sample) for one in choices)
    found = sorted(filter(None, tried), key=lambda pair: pair[1].pvalue)
    plain = [pair for pair in found if pair[1].aspect != "shape" and pair[1].pvalue < _CLEAR]
    return next(iter(plain or found), None)


def _where(sample: Sample, finding: Finding, score: Array) -> tuple[Array, Any]:
    """Return a mask of the rows that differ from the rest, and their name."""
    column = next(e for e in sample.environments if e.label == finding.environment_column)
    if column.levels is None:
        inside = _stretch_that_differs(column.values, score)
        written = sample.time if sample.over_time and sample.time else column
        rows = np.flatnonzero(inside)[np.argsort(column.values[inside])[[0, -1]]]
        ends = show_times(written, rows)
        if not sample.over_time and column.kind == "number" and any(column.values[rows] % 1):
            ends = [f"{value:.4g}" for value in column.values[rows]]
        where: Any = " to ".join(ends)
    else:
        where = finding.environment
        if len(column.levels) == 2:
            # Either differs from the other. The smaller is seldom the reference, nor the later.
            sizes = dict(zip(column.levels, np.bincount(column.values), strict=True))
            where = min(reversed(column.levels), key=sizes.__getitem__)
        inside = column.values == column.levels.index(where)
    return inside, where if len(sample.environments) == 1 else f"{column.label} = {where}"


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


def _size(sample: Sample, finding: Finding, inside: Array) -> tuple[float, Any]:
    """Fit splines in the set plus the difference, and return the largest over any classes."""
    terms = [1.0 * inside]
    if finding.aspect == "slope":
        sloped = sample.candidates[sample.labels.index(finding.column or 0)]
        terms += [inside * (x - x.mean()) for x in np.nan_to_num(sloped.encoded(drop_first=True)).T]
    responses = _responses(sample.targets[0])
    fits = {name: _fit_beside(sample, y, np.array(terms)) for name, y in responses.items()}
    if finding.aspect in ("location", "slope"):
        first = int(finding.aspect == "slope")
        sizes = [(float(b), name) for name, fit in fits.items() for b in fit[0][first:]]
        return max(sizes, key=lambda pair: abs(pair[0]))
    residuals = list(fits.values())[-1][1]
    own, rest = residuals[inside], residuals[~inside]
    if finding.aspect == "scale":
        return float(own.std() / rest.std()) if rest.std() else np.inf, None
    if is_constant(own) or is_constant(rest):
        return 1.0, None
    return float(stats.ks_2samp(stats.zscore(own), stats.zscore(rest)).statistic), None


def _responses(target: Column) -> dict[Any, Array]:
    if target.levels is None:
        return {None: target.values}
    of_level = dict(zip(target.levels, target.encoded().T, strict=True))
    levels = sorted(of_level, key=level_order)
    return {level: of_level[level] for level in levels[len(levels) == 2 :]}


def _fit_beside(sample: Sample, y: Array, terms: Array) -> tuple[Array, Array]:
    """Return the coefficients of some terms, and the residuals, by Frisch, Waugh and Lovell."""
    splines = SharedSplines(
        SplineRegressor(robust=False), sample.candidates, np.vstack([y, terms]), in_test=True
    )
    path, fit = splines.fit(tuple(range(len(sample.candidates))))
    design = path.design
    left = design.responses - design.expand(fit.smoother.solve(design.moments))
    coefficients = np.linalg.lstsq(terms @ left[1:].T, terms @ left[0], rcond=1e-9)[0]
    return coefficients, left[0] - coefficients @ left[1:]

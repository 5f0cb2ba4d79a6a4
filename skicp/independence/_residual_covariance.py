"""The residual covariance test, a generalised covariance measure for invariance."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from skicp._data import Array, Column, Columns, Label, Sample
from skicp.exceptions import LowPowerWarning
from skicp.independence._base import (
    COMMON_CONSTRAINTS,
    NO_EVIDENCE,
    REGRESSORS,
    Finding,
    IndependenceTest,
    PreparedTest,
    Verdict,
    bonferroni,
)
from skicp.independence._statistics import (
    ASPECTS,
    cauchy_combination,
    environment_codes,
    group_summation,
    hotelling,
    orthonormal_columns,
    remove_direction,
    residual_scores,
    sign_flip_sum,
    slope_codes,
    sums_and_gram,
)
from skicp.regression import (
    PenaltyPath,
    RefittedResiduals,
    SharedSplines,
    Smoother,
    SplineRegressor,
    is_exact_fit,
    is_spline,
    resolve_regressor,
    typical_spread,
)

_SCORE_WEIGHTS = (0.38, 0.36, 0.04, 0.11)
_SLOPE_WEIGHT = 0.11
# Where the set determines the environment, what is left of the codes is the fit's own error.
# This share of their original variance keeps that from being studentised into a signal.
_VARIANCE_FLOOR = 1e-3
# With skewed scores, a small environment with a low mean also has a low variance, which
# inflates its statistic. Each therefore gets this many extra rows of the pooled variance.
_PRIOR_ROWS = 1.5
_FEWEST_GROUPS, _ENOUGH_GROUPS = 6, 20
_MOST_CODE_VALUES = 10**8


class ResidualCovarianceTest(IndependenceTest):
    """Test whether residuals covary with what the set leaves of the environment.

    Bounded scores of the residuals are multiplied by environment codes from which the set has
    been regressed out, and the products are tested for mean zero. The error is the product of
    two regression errors, so the level survives noise whose spread depends on a cause, an
    imperfect fit, and binary, count or zero-inflated targets. With `groups`, whole groups are
    the independent units. See :ref:`default-test` for the steps and limits.

    Parameters
    ----------
    regressor : estimator, "forest" or None, default=None
        Models the target. None is a :class:`~skicp.regression.SplineRegressor`. Any other
        gives out-of-bag or cross-fitted residuals; splines always model the environment.
    environment_type : {"auto", "discrete", "continuous"}, default="auto"
        How to read the environment; see :ref:`environment-types`.
    random_state : int, RandomState or None, default=None
        Seeds the folds and the regressor. With splines nothing is random.

    Attributes
    ----------
    pvalue_ : float
        The p-value.
    statistic_ : float
        The self-normalised chi-squared statistic of the most significant aspect.
    findings_ : list of Finding
        Location, scale, shape and each column's slope, the strongest evidence first, each
        with the environment that stands out. They describe a rejection and are not corrected
        for multiplicity.

    References
    ----------
    Shah and Peters (2020); for invariance, Kook et al., arXiv 2309.12833.

    Examples
    --------
    >>> from skicp.datasets import make_scenario
    >>> data = make_scenario("slope_shift", random_state=0)
    >>> test = ResidualCovarianceTest().fit(data.data, data.target, environment=data.environment)
    >>> test.pvalue_ < 0.05, test.findings_[0].aspect, test.findings_[0].column
    (True, 'slope', 0)
    """

    _parameter_constraints = {"regressor": REGRESSORS, **COMMON_CONSTRAINTS}

    def __init__(
        self, regressor: Any = None, *, environment_type: str = "auto", random_state: Any = None
    ) -> None:
        self.regressor = regressor
        self.environment_type = environment_type
        self.random_state = random_state

    def _serves_groups(self) -> bool:
        return True

    def _prepare(self, sample: Sample, seed: int) -> PreparedTest:
        notes = _check_support(sample)
        prepared = _Prepared(resolve_regressor(self.regressor), sample, seed)
        prepared.notes = notes
        return prepared

    def _record(self, prepared: PreparedTest, columns: Columns) -> None:
        super()._record(prepared, columns)
        self.findings_ = prepared.explain(columns)


@dataclass(frozen=True)
class _Codes:
    """One environment column's place among the responses, without its redundant last code."""

    column: Column
    rows: slice
    gram: Array

    @property
    def to_all(self) -> Array:
        """Centred indicators sum to zero, which gives back the last one."""
        identity = np.eye(len(self.gram))
        return identity if self.column.levels is None else np.vstack([identity, -identity.sum(0)])


@dataclass(frozen=True)
class _Families:
    """The tests of one target against one environment column, one a score."""

    target: Label
    codes: _Codes
    aspects: list[tuple[str, Label | None]]
    weights: Array
    statistics: Array
    pvalues: Array
    sums: Array
    gram: Array

    def verdict(self) -> Verdict:
        statistic = float(self.statistics[self.pvalues.argmin()])
        return Verdict(cauchy_combination(self.pvalues, self.weights), statistic)

    def findings(self) -> list[Finding]:
        to_all, environment = self.codes.to_all, self.codes.column
        variances = np.einsum("ki,fij,kj->fk", to_all, self.gram, to_all, optimize=True)
        outliers = np.argmax((self.sums @ to_all.T) ** 2 / variances, axis=1)
        best: dict[tuple[str, Label | None], Finding] = {}
        for k in np.argsort(self.pvalues):
            aspect, column = key = self.aspects[k]
            level = None if environment.levels is None else environment.levels[outliers[k]]
            pvalue = min(1.0, float(self.pvalues[k]) * self.aspects.count(key))
            finding = Finding(aspect, pvalue, level, column, environment.label, self.target)
            best.setdefault(key, finding)
        return list(best.values())


class _Prepared(PreparedTest):
    def __init__(self, regressor: Any, sample: Sample, seed: int) -> None:
        self.labels, self.targets = sample.labels, [target.label for target in sample.targets]
        self.spreads = [typical_spread(target.values) for target in sample.targets]
        self.is_binary = [len(np.unique(target.values)) == 2 for target in sample.targets]
        self.slopes = [slope_codes(column) for column in sample.candidates]
        self.summation, self.n_units = None, sample.n_rows
        if sample.groups is not None and sample.has_dependent_rows:
            self.summation = group_summation(sample.groups)
            self.n_units = self.summation.shape[0]

        responses, self.environments, start = [sample.y.T], [], 0
        for column in sample.environments:
            codes = environment_codes(column)
            codes -= codes.mean(axis=1, keepdims=True)
            codes = orthonormal_columns(codes.T).T if column.levels is None else codes[:-1]
            self.environments.append(
                _Codes(column, slice(start, start + len(codes)), codes @ codes.T)
            )
            responses.append(codes)
            start += len(codes)
        self.refitted = None if is_spline(regressor) else RefittedResiduals(regressor, sample, seed)
        spline = regressor if self.refitted is None else SplineRegressor()
        self.splines = SharedSplines(
            spline,
            sample.candidates,
            np.vstack(responses),
            in_test=True,
            n_targets=len(self.targets),
        )

    def evaluate(self, columns: Columns) -> Verdict:
        verdicts = [families.verdict() for families in self._test(columns)]
        untested = len(self.targets) * len(self.environments) - len(verdicts)
        return bonferroni(verdicts + [NO_EVIDENCE] * untested)

    def explain(self, columns: Columns) -> list[Finding]:
        findings = [finding for families in self._test(columns) for finding in families.findings()]
        return sorted(findings, key=lambda finding: finding.pvalue)

    def _test(self, columns: Columns) -> list[_Families]:
        columns = tuple(self.splines.design.varying(columns))
        path, results = self.splines.path(columns), []
        slopes = [(self.labels[k], row) for k in columns for row in self.slopes[k]]
        for which, target in enumerate(self.targets):
            fit = self.splines.fit(columns, which, path)[1]
            if self.refitted is None:
                residuals = path.design.responses[which] - fit.fitted
            else:
                residuals = self.refitted.residuals(columns, which)
            if is_exact_fit(residuals, self.spreads[which]):
                continue
            # The mean of a binary target fixes its whole distribution.
            n_plain = 1 if self.is_binary[which] else len(ASPECTS)
            scores = np.empty((n_plain + len(slopes), len(residuals)))
            if self.is_binary[which]:
                scores[0] = residuals - residuals.mean()
            else:
                residual_scores(residuals, out=scores[:n_plain])
            codes, inflation = self._partial_out(path, fit.smoother, scores[:n_plain])
            for row, (_, slope) in zip(scores[n_plain:], slopes, strict=True):
                np.multiply(scores[0], slope, out=row)

            aspects: list[tuple[str, Label | None]] = [(a, None) for a in ASPECTS[:n_plain]]
            aspects += [("slope", label) for label, _ in slopes]
            weights = np.array(
                [*_SCORE_WEIGHTS[:n_plain], *(_SLOPE_WEIGHT / len(slopes) for _ in slopes)]
            )
            for environment in self.environments:
                tested = self._mean_zero(scores, codes[environment.rows], environment, inflation)
                results.append(_Families(target, environment, aspects, weights, *tested))
        return results

    def _partial_out(
        self, path: PenaltyPath, target_smoother: Smoother, scores: Array
    ) -> tuple[Array, float]:
        """Regress the set out of the codes, and out of the scores in place.

        Only directions in which the target's mean or spread moves can bias the products, so
        the codes are smoothed as lightly as either of those needs. Removing more costs power.
        """
        design, first = path.design, len(self.targets)
        if not design.terms:
            return design.responses[first:], 1.0
        spread = scores[1:2] if len(scores) > 1 else scores[:1] ** 2 - scores[0].var()
        spread_moments = design.project(spread, len(design.gram))
        strengths, width = path.choose(spread_moments, np.array([spread[0] @ spread[0]]))
        smoother = path.smoother(
            list(map(min, strengths, target_smoother.strengths)), max(width, target_smoother.width)
        )
        moments = np.hstack([spread_moments, design.moments[:, first:]])[: smoother.width]
        # Smoothing what the first pass left undoes most of the penalty's shrinkage.
        coefficients = smoother.solve(moments)
        coefficients[:, 1:] += smoother.solve(smoother.penalty[:, None] * coefficients[:, 1:])
        fitted = design.expand(coefficients)
        remove_direction(scores[1:], fitted[0])
        codes = np.subtract(design.responses[first:], fitted[1:], out=fitted[1:])
        return codes, 1 / max(1 - smoother.degrees_of_freedom / design.n_rows, 0.1)

    def _mean_zero(
        self, scores: Array, codes: Array, environment: _Codes, inflation: float
    ) -> tuple[Array, Array, Array, Array]:
        sums, gram = sums_and_gram(scores, codes, self.summation)
        variances = np.einsum("ij,ij->i", scores, scores) / scores.shape[1] + 1e-100
        prior = _PRIOR_ROWS * (len(codes) + 1) / scores.shape[1] * (codes @ codes.T)
        prior += _VARIANCE_FLOOR * environment.gram
        gram = inflation * gram + variances[:, None, None] * prior
        if 2 * len(codes) < self.n_units:
            return *hotelling(sums, gram, self.n_units), sums, gram
        to_all, outcomes = environment.to_all, []
        for score, matrix in zip(scores, gram, strict=True):
            units = to_all @ codes * score
            units = units if self.summation is None else (self.summation @ units.T).T
            outcomes.append(sign_flip_sum(units, np.sum(to_all @ matrix * to_all, axis=1)))
        statistics, pvalues = np.array(outcomes).T
        return statistics, pvalues, sums, gram


def _check_support(sample: Sample) -> tuple[str, ...]:
    """Refuse data on which the test could never reject, and note where it is blind."""
    units = np.arange(sample.n_rows) if sample.groups is None else sample.groups
    n_units, unit = int(units.max()) + 1, "group" if sample.has_dependent_rows else "row"
    if n_units < _FEWEST_GROUPS:
        raise ValueError(
            f"groups has {n_units} value(s), and a test needs at least {_FEWEST_GROUPS} "
            "independent groups. Use finer groups; if they are the environments, leave groups out."
        )
    notes = []
    for column in sample.environments:
        if column.levels is None:
            continue
        if len(column.levels) * sample.n_rows > _MOST_CODE_VALUES:
            raise ValueError(
                f"{len(column.levels):,} environments on {sample.n_rows:,} rows are too many for "
                "ResidualCovarianceTest. Merge some, or use ResidualDistributionTest."
            )
        counts = np.bincount(np.unique(column.values * n_units + units) // n_units)
        if counts.max() == 1:
            raise ValueError(
                "Each environment is a single group, so a change between environments cannot be "
                "told from a group's own effect. Leave groups out, or use finer ones."
            )
        if lone := [column.levels[code] for code in np.flatnonzero(counts == 1)]:
            shown = ", ".join(map(repr, lone[:5])) + (" and more" if len(lone) > 5 else "")
            notes.append(f"A change cannot be detected in an environment of one {unit}: {shown}.")
    if sample.has_dependent_rows and n_units < _ENOUGH_GROUPS:
        notes.append(
            f"With {n_units} groups the test has little power, and its level has been measured "
            f"only for {_ENOUGH_GROUPS} or more."
        )
        warnings.warn(notes[-1], LowPowerWarning, stacklevel=4)
    return tuple(notes)

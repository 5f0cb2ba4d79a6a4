"""The residual covariance test, a generalised covariance measure for invariance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skicp._data import MANY_GROUPS, Array, Column, Columns, Label, Sample, UntestableError
from skicp.exceptions import DependentRowsWarning, LowPowerWarning
from skicp.independence._base import (
    COMMON_CONSTRAINTS,
    REGRESSORS,
    TOLERANCES,
    Finding,
    IndependenceTest,
    Note,
    PartPreparer,
    PreparedTest,
    Untestable,
    Verdict,
    groups_per_environment,
    refuse_single_groups,
)
from skicp.independence._statistics import (
    FEWEST_GROUPS,
    FREEDOM,
    STATISTIC,
    ByCodes,
    ByLevels,
    Comparison,
    LikelihoodScorer,
    NumberScorer,
    Scores,
    bias_allowance,
    contrast_codes,
    family_pvalues,
    is_summed_by_level,
    no_evidence,
    set_pvalue,
    slope_codes,
    violation,
)
from skicp.regression import (
    HeldOut,
    RefittedResiduals,
    SharedDesign,
    SharedLikelihood,
    SharedSplines,
    SplineRegressor,
    is_additive_model,
    is_spline,
    likelihood_of,
    resolve_regressor,
)

# With fewer complete rows than this share, the basis of all rows no longer suits a set.
_LEAST_SHARED = 0.3
_MOST_LEVELS, _MOST_CODE_VALUES = 5000, 10**8
# Dependent rows need a covariance matrix of the environments, whose cost is cubic in them.
_MOST_LEVELS_IN_SERIES = 500


class ResidualCovarianceTest(IndependenceTest):
    """Test whether residuals covary with what the set leaves of the environment.

    Bounded scores of the residuals are multiplied by environment codes from which the set has
    been regressed out, and the products are tested for mean zero. The error is the product of
    two regression errors, so the level survives noise whose spread depends on a cause, an
    imperfect fit, and binary, count or zero-inflated targets. With `groups`, whole groups are
    the independent units, and with `time`, stretches of the series. Text or categorical targets
    are read as classes, and a structured array of an event and a time as survival. See
    :ref:`default-test` for the steps and limits.

    Parameters
    ----------
    regressor : estimator, "forest" or None, default=None
        Models the target. None is a :class:`~skicp.regression.SplineRegressor`, or a logistic
        or Cox model on its basis. Any other regressor, or classifier with ``predict_proba``,
        gives out-of-bag or cross-fitted residuals; splines always model the environment.
    tolerance : float, default=0.0
        Reject only if the violation is significantly above this; see :doc:`/real_experiments`.
        At 0 it is inherited from the estimator.
    missing : {"raise", "drop"}, default="raise"
        Whether to use only the complete rows; see :ref:`missing-values`.
    environment_type : {"auto", "discrete", "continuous"}, default="auto"
        How to read the environment; see :ref:`environment-types`.
    random_state : int, RandomState or None, default=None
        Seeds the folds and the regressor. With splines nothing is random.

    Attributes
    ----------
    pvalue_ : float
        The p-value.
    statistic_ : float
        The chi-squared statistic of the aspect that differs most.
    violation_ : float
        The largest partial correlation between a score of the residuals and the environment,
        less what chance alone would give.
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

    _parameter_constraints = {
        "regressor": REGRESSORS,
        "tolerance": TOLERANCES,
        **COMMON_CONSTRAINTS,
    }
    _serves_any_target = True

    def __init__(
        self,
        regressor: Any = None,
        *,
        tolerance: float = 0.0,
        missing: str = "raise",
        environment_type: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.regressor = regressor
        self.tolerance = tolerance
        self.missing = missing
        self.environment_type = environment_type
        self.random_state = random_state

    def _serves_groups(self) -> bool:
        return True

    def _serves_series(self) -> bool:
        return True

    def _probed(self) -> IndependenceTest:
        return ResidualCovarianceTest()

    def _prepare(self, sample: Sample, seed: int) -> PreparedTest:
        return _Prepared(resolve_regressor(self.regressor), self.tolerance, seed, sample)

    def _part_preparer(self, sample: Sample, seed: int) -> PartPreparer:
        model = resolve_regressor(self.regressor)
        responses = np.zeros((1, sample.n_rows))
        splines = SharedSplines(
            _splines_for(model), sample.candidates, responses, in_test=True, skip_missing=True
        )
        return partial(_prepare_part, model, self.tolerance, seed, splines.design)

    def _check_support(self, sample: Sample) -> list[Note]:
        for column in sample.environments:
            _check_size(sample, column)
        if sample.series is not None:
            return []
        notes: list[Note] = []
        if sample.time is not None and sample.n_groups < MANY_GROUPS:
            unit = "groups" if sample.has_dependent_rows else "rows"
            message = (
                "time has too few values, or only one per environment, to allow for dependence "
                f"over time, so {unit} count as independent."
            )
            notes.append((message, None if sample.has_dependent_rows else DependentRowsWarning))
        return notes + _check_units(sample)

    def _record(self, prepared: PreparedTest, columns: Columns) -> Verdict:
        verdict = super()._record(prepared, columns)
        self.findings_ = prepared.explain(columns)
        self.violation_ = np.nan if verdict.evidence is None else violation(verdict.evidence)
        return verdict


class _Prepared(PreparedTest):
    def __init__(
        self,
        model: Any,
        tolerance: float,
        seed: int,
        sample: Sample,
        design: Callable[[Array], SharedDesign] | None = None,
    ) -> None:
        self.tolerance, self.labels = tolerance, sample.labels
        self.targets = [target.label for target in sample.targets]
        self.slopes = [slope_codes(column) for column in sample.candidates]
        responses = [sample.y.T]

        def add(rows: Array) -> slice:
            responses.append(rows)
            end = sum(map(len, responses))
            return slice(end - len(rows), end)

        self.comparisons: list[ByCodes | ByLevels] = []
        for column in sample.environments:
            if is_summed_by_level(sample, column):
                self.comparisons.append(ByLevels(column))
            else:
                self.comparisons += [
                    ByCodes(sample, column, codes, add(codes))
                    for codes in contrast_codes(column, sample.over_time)
                ]
        likelihoods = {
            which: likelihood_of(sample.targets[which], sample.durations)
            for which in range(len(self.targets))
            if sample.target_kind(which) != "number"
        }
        places = {
            which: add(likelihood.null_state.residuals) for which, likelihood in likelihoods.items()
        }
        self.splines = SharedSplines(
            _splines_for(model),
            sample.candidates,
            np.vstack(responses),
            in_test=True,
            n_targets=len(self.targets),
            design=design,
        )
        refitted = _refitted(model, sample, seed)
        self.scorers: list[NumberScorer | LikelihoodScorer] = []
        for which, target in enumerate(sample.targets):
            if which in likelihoods:
                terms = self.splines.design.terms
                shared = SharedLikelihood(terms, likelihoods[which], sample.n_rows, in_test=True)
                self.scorers.append(
                    LikelihoodScorer(sample, which, shared, places[which], refitted)
                )
            else:
                self.scorers.append(NumberScorer(self.splines, which, target, refitted))

    def evaluate(self, columns: Columns) -> Verdict:
        try:
            blocks = self._compare(columns)
        except UntestableError as error:
            return Untestable(str(error)).evaluate(columns)
        if not blocks:
            return Verdict(1.0, 0.0, no_evidence(), explained=1.0)
        share = 1 / (len(self.scorers) * len(self.comparisons))
        evidence = np.concatenate([block.evidence(share) for block in blocks])
        return Verdict(
            set_pvalue(evidence, self.tolerance),
            float(evidence[np.argmax(evidence[:, STATISTIC] / evidence[:, FREEDOM]), STATISTIC]),
            evidence,
            max(block.scores.explained for block in blocks),
            max(block.comparison.explained for block in blocks),
        )

    def explain(self, columns: Columns) -> list[Finding]:
        try:
            findings = [found for block in self._compare(columns) for found in block.findings()]
        except UntestableError:
            return []
        best: dict[Any, Finding] = {}
        for found in sorted(findings, key=lambda finding: finding.pvalue):
            best.setdefault(
                (found.aspect, found.column, found.environment_column, found.target), found
            )
        return list(best.values())

    def _compare(self, columns: Columns) -> list["_Block"]:
        columns = tuple(self.splines.design.varying(columns))
        path, blocks = self.splines.path(columns), []
        slopes = [(self.labels[k], row) for k in columns for row in self.slopes[k]]
        for target, scorer in zip(self.targets, self.scorers, strict=True):
            if scores := scorer(columns, path, slopes):
                blocks += [
                    _Block(target, compare.column, scores, compare(path.design, scores))
                    for compare in self.comparisons
                ]
        return blocks


@dataclass(frozen=True)
class _Block:
    """The families of one target against one environment column."""

    target: Label
    environment: Column
    scores: Scores
    comparison: Comparison

    def evidence(self, share: float) -> Array:
        found, shares = self.comparison, np.zeros(len(self.scores.weights))
        shares[0], n_rows = share, len(self.environment.values)
        allowance = bias_allowance(found.determined, self.scores.explained, n_rows)
        measured = (found.statistics, found.freedoms, found.correlations, found.isotropy)
        return np.array([*measured, allowance, self.scores.weights, shares]).T

    def findings(self) -> Iterator[Finding]:
        evidence, aspects, levels = self.evidence(1), self.scores.aspects, self.environment.levels
        pvalues, standouts = family_pvalues(evidence, 0.0), self.comparison.standouts()
        # The largest first, which orders the p-values that are too small to differ.
        for k in np.argsort(-evidence[:, STATISTIC]):
            pvalue = float(np.clip(pvalues[k] * aspects.count(aspects[k]), 0, 1))
            level = None if levels is None else levels[standouts[k]]
            yield Finding(
                aspects[k][0], pvalue, level, aspects[k][1], self.environment.label, self.target
            )


def strongest_score(test: Any, sample: Sample) -> tuple[Array, Finding] | None:
    """Return the score that differs most given all of a sample's candidates, and what it is."""
    is_ours = isinstance(test, ResidualCovarianceTest)
    model = resolve_regressor(test.regressor if is_ours else None)
    try:
        blocks = _Prepared(model, 0.0, 0, sample)._compare(tuple(range(len(sample.candidates))))
    except UntestableError:
        return None
    found = [
        (block.scores.rows[k], finding)
        for block in blocks
        for k, finding in zip(
            np.argsort(-block.comparison.statistics), block.findings(), strict=True
        )
    ]
    return min(found, key=lambda pair: pair[1].pvalue, default=None)


def _prepare_part(
    model: Any,
    tolerance: float,
    seed: int,
    whole: SharedDesign,
    part: Sample,
    columns: Columns,
    rows: Array,
) -> PreparedTest:
    is_shared = _LEAST_SHARED <= rows.mean() < 1
    design = partial(whole.on_rows, columns, rows) if is_shared else None
    return _Prepared(model, tolerance, seed, part, design)


def _splines_for(model: Any) -> SplineRegressor:
    """Return the splines that model the environment, and a numeric target by default."""
    if is_spline(model):
        return model
    return SplineRegressor(model.n_knots if is_additive_model(model) else None)


def _refitted(model: Any, sample: Sample, seed: int) -> HeldOut | None:
    if is_spline(model) or is_additive_model(model):
        return None
    if sample.durations is not None:
        raise ValueError("A survival target needs the default model. Leave regressor at None.")
    if not sample.has_numeric_targets and not hasattr(model, "predict_proba"):
        raise ValueError("More than two classes need a classifier with predict_proba, or None.")
    return RefittedResiduals(model, sample, seed)


def _check_size(sample: Sample, column: Column) -> None:
    n_levels = len(column.levels or ())
    if n_levels > _MOST_LEVELS:
        limit = f"{_MOST_LEVELS:,} environments"
    elif n_levels > _MOST_LEVELS_IN_SERIES and sample.series is not None:
        limit = f"{_MOST_LEVELS_IN_SERIES} environments in a series"
    elif n_levels * sample.n_rows > _MOST_CODE_VALUES and not is_summed_by_level(sample, column):
        limit = f"{_MOST_CODE_VALUES:,} for dependent rows times environments"
    else:
        return
    raise ValueError(
        f"{n_levels:,} environments on {sample.n_rows:,} rows are too many for "
        f"ResidualCovarianceTest, whose limit is {limit}. Merge some; if they are stretches "
        "of time, pass time alone; for independent rows, use ResidualDistributionTest."
    )


def _check_units(sample: Sample) -> list[Note]:
    if 0 < sample.n_groups < FEWEST_GROUPS:
        raise UntestableError(
            f"groups has {sample.n_groups} value(s), and a test needs at least {FEWEST_GROUPS} "
            "independent groups. Use finer groups; if they are the environments, leave groups "
            "out; if they are long series, pass time."
        )
    refuse_single_groups(sample)
    notes: list[Note] = []
    for column in sample.environments:
        if column.levels is None:
            continue
        if lone := [
            column.levels[k] for k in np.flatnonzero(groups_per_environment(sample, column) == 1)
        ]:
            unit = "group" if sample.has_dependent_rows else "row"
            shown = ", ".join(map(repr, lone[:5])) + (" and more" if len(lone) > 5 else "")
            notes.append(
                (f"A change cannot be detected in an environment of one {unit}: {shown}.", None)
            )
    if sample.has_dependent_rows and sample.n_groups < MANY_GROUPS:
        message = (
            f"With {sample.n_groups} groups the test has little power, and its level has been "
            f"measured only for {MANY_GROUPS} or more."
        )
        notes.append((message, LowPowerWarning))
    return notes

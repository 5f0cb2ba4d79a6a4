"""One call from a sample to a fit: screen, prepare, search, conclude."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from sklearn.utils.validation import check_is_fitted

from skicp._base.common import collected_warnings
from skicp._base.threads import one_blas_thread
from skicp._data.sample import Columns, Sample, UntestableError
from skicp._data.schema import Schema
from skicp._runtime.progress import Progress
from skicp._search.invalid import choices_to_leave_out
from skicp._search.plan import Plan
from skicp._search.result import Outcome, SearchResult
from skicp._search.retests import sets_to_retest
from skicp._search.stage import Stage
from skicp._search.testers import Rows
from skicp.independence import Finding
from skicp.independence._prepared import PreparedTest, Untestable


@dataclass(frozen=True, eq=False)
class Fit:
    """All that one search found. `tested` is the part of `sample` that the test saw."""

    sample: Sample
    tested: Sample
    schema: Schema
    plan: Plan
    test: Any
    result: SearchResult
    findings: Sequence[Finding]
    notes: Sequence[str]
    # The search skipped sets that `plan` asks for, which could not change what was wanted of it.
    is_partial: bool = False
    # What later steps derive from the fit when it is first needed, such as fitted models.
    derived: dict[str, Any] = field(default_factory=dict, repr=False)


def fit_of(estimator: Any) -> Fit:
    check_is_fitted(estimator)
    return estimator.result_


def find_invariant_sets(sample: Sample, schema: Schema, plan: Plan, progress: Progress) -> Fit:
    tests = plan.tests
    space, tested = plan.narrow(sample, schema)
    choices = choices_to_leave_out(
        tested, plan.max_invalid_environments, space.n_sets, plan.max_sets
    )
    progress.begin(len(tests) * len(choices) * space.n_sets)
    for test in tests:
        stage = Stage(test, tested, space, plan, plan.alpha / len(tests), progress)
        outcomes, notes, prepared = stage.run(choices)
        result = SearchResult(
            space, sample.labels, outcomes, stage.alpha, len(tests), tuple(choices)
        )
        if plan.prune and not (plan.stops_at_first and result.accepted):
            result = _with_whole_figures(result, stage)
        if result.accepted:
            break
    fit = Fit(sample, tested, schema, plan, test, result, [], notes)
    if result.accepted or not result.ranked:
        return fit
    without = result.left_out_by(result.closest)
    if without or prepared is None:
        prepared = prepared_again(fit, result.closest, without)
    with one_blas_thread():
        return replace(fit, findings=prepared.explain(result.closest))


def _with_whole_figures(result: SearchResult, stage: Stage) -> SearchResult:
    """Test on all rows the sets whose figures a pruned search reports."""
    early = result.rejected_early
    while wanted := sets_to_retest(result, early):
        with collected_warnings():
            outcomes = result.outcomes | stage.run_on(wanted, result.choices)
        ordered = sorted(outcomes.items(), key=lambda item: (len(item[0]), item[0]))
        result = replace(result, outcomes=dict(ordered))
    return result


def prepared_again(fit: Fit, columns: Columns, without: tuple[Any, ...]) -> PreparedTest:
    """Prepare the fit's test for one set, with some environments left out."""
    try:
        return Rows.of(fit.test, fit.tested, columns).without(without).prepare(columns)
    except UntestableError as error:
        return Untestable(str(error))


def outcomes_of(fit: Fit, wanted: list[Columns]) -> dict[Columns, Outcome]:
    """Return some sets' outcomes, after testing those that pruning skipped or rejected early."""
    known = {s: outcome for s, outcome in fit.result.outcomes.items() if not outcome.n_rows}
    if skipped := [columns for columns in wanted if columns not in known]:
        plan, result = replace(fit.plan, memory=None), fit.result
        stage = Stage(fit.test, fit.tested, result.space, plan, result.alpha, Progress())
        with collected_warnings():
            known = known | stage.run_on(skipped, result.choices)
    return {columns: known[columns] for columns in wanted}

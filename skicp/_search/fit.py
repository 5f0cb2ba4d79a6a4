"""One call from a sample to a fit: screen, prepare, search, conclude."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from sklearn.utils.validation import check_is_fitted

from skicp import sets
from skicp._base import collected_warnings, one_blas_thread
from skicp._data import Columns, Sample, Schema, UntestableError
from skicp._search.cache import VerdictCache
from skicp._search.invalid import choices_to_leave_out, merge
from skicp._search.plan import Plan
from skicp._search.progress import Progress
from skicp._search.result import Outcome, SearchResult
from skicp._search.rounds import HeldRounds, PrunedRounds
from skicp._search.run import Run
from skicp._search.space import SearchSpace
from skicp.independence import (
    Finding,
    PreparedTest,
    Untestable,
    preparable,
    testable_part,
    tolerance_of,
)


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
        stage = _Stage(test, tested, space, plan, plan.alpha / len(tests), progress)
        outcomes, prepared = stage.run(choices)
        result = SearchResult(
            space, sample.labels, outcomes, stage.alpha, len(tests), tuple(choices)
        )
        if result.accepted:
            break
    findings = []
    if result.ranked and not result.accepted:
        without = result.left_out_by(result.closest)
        with one_blas_thread():
            findings = (stage.prepare_without(without) if without else prepared).explain(
                result.closest
            )
    return Fit(sample, tested, schema, plan, test, result, findings, prepared.notes)


def prepared_again(fit: Fit, columns: Columns, without: tuple[Any, ...]) -> PreparedTest:
    """Prepare the fit's test for one set, with some environments left out."""
    space = SearchSpace((), columns, 0)
    stage = _Stage(fit.test, fit.tested, space, fit.plan, fit.result.alpha, Progress())
    return stage.prepare_without(without)


def outcomes_of(fit: Fit, wanted: list[Columns]) -> dict[Columns, Outcome]:
    """Return some sets' outcomes, after testing those that pruning skipped."""
    known = fit.result.outcomes
    if skipped := [columns for columns in wanted if columns not in known]:
        space, plan = SearchSpace((), sets.union(skipped), 0), replace(fit.plan, memory=None)
        stage = _Stage(fit.test, fit.tested, space, plan, fit.result.alpha, Progress())
        with _quiet_preparation():
            known = known | stage.run(fit.result.choices, skipped)[0]
    return {columns: known[columns] for columns in wanted}


@contextmanager
def _quiet_preparation() -> Iterator[None]:
    """Prepare a test again without the warnings that the whole sample has had."""
    with one_blas_thread(), collected_warnings():
        yield


def _of_passing_wholes(
    outcomes: dict[Columns, Outcome], space: SearchSpace, alpha: float
) -> dict[Columns, Outcome]:
    """Forget a set that lacks a held column if the whole set is rejected.

    It gets a far smaller share of the level, so it may pass for that reason alone.
    """
    if not space.held:
        return outcomes
    wholes = {columns: sets.union([columns, space.held]) for columns in outcomes}
    return {
        s: o for s, o in outcomes.items() if s == wholes[s] or outcomes[wholes[s]].pvalue > alpha
    }


@dataclass(frozen=True)
class _Stage:
    """One test's search."""

    test: Any
    sample: Sample
    space: SearchSpace
    plan: Plan
    alpha: float
    progress: Progress

    def run(
        self, choices: Sequence[tuple[Any, ...]], only: list[Columns] | None = None
    ) -> tuple[dict[Columns, Outcome], PreparedTest]:
        space, searched = self.space, self.sample.only(self.space.columns)
        with one_blas_thread():
            prepared = preparable(self.test).prepare(searched)
        prepared.check_can_reject(self.alpha, searched.has_dependent_rows)
        prepared, cache = prepared.at_positions(space.columns), self._cache(searched)
        run = Run(
            prepared.evaluate,
            self.sample.labels,
            self.alpha,
            tolerance_of(self.test),
            self.plan.n_jobs,
            len(choices) * space.n_sets,
            cache,
            self.progress,
            space.level_share,
        )
        # Only a set that passes everywhere may prune: the supersets of another could show that
        # no environment needs to be left out.
        if self.plan.prune and only is None:
            rounds: Any = PrunedRounds(space, self.plan.stops_at_first)
            if space.held:
                rounds = HeldRounds(space, len(choices) > 1)
            outcomes = run([space.smallest], rounds)
        else:
            outcomes = run(only or list(space))
        for without in choices[1:]:
            evaluate = self.prepare_without(without).evaluate
            others = replace(run, evaluate=evaluate, cache=cache and cache.part(without))(
                list(outcomes)
            )
            outcomes = {
                s: merge(best, others[s], without, self.alpha) for s, best in outcomes.items()
            }
        return _of_passing_wholes(outcomes, space, self.alpha), prepared

    def prepare_without(self, without: tuple[Any, ...]) -> PreparedTest:
        searched = self.sample.only(self.space.columns)
        try:
            part = testable_part(searched, searched.usable_rows((), without))
            with _quiet_preparation():
                return preparable(self.test).prepare(part).at_positions(self.space.columns)
        except UntestableError as error:
            return Untestable(str(error))

    def _cache(self, searched: Sample) -> VerdictCache | None:
        plan = self.plan
        if plan.memory is None:
            return None
        # Without a seed any draw will do, so a fresh one does not empty the cache.
        seed = None if plan.random_state is None else plan.seed
        return VerdictCache.open(
            plan.memory, searched, (type(self.test), self.space.columns, plan.test, seed)
        )

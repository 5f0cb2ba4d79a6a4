"""One test's search: ask which sets come next, test them, record the outcomes."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from skicp import sets
from skicp._base.threads import one_blas_thread
from skicp._base.warning import collected_warnings
from skicp._data.sample import Columns, Sample
from skicp._runtime.cache import VerdictCache
from skicp._runtime.clock import Workload, preparing_for
from skicp._runtime.progress import Progress
from skicp._search.looks import SUBSAMPLE_SHARE, Look
from skicp._search.plan import Plan, pays_to_reject_early
from skicp._search.record import Record
from skicp._search.result import Outcome, SearchResult
from skicp._search.schedule import (
    Steps,
    could_turn_a_verdict,
    deciding_sets,
    doubted_sets,
    held_rounds,
    pruned_rounds,
    steps,
)
from skicp._search.space import Choice, SearchSpace
from skicp.independence._registry import preparable, tolerance_of


def _loop(schedule: Steps, record: Record, progress: Progress) -> dict[Columns, Outcome]:
    with closing(schedule):
        for look, next_sets in schedule:
            for batch in look.verdicts(next_sets):
                progress.advance(record.add(look, batch))
    return record.outcomes()


@dataclass(frozen=True)
class Search:
    """`alpha` is this test's share of the level. The first of the `choices` leaves nothing out."""

    test: Any
    sample: Sample
    space: SearchSpace
    choices: tuple[Choice, ...]
    alpha: float
    plan: Plan

    def run(self, progress: Progress) -> tuple[SearchResult, tuple[str, ...]]:
        """Search the whole space. Also return the test's notes on the data."""
        space, plan, record = self.space, self.plan, self._new_record()
        workload = Workload(len(self.choices) * space.n_likely_sets, space.typical_set)
        whole, rejects_early, notes = self._first_look(workload)
        rounds: Iterable[list[Columns]]
        if not plan.prune:
            rounds = [list(space)]
        elif space.held:
            rounds = held_rounds(space, record, may_revive=len(self.choices) > 1)
        else:
            rounds = pruned_rounds(space, record, workload, plan.stops_at_first)
        outcomes = _loop(
            steps(whole, rounds, self.choices, rejects_early, record), record, progress
        )
        outcomes = _without_stray_passes(outcomes, space, self.alpha)
        quick = {columns: outcome for columns, outcome in outcomes.items() if outcome.is_quick}
        n_stages = 1 + plan.linear_first
        result = SearchResult(
            space,
            self.sample.labels,
            outcomes,
            self.alpha,
            record.tolerance,
            n_stages,
            self.choices,
            quick,
        )
        return self.with_second_looks(result, whole), notes

    def with_second_looks(
        self, result: SearchResult, whole: Look | None = None, is_final: bool = False
    ) -> SearchResult:
        """Take a second look at the rejections that carry a conclusion, until none is left."""
        while not (self.plan.stops_at_first and result.accepted):
            if not (wanted := doubted_sets(result)):
                break
            look = (whole or self.look(sets.union(wanted))).with_second_look()
            # A subsample's rejection gets it there, and goes on to more rows if it falls.
            quick = [columns for columns in wanted if columns in result.rejected_early]
            result = _updated(result, self._outcomes(look, quick or wanted, bool(quick)), is_final)
        return result

    def with_full_looks(self, result: SearchResult, defers: bool = False) -> SearchResult:
        """Look in full at the sets that decide an answer, until none is left.

        With `defers`, those that only sharpen a figure are left in the result's `deferred`. A
        later call looks at them, and changes no verdict.
        """
        is_final = bool(result.deferred)
        while wanted := deciding_sets(result):
            now = could_turn_a_verdict(wanted, result) if defers else wanted
            result = replace(result, deferred=tuple(s for s in wanted if s not in now))
            if not now:
                break
            result = _updated(result, self.look_in_full(now), is_final)
            result = self.with_second_looks(result, is_final=is_final)
        return result

    def look_in_full(self, wanted: list[Columns], twice: bool = False) -> dict[Columns, Outcome]:
        """Test just some sets, on all rows."""
        look = self.look(sets.union(wanted), Workload(len(self.choices) * len(wanted)))
        return self._outcomes(look.with_second_look() if twice else look, wanted)

    def _outcomes(
        self, look: Look, wanted: list[Columns], rejects_early: bool = False
    ) -> dict[Columns, Outcome]:
        schedule = steps(look, [wanted], self.choices, rejects_early, record := self._new_record())
        with collected_warnings():
            return _loop(schedule, record, Progress())

    def look(self, columns: Columns, workload: Workload | None = None) -> Look:
        """Return the full look at the sets of some columns."""
        sample, n_jobs = self.sample, self.plan.n_jobs
        return Look(
            self.test, sample.only(columns), columns, sample.labels, n_jobs, self._cache, workload
        )

    def _first_look(self, workload: Workload) -> tuple[Look, bool, tuple[str, ...]]:
        """Prepare the test, with its warnings. Also say if subsamples serve, and give its notes."""
        plan, sample, columns = self.plan, self.sample, self.space.columns
        is_long = pays_to_reject_early(sample.n_rows, self.space.n_sets)
        if plan.prune and plan.rejects_early and is_long:
            # Few sets will see all rows, so no column is prepared on those yet.
            columns = ()
        is_shared = columns == self.space.columns
        with one_blas_thread(), preparing_for(workload.n_left if is_shared else 0):
            prepared = preparable(self.test).prepare(sample.only(columns))
        prepared.check_can_reject(self.alpha, sample.has_dependent_rows)
        whole = self.look(self.space.columns, workload)
        if is_shared:
            return replace(whole, prepared=prepared.at_positions(columns)), False, prepared.notes
        # A test with few null draws cannot reach a subsample's level.
        return whole, prepared.smallest_pvalue <= SUBSAMPLE_SHARE * self.alpha, prepared.notes

    def _new_record(self) -> Record:
        return Record(self.space, self.alpha, tolerance_of(self.test))

    @cached_property
    def _cache(self) -> VerdictCache | None:
        plan, columns = self.plan, self.space.columns
        if plan.memory is None:
            return None
        # Without a seed any draw will do, so a fresh one does not empty the cache.
        seed = None if plan.random_state is None else plan.seed
        settings = type(self.test), columns, plan.test, seed
        return VerdictCache.open(plan.memory, self.sample.only(columns), settings)


def _updated(result: SearchResult, new: dict[Columns, Outcome], is_final: bool) -> SearchResult:
    """Once `fit` has ended, a rejection stands: its subsample had its own share of the level."""
    standing = {
        s: result.outcomes[s]._replace(n_rows=0, awaits_second_look=False)
        for s, outcome in new.items()
        if is_final and outcome.pvalue > result.alpha >= result.pvalues.get(s, 1)
    }
    return result.updated(new | standing)


def _without_stray_passes(
    outcomes: dict[Columns, Outcome], space: SearchSpace, alpha: float
) -> dict[Columns, Outcome]:
    """Forget a set that lacks a held column if the set with that column is rejected.

    It gets a far smaller share of the level, so it may pass for that reason alone.
    """
    if not space.held:
        return outcomes
    with_held = {columns: sets.union([columns, space.held]) for columns in outcomes}
    return {
        s: o
        for s, o in outcomes.items()
        if s == with_held[s] or outcomes[with_held[s]].pvalue > alpha
    }

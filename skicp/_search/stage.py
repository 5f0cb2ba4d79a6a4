"""One test's search of a space, with each choice of environments left out.

A set's path: `Stage` queues it, a `SetTester` looks it up in the cache or hands it to a
`SetRunner`, which calls the prepared test, and `Judge` turns the verdict into an outcome. With
early rejection, there is one `SetTester` for each number of rows.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from skicp import sets
from skicp._base.threads import one_blas_thread
from skicp._data.sample import Columns, Sample, UntestableError
from skicp._runtime.cache import VerdictCache
from skicp._runtime.clock import Workload, preparing_for
from skicp._runtime.progress import Progress
from skicp._search import early
from skicp._search.invalid import merge
from skicp._search.judge import Judge
from skicp._search.plan import Plan
from skicp._search.result import Outcome
from skicp._search.rounds import HeldRounds, PrunedRounds
from skicp._search.space import SearchSpace
from skicp._search.testers import Rows, SetTester, Tester
from skicp.independence._prepared import PreparedTest, Untestable
from skicp.independence._registry import preparable, tolerance_of

Choice = tuple[Any, ...]


class Searched(NamedTuple):
    """`prepared` is the test on all rows and columns, if that was needed."""

    outcomes: dict[Columns, Outcome]
    notes: tuple[str, ...]
    prepared: PreparedTest | None


@dataclass(frozen=True)
class Stage:
    """`alpha` is this test's share of the level."""

    test: Any
    sample: Sample
    space: SearchSpace
    plan: Plan
    alpha: float
    progress: Progress

    @property
    def rejects_early(self) -> bool:
        is_asked = self.plan.prune and self.plan.rejects_early
        return is_asked and early.pays(self.sample.n_rows, self.space.n_sets)

    def run(self, choices: Sequence[Choice]) -> Searched:
        """Search the whole space. The first choice leaves no environment out."""
        space, columns = self.space, () if self.rejects_early else self.space.columns
        workload = Workload(len(choices) * space.n_likely_sets, space.typical_set)
        with one_blas_thread(), preparing_for(0 if self.rejects_early else workload.n_left):
            prepared = preparable(self.test).prepare(self.sample.only(columns))
        prepared.check_can_reject(self.alpha, self.sample.has_dependent_rows)
        # A test with few null draws cannot reach a subsample's level.
        on_parts = self.rejects_early and prepared.smallest_pvalue <= early.LEVEL_SHARE * self.alpha
        notes = prepared.notes
        shared = None if self.rejects_early else prepared.at_positions(columns)
        del prepared
        judge = Judge(self.alpha, tolerance_of(self.test), self.progress, workload, space)
        rows = self._rows(space.columns)
        with ExitStack() as stack:
            tester = self._tester(rows, shared, on_parts, workload, stack)
            # Only a set that passes everywhere may prune: the supersets of another could show
            # that no environment needs to be left out.
            if self.plan.prune:
                outcomes = judge(tester, [space.smallest], self._rounds(len(choices) > 1))
            else:
                outcomes = judge(tester, list(space))
        outcomes = self._with_choices(outcomes, choices, judge, rows, on_parts)
        return Searched(_without_stray_passes(outcomes, space, self.alpha), notes, shared)

    def run_on(self, wanted: list[Columns], choices: Sequence[Choice]) -> dict[Columns, Outcome]:
        """Test just some sets, on all rows."""
        workload, rows = Workload(len(choices) * len(wanted)), self._rows(sets.union(wanted))
        judge = Judge(self.alpha, tolerance_of(self.test), Progress(), workload, self.space)
        with ExitStack() as stack:
            outcomes = judge(self._tester(rows, None, False, workload, stack), wanted)
        return self._with_choices(outcomes, choices, judge, rows, on_parts=False)

    def _tester(
        self,
        rows: Rows,
        prepared: PreparedTest | None,
        on_parts: bool,
        workload: Workload,
        stack: ExitStack,
    ) -> Tester:
        n_jobs = self.plan.n_jobs
        if not on_parts:
            return SetTester(rows, prepared, workload, n_jobs, stack)
        first, *later = [*early.subsamples(rows), rows]
        # Only the first rows see every set.
        *parts, whole = [
            SetTester(first, None, workload, n_jobs, stack),
            *(SetTester(part, None, None, n_jobs, stack) for part in later),
        ]
        return early.EarlyRejection(parts, whole, lambda s: self.alpha * self.space.level_share(s))

    def _with_choices(
        self,
        outcomes: dict[Columns, Outcome],
        choices: Sequence[Choice],
        judge: Judge,
        rows: Rows,
        on_parts: bool,
    ) -> dict[Columns, Outcome]:
        """Test the sets again, without each choice of environments."""
        judge.workload.n_left = (len(choices) - 1) * len(outcomes)
        for without in choices[1:]:
            prepared: PreparedTest | None = None
            try:
                part = rows.without(without)
            except UntestableError as error:
                part, prepared = replace(rows, cache=None), Untestable(str(error))
            is_early = on_parts and prepared is None
            with ExitStack() as stack:
                tester = self._tester(part, prepared, is_early, judge.workload, stack)
                others = judge(tester, list(outcomes))
            outcomes |= {s: merge(outcomes[s], o, without, self.alpha) for s, o in others.items()}
        return outcomes

    def _rows(self, columns: Columns) -> Rows:
        return replace(Rows.of(self.test, self.sample, columns), cache=self._cache)

    def _rounds(self, may_revive: bool) -> HeldRounds | PrunedRounds:
        if self.space.held:
            return HeldRounds(self.space, may_revive)
        return PrunedRounds(self.space, self.plan.stops_at_first)

    @cached_property
    def _cache(self) -> VerdictCache | None:
        plan, columns = self.plan, self.space.columns
        if plan.memory is None:
            return None
        # Without a seed any draw will do, so a fresh one does not empty the cache.
        seed = None if plan.random_state is None else plan.seed
        settings = type(self.test), columns, plan.test, seed
        return VerdictCache.open(plan.memory, self.sample.only(columns), settings)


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

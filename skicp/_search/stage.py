"""One test's search of a space, with each choice of environments left out."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from skicp import sets
from skicp._base import one_blas_thread
from skicp._data import Columns, Sample, UntestableError
from skicp._search import early
from skicp._search.cache import VerdictCache
from skicp._search.forecast import Outlook, preparing_for
from skicp._search.invalid import is_beyond_doubt, merge
from skicp._search.plan import Plan
from skicp._search.progress import Progress
from skicp._search.result import Outcome
from skicp._search.rounds import HeldRounds, PrunedRounds
from skicp._search.run import Run
from skicp._search.space import SearchSpace
from skicp._search.testers import CachedTester, FrugalTester, Rows, Tester
from skicp.independence import PreparedTest, Untestable, preparable, tolerance_of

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

    def run(self, choices: Sequence[Choice], only: list[Columns] | None = None) -> Searched:
        space, columns = self.space, () if self.rejects_early else self.space.columns
        outlook = Outlook(space, len(choices), only)
        with one_blas_thread(), preparing_for(0 if self.rejects_early else outlook.n_left):
            prepared = preparable(self.test).prepare(self.sample.only(columns))
        prepared.check_can_reject(self.alpha, self.sample.has_dependent_rows)
        testers, notes = _Testers(self, outlook, prepared.smallest_pvalue), prepared.notes
        # With early rejection it has no further use, and would hold much memory.
        shared = None if self.rejects_early else prepared.at_positions(columns)
        del prepared
        rows = replace(Rows.of(self.test, self.sample, space.columns), cache=self._cache())
        run = Run(self.alpha, tolerance_of(self.test), self.progress, outlook, space.level_share)
        with testers.on(rows, shared) as tester:
            # Only a set that passes everywhere may prune: the supersets of another could show
            # that no environment needs to be left out.
            if self.plan.prune:
                outcomes = run(tester, [space.smallest], self._rounds(len(choices) > 1))
            else:
                outcomes = run(tester, only or list(space))
        if len(choices) > 1:
            outcomes = self._with_choices(outcomes, choices, run, partial(testers.without, rows))
        return Searched(_of_passing_wholes(outcomes, space, self.alpha), notes, shared)

    def _with_choices(
        self,
        outcomes: dict[Columns, Outcome],
        choices: Sequence[Choice],
        run: Run,
        tester_without: Callable[[Choice], AbstractContextManager[Tester]],
    ) -> dict[Columns, Outcome]:
        """Test the sets that are in doubt again, without each choice of environments."""
        doubtful = []
        for columns, outcome in outcomes.items():
            if is_beyond_doubt(outcome, self.alpha):
                outcomes[columns] = outcome._replace(passes_without=tuple(choices))
            else:
                doubtful.append(columns)
        if not doubtful:
            return outcomes
        run.outlook.n_expected = run.outlook.n_done + (len(choices) - 1) * len(doubtful)
        for without in choices[1:]:
            with tester_without(without) as tester:
                others = run(tester, doubtful)
            outcomes |= {s: merge(outcomes[s], o, without, self.alpha) for s, o in others.items()}
        return outcomes

    def _rounds(self, may_revive: bool) -> HeldRounds | PrunedRounds:
        if self.space.held:
            return HeldRounds(self.space, may_revive)
        return PrunedRounds(self.space, self.plan.stops_at_first)

    def _cache(self) -> VerdictCache | None:
        plan, columns = self.plan, self.space.columns
        if plan.memory is None:
            return None
        # Without a seed any draw will do, so a fresh one does not empty the cache.
        seed = None if plan.random_state is None else plan.seed
        settings = type(self.test), columns, plan.test, seed
        return VerdictCache.open(plan.memory, self.sample.only(columns), settings)


@dataclass(frozen=True)
class _Testers:
    """Gives a stage its tester for some rows. `smallest_pvalue` is the least of its test."""

    stage: Stage
    outlook: Outlook
    smallest_pvalue: float

    @contextmanager
    def on(self, rows: Rows, prepared: PreparedTest | None = None) -> Iterator[Tester]:
        stage, n_jobs = self.stage, self.stage.plan.n_jobs
        if not stage.rejects_early:
            evaluate = (prepared or rows.prepare(rows.columns)).evaluate
            with ExitStack() as stack:
                n_expected = round(self.outlook.n_left)
                yield CachedTester(evaluate, rows, n_expected, n_jobs, stack, self.outlook)
            return
        # A test with few null draws cannot reach a subsample's level.
        can_reject = self.smallest_pvalue <= early.LEVEL_SHARE * stage.alpha
        first, *later = [*(early.subsamples(rows) if can_reject else []), rows]
        # Only the first rows see every set.
        *on_parts, on_all = [
            FrugalTester(first, n_jobs, self.outlook),
            *(FrugalTester(part, n_jobs, None) for part in later),
        ]
        yield early.EarlyRejection(
            on_parts, on_all, lambda s: stage.alpha * stage.space.level_share(s)
        )

    def without(self, rows: Rows, environments: Choice) -> AbstractContextManager[Tester]:
        try:
            return self.on(rows.without(environments))
        except UntestableError as error:
            evaluate = Untestable(str(error)).evaluate
            return nullcontext(lambda queued: iter([[(s, evaluate(s)) for s in queued]]))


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

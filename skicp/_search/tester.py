"""Sets in, outcomes out: on subsamples first, and with invalid environments left out.

Wherever several tests could each reject the set of parents, they share the level by Bonferroni's
rule. Where a set passes if any one test passes it, they need not.
"""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import NamedTuple, Self

from skicp._data.folds import subsample
from skicp._data.sample import Columns, is_constant
from skicp._runtime.clock import Workload
from skicp._runtime.progress import Progress
from skicp._search.evaluator import Evaluator
from skicp._search.identifiers import IDENTIFIES, Identifiers
from skicp._search.outcome import KEPT_WITHOUT_MISFIT, Outcomes, best_of_choices, judge
from skicp._search.space import Choice, SearchSpace
from skicp.independence._prepared import NO_EVIDENCE, Untestable, Verdict
from skicp.independence._registry import tolerance_of

# Each subsample's share of the level, which at 0.05 makes 1e-4.
SUBSAMPLE_SHARE = 0.002
# On fewer rows a set costs about as much, and few are rejected.
FIRST_SIZE = 2000
# Each subsample has this many times the rows of the last, and all rows at least as many again.
_GROWTH = 6
# Verdicts are judged in pieces, so that those of a million sets do not fill the memory.
_SETS_PER_PIECE = 2048


class _Stage(NamedTuple):
    """A test on a subsample of `n_rows`, or on all rows if that is 0, at a share of the level."""

    evaluator: Evaluator
    share: float = 1.0
    n_rows: int = 0
    without: Choice = ()


class SetTester:
    """Tests sets at the level `alpha`. Its workers end on exit.

    The first of the `choices` leaves out no environment. With `rejects_early`, a set that a
    subsample rejects is tested no further. An `estimated_tolerance` allows for offsets of the
    environments. It may be set later, for a test that has no tolerance of its own.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        space: SearchSpace,
        choices: Sequence[Choice],
        alpha: float,
        identifiers: Identifiers,
        rejects_early: bool = False,
    ) -> None:
        self.evaluator, self.space, self.choices, self.alpha = evaluator, space, choices, alpha
        self.rejects_early, self.estimated_tolerance = rejects_early, 0.0
        self.identifiers, self._workers = identifiers, ExitStack()
        self._stages = self._stages_of((), self._workers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._workers.close()

    def test(self, sets: list[Columns], twice: bool = False, fewest_rows: float = 0) -> Outcomes:
        """Test some sets. `twice` asks for the second look, and smaller subsamples are skipped."""
        workload, progress = Workload(len(self.choices) * len(sets)), Progress()
        outcomes = self._run(self._stages, sets, workload, progress, twice, fewest_rows)
        return self.allow_for_invalid(outcomes, workload, progress, twice, fewest_rows)

    def on_all_environments(
        self, sets: list[Columns], workload: Workload, progress: Progress
    ) -> Outcomes:
        return self._run(self._stages, sets, workload, progress)

    def allow_for_invalid(
        self,
        outcomes: Outcomes,
        workload: Workload,
        progress: Progress,
        twice: bool = False,
        fewest_rows: float = 0,
    ) -> Outcomes:
        """Test the sets again without each choice of environments, and keep each one's best."""
        workload.n_left = (len(self.choices) - 1) * len(outcomes)
        for choice in self.choices[1:]:
            with ExitStack() as workers:
                stages = self._stages_of(choice, workers)
                others = self._run(stages, list(outcomes), workload, progress, twice, fewest_rows)
            outcomes = {
                s: best_of_choices(best, others[s], choice, self.alpha)
                for s, best in outcomes.items()
            }
        return outcomes

    def _stages_of(self, without: Choice, workers: ExitStack) -> list[_Stage]:
        whole = self.evaluator.without(without) if without else self.evaluator
        stages, size = [], FIRST_SIZE
        may_subsample = self.rejects_early and not isinstance(whole.prepared, Untestable)
        while may_subsample and _GROWTH * size <= whole.sample.n_rows:
            part = subsample(whole.sample, size)
            if part is not None and not any(is_constant(e.values) for e in part.environments):
                stages.append(_Stage(whole.on(part, size), SUBSAMPLE_SHARE, part.n_rows, without))
            size *= _GROWTH
        stages.append(_Stage(whole, 1 - len(stages) * SUBSAMPLE_SHARE, 0, without))
        for stage in stages:
            workers.enter_context(closing(stage.evaluator))
        return stages

    def _run(
        self,
        stages: list[_Stage],
        sets: list[Columns],
        workload: Workload,
        progress: Progress,
        twice: bool = False,
        fewest_rows: float = 0,
    ) -> Outcomes:
        outcomes: Outcomes = {}
        for stage in (stage for stage in stages if not 0 < stage.n_rows < fewest_rows):
            waiting = [columns for columns in sets if columns not in outcomes]
            final: dict[Columns, Verdict] = {}
            # Only the first stage sees every set of the search.
            ahead = workload if stage is stages[0] else Workload(len(waiting))
            for batch in stage.evaluator.verdicts(waiting, twice, ahead):
                corrected = {s: self._corrected(s, verdict, stage) for s, verdict in batch}
                decided = {s: v for s, v in corrected.items() if self._is_final(v, stage)}
                progress.advance(len(decided))
                final |= decided
                if len(final) >= _SETS_PER_PIECE:
                    outcomes |= self._judged(final, stage)
                    final = {}
            outcomes |= self._judged(final, stage)
        return outcomes

    def _judged(self, verdicts: dict[Columns, Verdict], stage: _Stage) -> Outcomes:
        tolerance = self.estimated_tolerance or tolerance_of(self.evaluator.test)
        return judge(verdicts, self.alpha, tolerance, stage.n_rows, self.estimated_tolerance > 0)

    def _is_final(self, verdict: Verdict, stage: _Stage) -> bool:
        """A subsample can only reject, and not even that if more rows could show more misfit."""
        is_clear = verdict.pvalue <= self.alpha and verdict.kept >= KEPT_WITHOUT_MISFIT
        return is_clear or not stage.n_rows

    def _corrected(self, columns: Columns, verdict: Verdict, stage: _Stage) -> Verdict:
        if self.estimated_tolerance:
            verdict = verdict.allowing_offsets(self.estimated_tolerance)
        if (share := stage.share * self.space.level_share(columns)) < 1:
            verdict = verdict.at_share(share)
        passes = verdict.pvalue > self.alpha and not (verdict.untested or stage.n_rows)
        if passes and self.identifiers.among(columns, stage.without):
            verdict = verdict._replace(untested=IDENTIFIES)
        if not verdict.untested:
            return verdict
        # A part of the null was tested. That can reject a set, but never pass it.
        if verdict.pvalue <= self.alpha:
            return verdict._replace(untested="")
        return NO_EVIDENCE._replace(untested=verdict.untested)

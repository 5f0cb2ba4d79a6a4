"""What a search has learned so far: the test's verdicts, judged at the level."""

import math

import numpy as np

from skicp._data.sample import Columns
from skicp._search.looks import Look, Verdicts
from skicp._search.result import Outcome
from skicp._search.space import Choice, SearchSpace, by_size
from skicp.independence._evidence import least_tolerances, set_pvalue, violation
from skicp.independence._prepared import NO_EVIDENCE, Verdict

# Evidence is turned into outcomes this many sets at a time: at once for speed, and in pieces
# so that a million sets do not fill the memory.
_SETS_PER_PIECE = 2048


class Record:
    """The outcome of each set. A look at all environments replaces it, and any other joins it.

    `rejected` has the sets that their latest look rejected. `settled` has those that it passed
    without any tolerance, so that no superset could change a result.
    """

    def __init__(self, space: SearchSpace, alpha: float, tolerance: float) -> None:
        self.space, self.alpha, self.tolerance = space, alpha, tolerance
        self.rejected: set[Columns] = set()
        self.settled: set[Columns] = set()
        self._outcomes: dict[Columns, Outcome] = {}
        # Each has the look's environments left out and its subsample's rows.
        self._pending: list[tuple[Columns, Verdict, Choice, int]] = []

    def add(self, look: Look, batch: Verdicts) -> int:
        """Judge a look's verdicts, and return how many sets they decide."""
        n_decided = 0
        for columns, verdict in batch:
            verdict = self._at_its_share(columns, verdict, look.share)
            if verdict.pvalue <= self.alpha:
                self.rejected.add(columns)
            else:
                self.rejected.discard(columns)
                if look.n_rows:
                    # A subsample can only reject.
                    continue
                if not look.left_out and self._settles(verdict):
                    self.settled.add(columns)
            self._pending.append((columns, verdict, look.left_out, look.n_rows))
            n_decided += 1
        if len(self._pending) >= _SETS_PER_PIECE:
            self._conclude()
        return n_decided

    def outcomes(self) -> dict[Columns, Outcome]:
        self._conclude()
        return {columns: self._outcomes[columns] for columns in by_size(self._outcomes)}

    def _at_its_share(self, columns: Columns, verdict: Verdict, of_look: float) -> Verdict:
        """Apply the look's and the set's shares of the level."""
        if of_look < 1:
            # The evidence keeps its own level, at which it bounds the violation.
            verdict = verdict._replace(pvalue=min(verdict.pvalue / of_look, 1.0))
        if (share := self.space.level_share(columns)) < 1:
            verdict = verdict.at_share(share)
        if not verdict.untested:
            return verdict
        # A part of the null was tested. That can reject a set, but never pass it.
        if verdict.pvalue <= self.alpha:
            return verdict._replace(untested="")
        return NO_EVIDENCE._replace(untested=verdict.untested)

    def _settles(self, passed: Verdict) -> bool:
        """A superset that needs less tolerance could still change the robustness."""
        if passed.untested:
            return False
        if not self.tolerance or passed.evidence is None:
            return True
        return set_pvalue(passed.evidence, 0.0) > self.alpha

    def _conclude(self) -> None:
        evidence = [v.evidence for _, v, _, _ in self._pending if v.evidence is not None]
        least = iter(least_tolerances(evidence, self.alpha).tolist() if evidence else ())
        for columns, verdict, left_out, n_rows in self._pending:
            needed = np.nan if verdict.evidence is None else next(least)
            outcome = self._outcome(verdict, needed, n_rows)
            if left_out:
                outcome = _best_of_choices(self._outcomes[columns], outcome, left_out, self.alpha)
            self._outcomes[columns] = outcome
        self._pending = []

    def _outcome(self, verdict: Verdict, least_tolerance: float, n_rows: int) -> Outcome:
        evidence, passes = verdict.evidence, verdict.pvalue > self.alpha
        # Bisection stops just short of the least tolerance, and must not contradict the verdict.
        if evidence is not None and passes:
            least_tolerance = min(least_tolerance, self.tolerance)
        elif evidence is not None:
            least_tolerance = max(least_tolerance, math.nextafter(self.tolerance, 1))
        return Outcome(
            verdict.pvalue,
            0.0 if verdict.untested else least_tolerance,
            np.nan if evidence is None else violation(evidence),
            verdict.explained,
            verdict.determined,
            verdict.untested,
            passes_without=((),) if passes else (),
            environment_pvalue=verdict.environment_pvalue,
            n_rows=n_rows,
            awaits_second_look=verdict.awaits_second_look,
            is_overturned=passes and verdict.first_pvalue <= self.alpha,
        )


def _best_of_choices(best: Outcome, other: Outcome, without: Choice, alpha: float) -> Outcome:
    """Fold in a set's outcome without some environments, which are no fewer than any before."""
    other = other._replace(without=without, needs_out=without)
    passing = [outcome for outcome in (best, other) if outcome.pvalue > alpha]
    if len(passing) == 2 and bool(best.untested) != bool(other.untested):
        is_better = bool(best.untested)
    elif best.pvalue > alpha:
        is_better = len(without) == len(best.without) and other.pvalue > best.pvalue
    else:
        is_better = other.pvalue > alpha or other.distance < best.distance
    chosen = other if is_better else best
    return chosen._replace(
        pvalue=max(best.pvalue, other.pvalue),
        # A rejected set's figures are the best of all choices, so any subsample makes them rough.
        n_rows=0 if passing else min(filter(None, (best.n_rows, other.n_rows)), default=0),
        environment_pvalue=float(np.fmax(best.environment_pvalue, other.environment_pvalue)),
        least_tolerance=float(np.minimum(best.least_tolerance, other.least_tolerance)),
        needs_out=tuple(e for e in chosen.without if all(e in o.needs_out for o in passing)),
        passes_without=best.passes_without + ((without,) if other.pvalue > alpha else ()),
    )

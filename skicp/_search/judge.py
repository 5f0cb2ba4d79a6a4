"""Test the sets of a search space, on one choice of rows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from skicp._data.sample import Columns
from skicp._runtime.clock import Workload
from skicp._runtime.progress import Progress
from skicp._search.result import Outcome
from skicp._search.rounds import Decision
from skicp._search.space import SearchSpace
from skicp._search.testers import Tester
from skicp.independence._evidence import least_tolerances, set_pvalue, violation
from skicp.independence._prepared import Untestable, Verdict

# Evidence is turned into outcomes this many sets at a time: at once for speed, and in pieces
# so that a million sets do not fill the memory.
_SETS_PER_PIECE = 2048


@dataclass(frozen=True)
class Judge:
    """Turns a tester's verdicts into outcomes."""

    alpha: float
    tolerance: float
    progress: Progress
    workload: Workload
    space: SearchSpace

    def __call__(
        self,
        tester: Tester,
        queued: list[Columns],
        then: Callable[[dict[Columns, Decision]], list[Columns]] | None = None,
    ) -> dict[Columns, Outcome]:
        """Test some sets, and then, round by round, those that follow from the last."""
        outcomes: dict[Columns, Outcome] = {}
        pending: dict[Columns, Verdict] = {}
        while queued:
            decisions: dict[Columns, Decision] = {}
            for batch in tester(queued):
                judged = {s: self._judged(s, verdict) for s, verdict in batch}
                pending.update(judged)
                if then:
                    decisions |= {s: self._decision(verdict) for s, verdict in judged.items()}
                self.progress.advance(len(batch))
                if len(pending) >= _SETS_PER_PIECE:
                    outcomes.update(self._conclude(pending))
                    pending = {}
            for columns in (s for s, decision in decisions.items() if decision.is_settled):
                self.workload.n_left *= 1 - self.space.share_of_supersets(columns)
            queued = then(decisions) if then else []
        outcomes.update(self._conclude(pending))
        return dict(sorted(outcomes.items(), key=lambda item: (len(item[0]), item[0])))

    def _judged(self, columns: Columns, verdict: Verdict) -> Verdict:
        """Apply the set's share of the level, and settle a set that was tested only in part."""
        if (share := self.space.level_share(columns)) < 1:
            verdict = verdict.at_share(share)
        if not verdict.untested:
            return verdict
        if verdict.pvalue <= self.alpha:
            return verdict._replace(untested="")
        return Untestable(verdict.untested).evaluate(columns)

    def _decision(self, verdict: Verdict) -> Decision:
        return Decision(verdict.pvalue <= self.alpha, self._settles(verdict))

    def _settles(self, verdict: Verdict) -> bool:
        """Tell whether no superset could change a result. One that needs less tolerance could."""
        if verdict.pvalue <= self.alpha or verdict.untested:
            return False
        if not self.tolerance or verdict.evidence is None:
            return True
        return set_pvalue(verdict.evidence, 0.0) > self.alpha

    def _passes_by_allowance(self, verdict: Verdict) -> bool:
        evidence = verdict.evidence
        if verdict.pvalue <= self.alpha or evidence is None or not evidence.allowance.any():
            return False
        strict = evidence._replace(allowance=0 * evidence.allowance)
        return set_pvalue(strict, self.tolerance) <= self.alpha

    def _conclude(self, verdicts: dict[Columns, Verdict]) -> Iterator[tuple[Columns, Outcome]]:
        evidence = {s: v.evidence for s, v in verdicts.items() if v.evidence is not None}
        least: Any = least_tolerances(list(evidence.values()), self.alpha) if evidence else []
        tolerances = dict(zip(evidence, least, strict=True))
        for columns, verdict in verdicts.items():
            needed = size = np.nan
            if columns in evidence:
                needed, size = float(tolerances[columns]), violation(evidence[columns])
                # Bisection stops just short, and must not disagree with the decision.
                if verdict.pvalue > self.alpha:
                    needed = min(needed, self.tolerance)
                else:
                    needed = max(needed, math.nextafter(self.tolerance, 1))
            elif verdict.untested:
                needed = 0.0
            yield (
                columns,
                Outcome(
                    verdict.pvalue,
                    needed,
                    size,
                    verdict.explained,
                    verdict.determined,
                    verdict.untested,
                    environment_pvalue=verdict.environment_pvalue,
                    passes_without=((),) if verdict.pvalue > self.alpha else (),
                    n_rows=verdict.n_rows,
                    by_allowance=self._passes_by_allowance(verdict),
                ),
            )

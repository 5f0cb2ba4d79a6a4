"""What a search keeps of the test's verdict on one set."""

import math
from typing import NamedTuple

import numpy as np

from skicp._data.sample import Columns
from skicp._search.space import Choice
from skicp.independence._evidence import least_tolerances, violation
from skicp.independence._prepared import Verdict

# A second look that leaves more of a statistic than this has found nothing to follow up.
KEPT_WITHOUT_MISFIT = 0.9


class Outcome(NamedTuple):
    """A set's p-value, after any correction for a shared level, and what describes it."""

    pvalue: float
    least_tolerance: float
    violation: float
    explained: float
    determined: float
    untested: str
    environment_pvalue: float = np.nan
    # The environments that the set does best to leave out, those without which alone it passes,
    # and every choice with which it passes.
    without: Choice = ()
    needs_out: Choice = ()
    passes_without: tuple[Choice, ...] = ()
    # 0, unless a subsample of so many rows rejected the set. Its least tolerance is then a lower
    # confidence bound.
    n_rows: int = 0
    # Until the test has taken its second look, the p-value is a lower bound.
    awaits_second_look: bool = False
    # The share of the statistic that the second look left, and whether only that look passed it.
    kept: float = 1.0
    is_overturned: bool = False

    @property
    def distance(self) -> tuple[bool, float, float]:
        """Orders sets from the closest to invariant on. Tiny p-values are all alike."""
        needed = 0.0 if math.isnan(self.least_tolerance) else self.least_tolerance
        return self.n_rows > 0, needed, -self.pvalue

    def is_accepted_at(self, alpha: float) -> bool:
        return self.pvalue > alpha and not self.untested

    def is_settled_at(self, alpha: float) -> bool:
        """Tell whether the set passes without any tolerance, so that no superset can matter."""
        return self.is_accepted_at(alpha) and not self.least_tolerance > 0


Outcomes = dict[Columns, Outcome]


def judge(
    verdicts: dict[Columns, Verdict], alpha: float, tolerance: float, n_rows: int, of_offsets: bool
) -> Outcomes:
    """Turn verdicts into outcomes. Their least tolerances are found together, for speed.

    `of_offsets` says that the tolerance, and so the least ones too, allow for offsets alone.
    """
    evidence = {
        columns: verdict.evidence.against_offsets() if of_offsets else verdict.evidence
        for columns, verdict in verdicts.items()
        if verdict.evidence is not None
    }
    bounds = least_tolerances(list(evidence.values()), alpha).tolist() if evidence else []
    needed, outcomes = dict(zip(evidence, bounds, strict=True)), {}
    for columns, verdict in verdicts.items():
        passes, own = verdict.pvalue > alpha, verdict.evidence
        least = np.nan
        if own is not None:
            # Bisection stops just short of the root, and must not contradict the verdict.
            above = math.nextafter(tolerance, 1)
            least = min(needed[columns], tolerance) if passes else max(needed[columns], above)
        outcomes[columns] = Outcome(
            verdict.pvalue,
            0.0 if verdict.untested else least,
            np.nan if own is None else violation(own),
            verdict.explained,
            verdict.determined,
            verdict.untested,
            verdict.environment_pvalue,
            passes_without=((),) if passes else (),
            n_rows=n_rows,
            awaits_second_look=verdict.awaits_second_look,
            kept=verdict.kept,
            is_overturned=passes and verdict.first_pvalue <= alpha,
        )
    return outcomes


def best_of_choices(best: Outcome, other: Outcome, without: Choice, alpha: float) -> Outcome:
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
        kept=min(best.kept, other.kept),
    )

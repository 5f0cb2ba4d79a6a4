"""Whether any set is invariant for one variable.

One set that passes clears a variable, however it was found. So the likeliest sets are tried first,
and only a variable that none of them clears gets its estimator's whole search.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skicp._base.warning import collected_warnings
from skicp._changes.guide import LinearGuide
from skicp._data.sample import Columns, Label
from skicp._data.schema import Schema
from skicp._estimators.table import Targets
from skicp._report.diagnostics import Diagnostic, diagnose
from skicp._search.fit import Fit
from skicp._search.forward_selection import ForwardSelection
from skicp._search.outcome import Outcome, Outcomes
from skicp._search.result import SearchResult
from skicp._search.screening import Screening
from skicp._search.search import recheck_rejection, until_one_passes
from skicp._search.space import SearchSpace

# Up to three of the eight best predictors explain most moves, and make under a hundred sets.
_N_PREDICTORS, _MOST_IN_A_SMALL_SET = 8, 3
# After those, so many of the guide's sets are tested.
_N_SUGGESTIONS = 6


@dataclass(frozen=True, eq=False)
class VariableResult:
    """What was found for one variable. `alone` compares its own distribution, given nothing."""

    result: SearchResult
    alone: Outcome
    schema: Schema
    diagnostics: list[Diagnostic]


def smallest_fit(targets: Targets, position: int, barred: Iterable[Label] = ()) -> Fit:
    """Fit a variable's estimator on no column but those in `always_include`."""
    return targets.fit(position, barred, screening=0).result_


def search_variable(
    targets: Targets, position: int, barred: Iterable[Label] = (), **settings: Any
) -> VariableResult:
    """Look for a set that passes, without the `barred` variables. `settings` limit the search."""
    fit = smallest_fit(targets, position, barred)
    alone = fit.outcomes_of([()])[()]
    if _clears(fit.result.outcomes, fit):
        of_table = [found for found in diagnose(fit) if found.subject == "table"]
        return VariableResult(fit.result, alone, fit.schema, of_table)
    fit = _with_likely_sets(fit)
    if not _clears(fit.result.outcomes, fit):
        fit = _with_checked_rejection(targets.fit(position, barred, **settings).result_, fit.result)
    return VariableResult(fit.result, alone, fit.schema, diagnose(fit))


def _clears(outcomes: Outcomes, fit: Fit) -> bool:
    return any(outcome.is_settled_at(fit.result.alpha) for outcome in outcomes.values())


def _with_likely_sets(fit: Fit) -> Fit:
    """Add the small sets of the best predictors, and then the guide's, until one passes."""
    fixed = fit.result.space.fixed
    free = Screening.of(fit.plan, fit.sample, fit.schema)[0].free
    best = tuple(sorted(ForwardSelection(fit.tested, free, fixed).best(_N_PREDICTORS)))
    small = SearchSpace(best, fixed, min(len(best), _MOST_IN_A_SMALL_SET))
    with collected_warnings(), fit.tester(small.columns) as tester:
        likely = until_one_passes(tester, list(small)[1:])
        if not _clears(likely, fit):
            likely |= Suggestions(fit).outcomes(barred=set())
    # Only the whole search decides whether a set that cannot be tested blocks a flag.
    tested = {columns: outcome for columns, outcome in likely.items() if not outcome.untested}
    return _rechecked(fit, fit.result.updated(tested), is_claim=False)


def _with_checked_rejection(fit: Fit, likely: SearchResult) -> Fit:
    """To the estimator, the rejection of every set is no claim. Here it is, so it is checked."""
    if not fit.result.all_rejected:
        return fit
    new = {
        columns: outcome
        for columns, outcome in likely.outcomes.items()
        if columns not in fit.result.outcomes or not (outcome.awaits_second_look or outcome.n_rows)
    }
    return _rechecked(fit, fit.result.updated(new), is_claim=True)


def _rechecked(fit: Fit, result: SearchResult, is_claim: bool) -> Fit:
    with collected_warnings(), fit.tester(result.columns) as tester:
        return replace(fit, result=recheck_rejection(result, tester, is_claim))


class Suggestions:
    """Tests the sets that a linear guide suggests for one variable, each only once."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.guide = fit, LinearGuide(fit.tested)
        self._tested: Outcomes = {}

    def outcomes(
        self, barred: set[Label], most: int = _N_SUGGESTIONS, largest: float = np.inf
    ) -> dict[Columns, Outcome]:
        """Test the best sets of allowed columns, up to a `largest` statistic, until one passes."""
        result, columns = self.fit.result, self.fit.sample.candidates
        allowed = [k for k, c in enumerate(columns) if c.label not in barred and not c.is_empty]
        outcomes = {}
        for statistic, members in self.guide.suggestions(allowed, result.space.fixed)[:most]:
            if statistic > largest:
                break
            if members not in self._tested:
                self._tested |= self.fit.outcomes_of([members])
            outcomes[members] = self._tested[members]
            if outcomes[members].is_accepted_at(result.alpha):
                break
        return outcomes

"""One call from a sample to a fit: screen, search, and look in full at what decides."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from sklearn.utils.validation import check_is_fitted

from skicp._base.warning import collected_warnings
from skicp._data.sample import Columns, Sample
from skicp._data.schema import Schema
from skicp._runtime.progress import Progress, searching
from skicp._search.automatic import challengers
from skicp._search.looks import Look
from skicp._search.loop import Search
from skicp._search.plan import Plan, as_searched
from skicp._search.result import Outcome, SearchResult
from skicp._search.space import Choice, SearchSpace, choices_to_leave_out
from skicp.independence._prepared import PreparedTest

if TYPE_CHECKING:
    from skicp._prediction.choice import PredictiveChoice
    from skicp._prediction.trials import SetFunction, Trial
    from skicp._report.diagnostics import Diagnostic
    from skicp.effects._fitted_sets import FittedSets
    from skicp.effects._union import EffectSets


@dataclass
class Derived:
    """What is worked out from a fit when it is first needed."""

    # The result after its deferred looks.
    result: SearchResult | None = None
    diagnostics: "list[Diagnostic] | None" = None
    guess: Columns | None = None
    effect_sets: "EffectSets | None" = None
    fitted_sets: "FittedSets | None" = None
    predictive_choice: "PredictiveChoice | None" = None
    trials: "dict[Columns, Trial]" = field(default_factory=dict)
    predictors: "dict[Columns, SetFunction | None]" = field(default_factory=dict)
    has_predicted: bool = False


@dataclass(frozen=True, eq=False)
class Fit:
    """All that one search found. `tested` is the part of `sample` that the test saw.

    The verdicts of `decided` are final, but some of its figures may wait for `result`.
    """

    sample: Sample
    tested: Sample
    schema: Schema
    plan: Plan
    test: Any
    decided: SearchResult
    notes: Sequence[str]
    # The search skipped sets that `plan` asks for, which could not change what was wanted of it.
    is_partial: bool = False
    derived: Derived = field(default_factory=Derived, repr=False)

    @property
    def result(self) -> SearchResult:
        if self.decided.deferred and self.derived.result is None:
            self.derived.result = self._search(self.plan).with_full_looks(self.decided)
        return self.derived.result or self.decided

    def outcomes_of(self, wanted: list[Columns]) -> dict[Columns, Outcome]:
        """Return some sets' outcomes, after a full look at those that have had none."""
        outcomes = self.result.outcomes
        found = {s: outcomes[s] for s in wanted if s in outcomes and not outcomes[s].is_quick}
        if lacking := [columns for columns in wanted if columns not in found]:
            found |= self._uncached_search().look_in_full(lacking)
        return {columns: found[columns] for columns in wanted}

    def second_looks(self, wanted: list[Columns]) -> dict[Columns, Outcome]:
        return self._uncached_search().look_in_full(wanted, twice=True)

    def until_one_passes(self, result: SearchResult) -> SearchResult:
        """Take second looks at the closest sets of a total rejection that has gained sets."""
        return self._uncached_search(stops_at_first=True).with_second_looks(result)

    def prepared_for(self, columns: Columns, left_out: Choice) -> PreparedTest:
        """Prepare the test for one set, with some environments left out."""
        look = Look(self.test, self.tested.only(columns), columns, self.tested.labels)
        return (look.without(left_out) if left_out else look).prepare(columns)

    def _uncached_search(self, **changes: Any) -> Search:
        """Its sets may hold columns that were not searched, which the cache's key leaves out."""
        return self._search(replace(self.plan, memory=None, **changes))

    def _search(self, plan: Plan) -> Search:
        decided = self.decided
        return Search(self.test, self.tested, decided.space, decided.choices, decided.alpha, plan)


def fit_of(estimator: Any) -> Fit:
    check_is_fitted(estimator)
    return estimator.result_


def find_invariant_sets(
    sample: Sample,
    schema: Schema,
    plan: Plan,
    progress: Progress | None = None,
    defers: bool = False,
) -> Fit:
    """With `defers`, the full looks that can turn no verdict wait until a figure is read."""
    space, tested = plan.narrow(sample, schema)
    choices = choices_to_leave_out(
        tested, plan.max_invalid_environments, space.n_sets, plan.max_sets
    )
    # A search that is part of a larger job leaves the warning of a long wait to that job.
    shortcut = plan.shortcut(len(space.free), len(space.known), tested.n_rows)
    waiting = nullcontext() if progress is None else searching(plan, shortcut)
    progress = progress or Progress()
    progress.begin(len(plan.tests) * len(choices) * space.n_sets)

    def fit_on(space: SearchSpace, tested: Sample, progress: Progress) -> Fit:
        tests = plan.tests
        for test in tests:
            search = Search(test, tested, space, tuple(choices), plan.alpha / len(tests), plan)
            result, notes = search.run(progress)
            if plan.prune and not (plan.stops_at_first and result.accepted):
                result = search.with_full_looks(result, defers)
            if result.accepted:
                break
        return Fit(sample, tested, schema, plan, test, result, notes)

    with waiting:
        fit = fit_on(space, tested, progress)
        while plan.screens_automatically and not plan.stops_at_first and (new := challengers(fit)):
            # They join the search, so that the claim goes and all that is read off the fit agrees.
            space = plan.widen(space, new)
            with collected_warnings():
                fit = fit_on(space, as_searched(tested, space), Progress())
    return fit

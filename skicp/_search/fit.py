"""From a sample to a fit: screen, search, and check the claims."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

from sklearn.utils.validation import check_is_fitted

from skicp import sets
from skicp._base.threads import one_blas_thread
from skicp._base.warning import collected_warnings
from skicp._data.sample import Columns, Sample
from skicp._data.schema import Schema
from skicp._runtime.cache import VerdictCache
from skicp._runtime.clock import Workload, preparing_for
from skicp._runtime.progress import Progress, searching
from skicp._search.evaluator import Evaluator
from skicp._search.identifiers import Identifiers
from skicp._search.outcome import Outcomes
from skicp._search.plan import Plan
from skicp._search.result import SearchResult
from skicp._search.screening import Screening
from skicp._search.search import recheck, recheck_rejection, search, until_one_passes
from skicp._search.space import Choice, SearchSpace, by_size, choices_to_leave_out
from skicp._search.tester import SUBSAMPLE_SHARE, SetTester
from skicp._search.tolerance import estimate_tolerance
from skicp.independence._prepared import PreparedTest
from skicp.independence._registry import preparable, tolerance_of

# After screening, each claim costs a search. So many defining sets get one, besides the parents.
_MOST_CHECKED_SETS = 8


@dataclass(frozen=True, eq=False)
class Fit:
    """All that one search found. `tested` is the part of `sample` that the test saw.

    Nothing here ever changes. The methods test further sets for those who need them.
    """

    sample: Sample
    tested: Sample
    schema: Schema
    plan: Plan
    test: Any
    result: SearchResult
    identifiers: Identifiers
    notes: Sequence[str] = ()
    # The smallest p-value that the test can give.
    smallest_pvalue: float = 0.0

    def tester(self, columns: Columns, n_sets: int | None = None) -> SetTester:
        """Return what tests the sets of some columns: all their subsets, or `n_sets` of them."""
        plan, result, part, cache = self.plan, self.result, self.tested.only(columns), None
        if plan.memory is not None:
            # Without a seed any draw will do, so a fresh one does not empty the cache.
            seed = None if plan.random_state is None else plan.seed
            cache = VerdictCache.open(
                plan.memory, part, (type(self.test), columns, plan.test, seed)
            )
        evaluator = Evaluator(self.test, part, columns, self.tested.labels, plan.n_jobs, cache)
        is_long = plan.may_reject_early(part.n_rows, n_sets or 2 ** len(columns))
        # A test with few null draws cannot reach a subsample's level.
        rejects_early = is_long and self.smallest_pvalue <= SUBSAMPLE_SHARE * result.alpha
        tester = SetTester(
            evaluator, result.space, result.choices, result.alpha, self.identifiers, rejects_early
        )
        tester.estimated_tolerance = result.is_tolerance_estimated * result.tolerance
        return tester

    def outcomes_of(self, wanted: list[Columns]) -> Outcomes:
        """Return some sets' outcomes on all rows, whether or not the search has tested them."""
        known = self.result.outcomes
        found = {s: known[s] for s in wanted if s in known and not known[s].n_rows}
        if lacking := [columns for columns in wanted if columns not in found]:
            whole = replace(self, plan=replace(self.plan, memory=None, prune=False))
            with whole.tester(sets.union(lacking)) as tester, collected_warnings():
                found |= tester.test(lacking)
        return {columns: found[columns] for columns in wanted}

    def prepared_for(self, columns: Columns, left_out: Choice) -> PreparedTest:
        """Prepare the test for one set, with some environments left out."""
        evaluator = Evaluator(self.test, self.tested.only(columns), columns, self.tested.labels)
        return (evaluator.without(left_out) if left_out else evaluator).prepare(columns)


def fit_of(estimator: Any) -> Fit:
    check_is_fitted(estimator)
    return estimator.result_


def find_invariant_sets(sample: Sample, schema: Schema, plan: Plan, progress: Progress) -> Fit:
    screening, tested = Screening.of(plan, sample, schema)
    space = screening.space()
    tested = as_searched(tested, space)
    choices = choices_to_leave_out(
        tested, plan.max_invalid_environments, space.n_sets, plan.max_sets
    )
    tests = plan.tests
    identifiers = Identifiers(tested, is_wanted=plan.distrusts_identifiers)
    progress.begin(len(tests) * len(choices) * space.n_sets)
    # Either test could reject the set of parents, so they share the level.
    alpha = plan.alpha / len(tests)
    with searching(plan, plan.shortcut(len(space.free), len(space.known), tested.n_rows)):
        for test in tests:
            start = SearchResult(
                space, tested.labels, {}, alpha, tolerance_of(test), len(tests), tuple(choices)
            )
            fit = _searched(Fit(sample, tested, schema, plan, test, start, identifiers), progress)
            if fit.result.accepted:
                break
        if fit.result.accepted and len(space.free) < len(screening.free):
            with collected_warnings():
                fit = replace(fit, result=check_screened_claims(fit, screening))
    return fit


def _searched(fit: Fit, progress: Progress) -> Fit:
    """Prepare the test, with its warnings, and fill an empty result with its checked outcomes."""
    sample, plan, space = fit.tested, fit.plan, fit.result.space
    workload = Workload(len(fit.result.choices) * space.n_likely_sets, space.typical_set)
    # If subsamples serve, few sets will see all rows, so no column is prepared on those yet.
    is_long = plan.may_reject_early(sample.n_rows, space.n_sets)
    with one_blas_thread(), preparing_for(0 if is_long else workload.n_left):
        prepared = preparable(fit.test).prepare(sample.only(() if is_long else space.columns))
    prepared.check_can_reject(fit.result.alpha, sample.has_dependent_rows)
    fit = replace(fit, notes=prepared.notes, smallest_pvalue=prepared.smallest_pvalue)
    with fit.tester(space.columns, space.n_sets) as tester:
        if not is_long:
            tester.evaluator.prepared = prepared.at_positions(space.columns)
        result = fit.result.updated(search(tester, plan.prune, workload, progress))
        with collected_warnings():
            result = recheck(result, tester, plan.prune)
            has_none = not result.tolerance and result.has_violations
            if plan.estimates_tolerance and has_none and sample.environments:
                result = _allowing_offsets(result, tester, fit)
    return replace(fit, result=result)


def _allowing_offsets(exact: SearchResult, tester: SetTester, fit: Fit) -> SearchResult:
    """Estimate the tolerance, and search again at it. The verdicts of the first search serve."""
    exact = replace(exact, is_tolerance_estimated=True)
    if not (tolerance := estimate_tolerance(exact, tester, fit.tested)):
        return exact
    tester.estimated_tolerance, prune = tolerance, fit.plan.prune
    outcomes = search(tester, prune, Workload(0), Progress())
    result = replace(exact, tolerance=tolerance, outcomes={}).updated(outcomes)
    result = recheck(result, tester, prune)
    # If no set passes even so, offsets are not what is wrong.
    return result if result.accepted else exact


def check_screened_claims(fit: Fit, screening: Screening) -> SearchResult:
    """Keep a claim only if a fresh screening without its columns finds no set that passes.

    If screening has dropped a parent, what makes up for it is claimed. Without that, the parent is
    kept. A set that then passes joins the result, where it undoes the claim.
    """
    result, checked = fit.result, set[Columns]()
    fixed = set(result.space.fixed)
    limit = len(result.parents) + _MOST_CHECKED_SETS
    claims = sets.defining_sets(result.minimal, limit=limit + 1)
    # Claims of one size are checked together or not at all, so the order of columns has no say.
    for size, of_size in groupby(claims, len):
        if len(claims) > limit and size == len(claims[limit]):
            break
        standing = [claim for claim in of_size if result.holds_a_parent(claim)]
        for claim in (claim for claim in standing if not fixed & set(claim)):
            wanted = screening.sets_without(claim, fit.result.space)
            result = result.with_rivals(_search_beyond(fit, wanted))
        checked.update(standing)
    # A set that has joined may hold the columns of another claim, and yet pass without them.
    tried = set[Columns]()
    while smaller := _without_a_claim(result, checked) - tried:
        for columns in by_size(smaller):
            result = result.with_rivals(_search_beyond(fit, [columns]))
        tried |= smaller
    return replace(result, checked=frozenset(checked))


def _without_a_claim(result: SearchResult, claims: set[Columns]) -> set[Columns]:
    standing = [set(claim) for claim in claims if result.holds_a_parent(claim)]
    return {
        tuple(column for column in joined if column not in claim)
        for joined in sets.minimal_sets(result.beyond_the_space)
        for claim in standing
        if claim.isdisjoint(result.space.fixed)
    }


def _search_beyond(fit: Fit, wanted: list[Columns]) -> Outcomes:
    """Test those sets that hold a dropped column, until one passes. The search had the others."""
    searched = set(fit.result.space.columns)
    if not (new := [columns for columns in wanted if not searched.issuperset(columns)]):
        return {}
    old = {s: fit.result.outcomes[s] for s in wanted if s in fit.result.outcomes}
    with fit.tester(sets.union(wanted)) as tester:
        found = replace(fit.result, outcomes={}).updated(old | until_one_passes(tester, new))
        return recheck_rejection(found, tester, is_claim=True).outcomes


def as_searched(sample: Sample, space: SearchSpace) -> Sample:
    """Tell a sample which candidates are known non-descendants, and which are in every set."""
    controls = tuple(sample.labels[k] for k in space.fixed)
    return replace(sample.knowing(space.known), controls=controls)

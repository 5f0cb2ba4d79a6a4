"""The best guess at the parents, which has no guarantee."""

from skicp import sets
from skicp._base.memo import once_per_object
from skicp._data.sample import Columns
from skicp._report.diagnostics import diagnose
from skicp._search.fit import Fit
from skicp._search.result import SearchResult
from skicp.effects._fitted_sets import fitted_sets

# What a further column must add to R². A larger set that passes by luck often holds a child.
_COLUMN_COST = 0.1
# A set that only just passes often lacks a parent. It gives way to a set of one more column with
# a p-value above the first figure, and so many times its own.
_COMFORTABLE, _CLEARER = 0.15, 3
# A child that leaves a tenth of the variance keeps a third of the violation. That can be
# detected only if the whole violation is some six standard errors.
_CLOSE_COPY, _AMPLE_EVIDENCE = 0.1, 1e-9


@once_per_object
def likely_set(fit: Fit, n_jobs: int | None) -> Columns:
    """Of the minimal sets that nearly pass, take the best predictor (Nguyen and Sabuncu, 2024)."""
    result, predictor = fit.result, fitted_sets(fit)
    if any(found.kind == "uninformative_sets" for found in diagnose(fit)):
        return ()
    if result.space.held:
        # The sets that pass hold every known column, so only their cores say anything.
        return predictor.best_set(result.minimal, n_jobs, _COLUMN_COST) if result.minimal else ()
    contenders = sets.minimal_sets(s for s in result.about_passing if _agrees(result, s))
    if not contenders:
        return ()
    guess = predictor.best_set(contenders, n_jobs, _COLUMN_COST)
    clearer = _clearer_supersets(fit, guess)
    guess = predictor.best_set([guess, *clearer], n_jobs)
    return () if any(_may_be_a_copy(fit, guess, s) for s in contenders + clearer) else guess


def _agrees(result: SearchResult, columns: Columns) -> bool:
    """A set shares a column with each defining set exactly if it holds a set not rejected."""
    return not result.minimal or any(set(smaller) <= set(columns) for smaller in result.minimal)


def _clearer_supersets(fit: Fit, guess: Columns) -> list[Columns]:
    result, own = fit.result, fit.result.pvalues[guess]
    if own > _COMFORTABLE or not result.accepted:
        return []
    larger = [tuple(sorted((*guess, k))) for k in result.space.free if k not in guess]
    outcomes = fit.outcomes_of([columns for columns in larger if columns in result.space])
    least = max(_COMFORTABLE, _CLEARER * own)
    return [s for s, outcome in outcomes.items() if outcome.pvalue > least and not outcome.untested]


def _may_be_a_copy(fit: Fit, guess: Columns, rival: Columns) -> bool:
    """Tell whether the guess predicts as a close child would, with too little power to know."""
    shared = sets.intersection([guess, rival])
    if shared in (guess, rival) or shared not in fit.result.outcomes:
        return False
    if fit.outcomes_of([shared])[shared].pvalue < _AMPLE_EVIDENCE:
        return False
    with_guess, without = fitted_sets(fit).explained([guess, shared])
    return 1 - with_guess < _CLOSE_COPY * (1 - without)

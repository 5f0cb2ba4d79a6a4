"""The best guess at the parents, which has no guarantee."""

from skicp import sets
from skicp._data import Columns
from skicp._report.diagnostics import diagnose
from skicp._search import Fit
from skicp.effects import predictor_of

# What a further column must add to R². A larger set that passes by luck often holds a child.
_COLUMN_COST = 0.1
# A set that only just passes often lacks a parent. It gives way to a superset with a p-value
# above the first figure, and so many times its own.
_COMFORTABLE, _CLEARER = 0.15, 3


def likely_set(fit: Fit, n_jobs: int | None) -> Columns:
    """Of the minimal sets that about pass, take the best predictor (Nguyen et al., 2024)."""
    result = fit.result
    if any(found.kind == "uninformative_sets" for found in diagnose(fit)):
        return ()
    passing = [s for s in result.about_passing if set(result.found) <= set(s)]
    if not passing:
        return ()
    predictor, pvalues = predictor_of(fit), result.pvalues
    guess = predictor.best_set(sets.minimal_sets(passing), n_jobs, _COLUMN_COST)
    comfortable = [s for s in passing if pvalues[s] > _COMFORTABLE] or [guess]
    larger = predictor.best_set(sets.minimal_sets(comfortable), n_jobs, _COLUMN_COST)
    if set(guess) < set(larger) and pvalues[larger] > _CLEARER * pvalues[guess]:
        return predictor.best_set([guess, larger], n_jobs)
    return guess

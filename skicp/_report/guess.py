"""The best guess at the parents, which has no guarantee."""

from skicp import sets
from skicp._data import Columns
from skicp._report.diagnostics import diagnose
from skicp._search import Fit
from skicp.effects import predictor_of

# Past this least tolerance, the closest sets of real data were no better than chance.
NEAR = 0.125
# The set of parents is seldom the very closest: a larger set can absorb some of its violation.
_SLACK_FACTOR, _SLACK = 1.5, 0.02
# What a further column must add to R². A larger set that passes by luck often holds a child.
_COLUMN_COST = 0.1
# A set that only just passes often lacks a parent. It gives way to a superset with a p-value
# above the first figure, and so many times its own.
_COMFORTABLE, _CLEARER = 0.15, 3


def is_near(fit: Fit) -> bool:
    return bool(fit.result.accepted) or fit.result.min_tolerance <= NEAR


def likely_set(fit: Fit, n_jobs: int | None) -> Columns:
    """Of the minimal sets that about pass, take the best predictor (Nguyen et al., 2024)."""
    result = fit.result
    if not is_near(fit) or any(found.kind == "uninformative_sets" for found in diagnose(fit)):
        return ()
    passing = result.accepted
    if result.has_violations:
        tolerance = _SLACK_FACTOR * result.min_tolerance + _SLACK
        passing = [s for s, o in result.outcomes.items() if o.least_tolerance <= tolerance]
    found = set(result.found)
    passing = [s for s in passing if found <= set(s) and not result.outcomes[s].untested]
    if not passing:
        return ()
    predictor, pvalues = predictor_of(fit), result.pvalues
    guess = predictor.best_set(sets.minimal_sets(passing), n_jobs, _COLUMN_COST)
    comfortable = [s for s in passing if pvalues[s] > _COMFORTABLE] or [guess]
    larger = predictor.best_set(sets.minimal_sets(comfortable), n_jobs, _COLUMN_COST)
    if set(guess) < set(larger) and pvalues[larger] > _CLEARER * pvalues[guess]:
        return predictor.best_set([guess, larger], n_jobs)
    return guess

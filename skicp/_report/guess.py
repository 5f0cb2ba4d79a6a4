"""The best guess at the parents, which has no guarantee."""

from functools import partial

from skicp import sets
from skicp._data import Columns
from skicp._report.diagnostics import diagnose
from skicp._search import Fit
from skicp.effects import predictor_of
from skicp.independence import tolerance_of

# Past this least tolerance, the closest sets of real data were no better than chance.
NEAR = 0.125
# The set of parents is seldom the very closest: a larger set can absorb some of its violation.
_SLACK_FACTOR, _SLACK = 1.5, 0.02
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
        least = result.min_tolerance
        tolerance = max(
            tolerance_of(fit.test), _SLACK_FACTOR * least + _SLACK if least else _SLACK / 2
        )
        passing = [
            s for s, outcome in result.outcomes.items() if outcome.least_tolerance <= tolerance
        ]
    found = set(result.found)
    passing = [s for s in passing if found <= set(s) and not result.outcomes[s].untested]
    if not passing:
        return ()
    best = partial(predictor_of(fit).best_set, n_jobs=n_jobs)
    guess, pvalues = best(sets.minimal_sets(passing)), result.pvalues
    comfortable = [s for s in passing if pvalues[s] > _COMFORTABLE]
    larger = best(sets.minimal_sets(comfortable)) if comfortable else guess
    if set(guess) < set(larger) and pvalues[larger] > _CLEARER * pvalues[guess]:
        return best([guess, larger])
    return guess

"""Estimate the tolerance from the set that comes closest to invariance.

If each environment moves the target a little, the violation of the set of parents is not 0. That of
the closest set shows how large such offsets are, as in genomic control and in calibrated inference
(Jeong and Rothenhäusler, arXiv 2202.11886). A larger tolerance only accepts more sets, so the
guarantee for valid environments is untouched.

The constants were chosen on the Danube and on simulated systems; see `benchmarks/experiments.py`.
"""

import numpy as np
from scipy import special

from skicp import sets
from skicp._data.sample import Column, Columns, Sample
from skicp._search.outcome import Outcome, Outcomes
from skicp._search.result import SearchResult
from skicp._search.space import Choice, by_size, without
from skicp._search.tester import SetTester

# A set with a larger p-value shows no offsets. At 0.2, the Danube gets further wrong causes.
_NO_SIGN = 0.3
# The parents' violation may exceed the closest set's by this quantile of their ratio. At 0.9, four
# environments with offsets give no more recall than without a tolerance.
_QUANTILE = 0.8
# A larger violation is no slight offset. It comes from a hidden cause or a spoiled run, or from
# chance on so few rows that slight offsets would not show.
_LARGEST_VIOLATION = 0.15
# Without a limit, a strong cause would be lost whenever chance gives its set a low p-value.
_MOST_SHRINKAGE = 3.0
# A continuous environment is compared along a cubic. Time is compared in 15 steps, which a drift
# moves together: of 3, 5, 7 and 15 degrees of freedom, 5 cost the least recall without a drift.
_OF_A_CUBIC, _OF_TIME = 3.0, 5.0


def estimate_tolerance(result: SearchResult, tester: SetTester, sample: Sample) -> float:
    """Return the tolerance for a search that has run without one."""
    if (found := _closest(result, tester)) is None:
        return 0.0
    columns, closest = found
    if (fading := 1 - _pvalue(closest) / _NO_SIGN) <= 0:
        return 0.0
    # Two sets' squared violations are like independent mean squares, whose ratio has an F law.
    freedom = min(
        degrees_of_freedom(column, closest.without, sample.over_time)
        for column in sample.environments
    )
    factor = np.sqrt(special.fdtri(freedom, freedom, _QUANTILE))
    violation = factor * closest.violation * np.sqrt(closest.kept)
    if violation > _LARGEST_VIOLATION:
        return 0.0
    shrinkage = _shrinkage(columns, closest, result, tester)
    return float(fading * violation * shrinkage)


def degrees_of_freedom(environment: Column, left_out: Choice = (), is_time: bool = False) -> float:
    """Return Satterthwaite's degrees of freedom of the offsets' weighted variance.

    For K environments of equal size that is K - 1.
    """
    if environment.levels is None:
        return _OF_TIME if is_time else _OF_A_CUBIC
    sizes = np.delete(np.bincount(environment.values), [*map(environment.levels.index, left_out)])
    squares, cubes = (np.sum((sizes / sizes.sum()) ** power) for power in (2, 3))
    return float((1 - squares) ** 2 / (squares - 2 * cubes + squares**2))


def _closest(result: SearchResult, tester: SetTester) -> tuple[Columns, Outcome] | None:
    """Of the accepted sets, only the smallest and those with one more column compete.

    A pruned search has skipped all larger sets, and must come to the same tolerance.
    """
    outcomes, space = result.outcomes, result.space
    if not (smallest := sets.minimal_sets(s for s in result.accepted if s in space)):
        ranked = ((columns, outcomes[columns]) for columns in result.ranked if columns in space)
        return next(((s, o) for s, o in ranked if not tester.identifiers.among(s, o.without)), None)
    rivals = {columns: outcomes[columns] for columns in smallest}
    if max(map(_pvalue, rivals.values())) < _NO_SIGN:
        larger = {sets.union([columns, (k,)]) for columns in smallest for k in space.varied}
        rivals = _on_all_rows(
            [s for s in by_size({*smallest, *larger}) if s in space], result, tester
        )
    accepted = [pair for pair in rivals.items() if pair[1].is_accepted_at(result.alpha)]
    return max(accepted, key=lambda pair: _pvalue(pair[1]))


def _shrinkage(
    columns: Columns, closest: Outcome, result: SearchResult, tester: SetTester
) -> float:
    """Return by what factor a set's violation may be smaller than that of the parents.

    An effect of the target absorbs a part of its offsets. It divides the violation by as much as it
    divides the residuals' standard deviation. Any column that is not known could be such an effect.
    """
    unknown = set(columns) - {*result.space.fixed, *result.space.known}
    smaller = _on_all_rows(by_size(without(columns, k) for k in unknown), result, tester)
    explained = np.nanmin([closest.explained, *(o.explained for o in smaller.values()), 1.0])
    ratio = np.nan_to_num((1 - explained) / max(1 - closest.explained, 1e-12))
    return float(np.clip(np.sqrt(ratio), 1, _MOST_SHRINKAGE))


def _on_all_rows(wanted: list[Columns], result: SearchResult, tester: SetTester) -> Outcomes:
    known = result.outcomes
    lacking = [columns for columns in wanted if columns not in known or known[columns].n_rows]
    tested = tester.test(lacking, fewest_rows=np.inf) if lacking else {}
    return {columns: tested.get(columns) or known[columns] for columns in wanted}


def _pvalue(outcome: Outcome) -> float:
    """Known columns take a share of the level, but say nothing about offsets."""
    return outcome.pvalue if np.isnan(outcome.environment_pvalue) else outcome.environment_pvalue

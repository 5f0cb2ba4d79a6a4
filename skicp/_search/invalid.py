"""Let a set pass without some of the environments."""

from itertools import combinations
from typing import Any

import numpy as np

from skicp._data.frames import level_order
from skicp._data.sample import Sample, UntestableError
from skicp._search.result import Outcome
from skicp._search.space import count_sets, show_count

# Each choice prepares the test anew, which costs as much as dozens of sets.
_MOST_CHOICES = 2000
# The cost of each of those grows with the environments too.
_MOST_ENVIRONMENTS = 500


def choices_to_leave_out(
    sample: Sample, most: int, n_sets: int, max_sets: int | None
) -> list[tuple[Any, ...]]:
    """List the ways to leave out up to `most` environments, starting with none."""
    if not most:
        return [()]
    levels = sample.environments[0].levels if len(sample.environments) == 1 else None
    if levels is None:
        raise ValueError(
            "max_invalid_environments needs one column of discrete environments. Combine the "
            "columns into one label, set environment_type='discrete', or set it to 0."
        )
    if len(levels) - most < 2:
        raise UntestableError(
            f"max_invalid_environments={most} leaves fewer than two of the {len(levels)} "
            "environments to compare. Lower it, or add environments."
        )
    if max_sets is not None and len(levels) > _MOST_ENVIRONMENTS:
        raise ValueError(
            f"max_invalid_environments serves up to {_MOST_ENVIRONMENTS} environments, and there "
            f"are {len(levels):,}. Among so many, one matters little: use a tolerance instead, "
            "merge environments, or set max_sets=None."
        )
    count = count_sets(len(levels), most)
    if max_sets is not None and (count > _MOST_CHOICES or count * n_sets > max_sets):
        raise ValueError(
            f"max_invalid_environments={most} of {len(levels):,} gives {show_count(count)} "
            f"combinations for each of {n_sets:,} sets; the limits are {_MOST_CHOICES:,} "
            f"combinations and max_sets={max_sets:,} tests. Lower it, drop the environments that "
            "you distrust, or set max_sets=None."
        )
    ordered = sorted(levels, key=level_order)
    return [choice for size in range(most + 1) for choice in combinations(ordered, size)]


def merge(best: Outcome, other: Outcome, without: tuple[Any, ...], alpha: float) -> Outcome:
    """Fold in a set's outcome without some environments, which are no fewer than any before."""
    other = other._replace(without=without, needs_out=without)
    passing = [outcome for outcome in (best, other) if outcome.pvalue > alpha]
    if len(passing) == 2 and bool(best.untested) != bool(other.untested):
        is_better = bool(best.untested)
    elif best.pvalue > alpha:
        is_better = len(without) == len(best.without) and other.pvalue > best.pvalue
    else:
        is_better = other.pvalue > alpha or _distance(other) < _distance(best)
    chosen = other if is_better else best
    return chosen._replace(
        pvalue=max(best.pvalue, other.pvalue),
        # A rejected set's figures are the best of all choices, so any subsample makes them rough.
        n_rows=0 if passing else min(filter(None, (best.n_rows, other.n_rows)), default=0),
        environment_pvalue=float(np.fmax(best.environment_pvalue, other.environment_pvalue)),
        least_tolerance=float(np.minimum(best.least_tolerance, other.least_tolerance)),
        needs_out=tuple(e for e in chosen.without if all(e in o.needs_out for o in passing)),
        passes_without=best.passes_without + ((without,) if other.pvalue > alpha else ()),
    )


def _distance(outcome: Outcome) -> tuple[float, float]:
    return np.nan_to_num(outcome.least_tolerance), -outcome.pvalue

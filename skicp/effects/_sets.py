"""Which sets an effect is estimated from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skicp import sets
from skicp._data import Array, Columns, standardize
from skicp._search import Fit, outcomes_of

# On each side of a band, so many sets are enough to come near to the union of all.
_N_EXTREME = 4


class EffectSets(NamedTuple):
    """`all_rejected` says that every set with all known non-descendants was rejected."""

    sets: list[Columns]
    all_rejected: bool = False


def effect_sets(fit: Fit) -> EffectSets:
    """Return the sets that are not rejected, and hold every known non-descendant.

    If the parents are invariant, so are they together with the known columns. A smaller set that
    passes may lack a confounder.
    """
    if "effect_sets" not in fit.derived:
        result, known = fit.result, fit.result.space.known
        larger = {sets.union([columns, known]) for columns in result.not_rejected()}
        every = sorted(larger, key=lambda columns: (len(columns), columns))
        kept = [s for s in every if result.pvalues.get(s, 1) > result.alpha]
        # The estimate comes from the smallest sets, so those are tested even after pruning.
        while known and (rejected := _rejected(fit, sets.minimal_sets(kept))):
            kept = [columns for columns in kept if columns not in rejected]
        fit.derived["effect_sets"] = EffectSets(kept or every, not kept)
    return fit.derived["effect_sets"]


def _rejected(fit: Fit, wanted: list[Columns]) -> set[Columns]:
    return {s for s, o in outcomes_of(fit, wanted).items() if o.pvalue <= fit.result.alpha}


def telling_sets(fit: Fit, chosen: Sequence[Columns], column: int) -> list[Columns]:
    """Return the smallest sets, and those in which least squares puts a column's band farthest."""
    if len(chosen) <= 3 * _N_EXTREME:
        return list(chosen)
    used = sets.union(chosen)
    parts = [np.nan_to_num(standardize(fit.sample.candidates[k].encoded())) for k in used]
    owner = np.repeat(used, [part.shape[1] for part in parts])
    table = np.hstack([*parts, standardize(fit.sample.y[:, :1])])
    gram = table.T @ table + 1e-6 * len(table) * np.eye(table.shape[1])

    def limits(columns: Columns) -> Array:
        own = np.flatnonzero(np.isin(owner, columns))
        inverse, first = np.linalg.inv(gram[np.ix_(own, own)]), np.argmax(owner[own] == column)
        slopes = inverse @ gram[own, -1]
        noise = max(gram[-1, -1] - slopes @ gram[own, -1], 0) / len(table)
        return slopes[first] + np.array([-2, 2]) * np.sqrt(noise * inverse[first, first])

    lower, upper = np.transpose([limits(columns) for columns in chosen])
    extreme = {*np.argsort(lower)[:_N_EXTREME], *np.argsort(-upper)[:_N_EXTREME]}
    smallest = set(sets.minimal_sets(chosen))
    return [columns for k, columns in enumerate(chosen) if k in extreme or columns in smallest]

"""Which sets an effect comes from, the union of their bands, and what to say if they disagree."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from skicp import sets
from skicp._base.memo import once_per_object
from skicp._base.warning import warn
from skicp._data.sample import Array, Columns, feature_owners, linear_features, standardize
from skicp._search.fit import Fit
from skicp._search.result import SearchResult
from skicp._search.space import by_size
from skicp.effects._result import Effect
from skicp.exceptions import AssumptionWarning, UndecidedEffectWarning
from skicp.sets import intersection, minimal_sets, union

# On each side of a band, so many sets are enough to come near to the union of all.
_N_EXTREME = 4
# A rejection is narrow if a fiftieth of the level, or a slight tolerance, would undo it.
_NARROW_SHARE, _SLIGHT_TOLERANCE = 0.02, 0.03


class EffectSets(NamedTuple):
    """`all_rejected` says that every set with all known non-descendants was rejected."""

    sets: list[Columns]
    all_rejected: bool = False


@once_per_object
def effect_sets(fit: Fit) -> EffectSets:
    """Return the sets that are not rejected, and hold every known non-descendant.

    If the parents are invariant, so are they together with the known columns. A smaller set that
    passes may lack a confounder.
    """
    result, known = fit.result, fit.result.space.known
    every = by_size({sets.union([columns, known]) for columns in result.not_rejected()})
    kept = [s for s in every if result.pvalues.get(s, 1) > result.alpha]
    # The estimate comes from the smallest sets, so those are tested even after pruning.
    while known and (rejected := _rejected(fit, sets.minimal_sets(kept))):
        kept = [columns for columns in kept if columns not in rejected]
    return EffectSets(kept or every, not kept)


def _rejected(fit: Fit, wanted: list[Columns]) -> set[Columns]:
    return {s for s, o in fit.outcomes_of(wanted).items() if o.pvalue <= fit.result.alpha}


def telling_sets(fit: Fit, chosen: Sequence[Columns], column: int) -> list[Columns]:
    """Return the smallest sets, and those in which least squares puts a column's band farthest."""
    if len(chosen) <= 3 * _N_EXTREME:
        return list(chosen)
    used = sets.union(chosen)
    sample, variables = fit.sample, fit.sample.select(used)
    owner = np.array(used)[feature_owners(variables)]
    table = np.hstack([linear_features(variables, sample.n_rows), standardize(sample.y[:, :1])])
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


def unite(
    per_set: dict[Columns, Effect], moved: Columns, result: SearchResult, are_assumed: bool
) -> Effect:
    """Return the effect over all sets, which holds that over the sets with the `moved` columns."""
    whole, holding = _over(per_set, result, are_assumed), _holding(per_set, moved)
    if not holding:
        return whole
    reason = _why_undecided(per_set, moved, result)
    if_parent = _over(holding, result, are_assumed)
    return replace(whole, decided=not reason, if_parent=if_parent, reason=reason)


def doubted(effect: Effect, reason: str) -> Effect:
    """Return an effect that is undecided whichever set is right, if there is a reason."""
    if not reason:
        return effect
    if_parent = effect.if_parent and replace(effect.if_parent, decided=False, reason=reason)
    reasons = f"{reason} {effect.reason}".strip()
    return replace(effect, decided=False, if_parent=if_parent, reason=reasons)


def _holding(per_set: dict[Columns, Effect], moved: Columns) -> dict[Columns, Effect]:
    """Keep the sets with a moved column. Beside a sure cause, the others must be there too."""
    doubtful = _doubtful(per_set, moved)
    if doubtful and set(moved) & set(intersection(per_set)):
        with_all = {s: effect for s, effect in per_set.items() if set(doubtful) <= set(s)}
        return with_all or {s: effect for s, effect in per_set.items() if set(doubtful) & set(s)}
    return {s: effect for s, effect in per_set.items() if set(s) & set(moved)}


def _doubtful(per_set: dict[Columns, Effect], moved: Columns) -> Columns:
    """Return the moved columns that some sets hold and others lack."""
    in_some = set(union(per_set)) - set(intersection(per_set))
    return tuple(column for column in moved if column in in_some)


def _in_dispute(per_set: dict[Columns, Effect]) -> Columns:
    """Return the columns of the sets whose estimates and the first's lie outside the other's band.

    The sets share their rows, so chance alone moves their estimates far less than that.
    """
    usable = {s: e for s, e in per_set.items() if np.isfinite(e.upper - e.lower).any()}
    if len(usable) < 2:
        return ()
    first, base = next(iter(usable.items()))

    def differs(other: Effect) -> bool:
        gap = np.abs(other.estimate - base.estimate)
        reach = np.maximum(other.upper - other.lower, base.upper - base.lower) / 2
        rows = np.isfinite(gap + reach)
        return bool(gap[rows].sum() > reach[rows].sum())

    differences = [tuple(sorted(set(s) ^ set(first))) for s, e in usable.items() if differs(e)]
    return union(minimal_sets(differences))


def _over(per_set: dict[Columns, Effect], result: SearchResult, are_assumed: bool) -> Effect:
    untested = set() if are_assumed else set(result.untested)
    informative = [
        s
        for s, effect in per_set.items()
        if s not in untested and not np.isnan(effect.estimate).all()
    ]
    first = next(iter(per_set.values()))
    estimates = [per_set[columns].estimate for columns in minimal_sets(informative)]
    return Effect(
        np.mean(estimates or [first.estimate * np.nan], axis=0),
        reduce(np.minimum, (effect.lower for effect in per_set.values())).copy(),
        reduce(np.maximum, (effect.upper for effect in per_set.values())).copy(),
        max(1 - 2 * result.n_stages * result.alpha, 0.0),
        {result.named(columns): effect for columns, effect in per_set.items()},
        first.classes,
    )


def warn_if_unsettled(
    effect: Effect, moved: Columns, result: SearchResult, are_assumed: bool
) -> None:
    names = _listed(result, moved)
    category: type[Warning] = UndecidedEffectWarning
    if not (result.accepted or are_assumed):
        category = AssumptionWarning
        message = (
            "No set that could be tested was accepted, so there is no estimate. See summary()."
        )
    elif not effect.decided:
        message = effect.reason
    elif effect.if_parent is None and not are_assumed and (near := _narrowly_out(moved, result)):
        message = (
            f"{names} has no effect here only because the sets that hold it were rejected, and "
            f"narrowly: {result.named(near)} has p={result.pvalues[near]:.2g}. To see the effect "
            "under that set, pass it in sets=[...]."
        )
    else:
        return
    warn(message, category)


def _why_undecided(per_set: dict[Columns, Effect], moved: Columns, result: SearchResult) -> str:
    """Say why the sets give no one effect, and what knowledge would settle it."""
    holding, reasons = _holding(per_set, moved), []
    if len(holding) < len(per_set):
        reasons.append(
            f"The data do not decide whether {_listed(result, _doubtful(per_set, moved))} is a "
            "cause: some sets lack it. The estimate may mix its effect with zeros. Read if_parent "
            "for the effect if it is a cause; the band covers both cases."
        )
    if disputed := _in_dispute(holding):
        reasons.append(
            f"The effect of {_listed(result, moved)} depends on whether the model holds "
            f"{_listed(result, disputed)}, and the data do not decide that. The band covers both "
            "cases. If those came before the target, name them in non_descendants; if they are "
            "its effects, drop them from X."
        )
    return " ".join(reasons)


def _listed(result: SearchResult, columns: Columns) -> str:
    return ", ".join(map(str, result.named(columns[:10])))


def _narrowly_out(moved: Columns, result: SearchResult) -> Columns:
    for columns in (s for s in result.ranked if set(s) & set(moved)):
        outcome = result.outcomes[columns]
        is_slight = outcome.least_tolerance <= result.min_tolerance + _SLIGHT_TOLERANCE
        return columns if is_slight or outcome.pvalue > _NARROW_SHARE * result.alpha else ()
    return ()

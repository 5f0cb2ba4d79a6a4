"""From the sets' own bands to one effect, and what to say where the sets disagree."""

import warnings
from dataclasses import replace
from functools import reduce

import numpy as np

from skicp._data import Columns
from skicp._search import SearchResult
from skicp.effects._result import Effect
from skicp.exceptions import AssumptionWarning, UndecidedEffectWarning
from skicp.sets import intersection, minimal_sets, union

# A rejection is narrow if a fiftieth of the level, or a slight tolerance, would undo it.
_NARROW_SHARE, _SLIGHT_TOLERANCE = 0.02, 0.03


def unite(
    per_set: dict[Columns, Effect], moved: Columns, result: SearchResult, are_assumed: bool
) -> Effect:
    """Return the effect over all sets, which holds that over the sets with the `moved` columns."""
    whole, holding = _over(per_set, result, are_assumed), _holding(per_set, moved)
    if not holding:
        return whole
    is_decided = len(holding) == len(per_set) and not _in_dispute(holding)
    return replace(whole, decided=is_decided, if_parent=_over(holding, result, are_assumed))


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
    effect: Effect,
    per_set: dict[Columns, Effect],
    moved: Columns,
    result: SearchResult,
    are_assumed: bool,
) -> None:
    names = _listed(result, moved)
    category: type[Warning] = UndecidedEffectWarning
    if not (result.accepted or are_assumed):
        category = AssumptionWarning
        message = (
            "No set that could be tested was accepted, so there is no estimate. See summary()."
        )
    elif not effect.decided:
        if not (message := why_undecided(per_set, moved, result)):
            return
    elif effect.if_parent is None and not are_assumed and (near := _narrowly_out(moved, result)):
        message = (
            f"{names} has no effect here only because the sets that hold it were rejected, and "
            f"narrowly: {result.named(near)} has p={result.pvalues[near]:.2g}. To see the effect "
            "under that set, pass it in sets=[...]."
        )
    else:
        return
    warnings.warn(message, category, stacklevel=5)


def why_undecided(per_set: dict[Columns, Effect], moved: Columns, result: SearchResult) -> str:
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

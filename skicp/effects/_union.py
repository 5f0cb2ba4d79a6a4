"""From the sets' own bands to one effect, and what to say where the sets disagree."""

import warnings
from dataclasses import replace
from functools import reduce

import numpy as np

from skicp._data import Columns
from skicp._search import SearchResult
from skicp.effects._result import Effect
from skicp.exceptions import AssumptionWarning, UndecidedEffectWarning
from skicp.sets import minimal_sets

# A rejection is narrow if a fiftieth of the level, or a slight tolerance, would undo it.
_NARROW_SHARE, _SLIGHT_TOLERANCE = 0.02, 0.03


def unite(
    per_set: dict[Columns, Effect], moved: Columns, result: SearchResult, are_assumed: bool
) -> Effect:
    """Return the effect over all sets, which holds that over the sets with a `moved` column."""
    holding = {s: effect for s, effect in per_set.items() if set(s) & set(moved)}
    whole = _over(per_set, result, are_assumed)
    if not holding:
        return whole
    if_parent = _over(holding, result, are_assumed)
    return replace(whole, decided=len(holding) == len(per_set), if_parent=if_parent)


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
    names = ", ".join(map(str, result.named(moved[:10])))
    category: type[Warning] = UndecidedEffectWarning
    if not (result.accepted or are_assumed):
        category = AssumptionWarning
        message = (
            "No set that could be tested was accepted, so there is no estimate. See summary()."
        )
    elif not effect.decided:
        message = (
            f"The data do not decide whether {names} is a cause: some sets lack it. The estimate "
            "may mix its effect with zeros. Read if_parent for the effect if it is a cause; the "
            "band covers both cases."
        )
    elif effect.if_parent is None and not are_assumed and (near := _narrowly_out(moved, result)):
        message = (
            f"{names} has no effect here only because the sets that hold it were rejected, and "
            f"narrowly: {result.named(near)} has p={result.pvalues[near]:.2g}. To see the effect "
            "under that set, pass it in sets=[...]."
        )
    else:
        return
    warnings.warn(message, category, stacklevel=5)


def _narrowly_out(moved: Columns, result: SearchResult) -> Columns:
    for columns in (s for s in result.ranked if set(s) & set(moved)):
        outcome = result.outcomes[columns]
        is_slight = outcome.least_tolerance <= result.min_tolerance + _SLIGHT_TOLERANCE
        return columns if is_slight or outcome.pvalue > _NARROW_SHARE * result.alpha else ()
    return ()

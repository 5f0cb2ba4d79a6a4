"""What a summary says of the size of each parent's effect."""

from typing import Any

import numpy as np

from skicp._base.warning import collected_warnings
from skicp._data.sample import Sample
from skicp._data.targets import read_horizon, show_time
from skicp._report.render import Block, short_table
from skicp._search.fit import Fit
from skicp.effects._query import DEFAULT_OPTIONS, NO_SET_WITH_ALL_KNOWN, Question
from skicp.effects._sizes import Size, by_class, effect_sizes
from skicp.effects._union import why_undecided
from skicp.regression._residuals import is_additive_model, is_spline

_MOST_ROWS = 12
# Past these, bands would take longer than the search, and are left until they are asked for.
_MOST_FITTED_ROWS, _MOST_PARENTS = 50_000, 12


def target_name(sample: Sample) -> str:
    """Return the target's label if it has a name of its own."""
    label = sample.targets[0].label
    is_named = isinstance(label, str) and len(sample.targets) == 1 and sample.durations is None
    return str(label) if is_named else "the target"


def describe_sizes(fit: Fit, horizon: Any) -> list[Block]:
    sample, parents = fit.sample, fit.result.parents
    if not parents or len(sample.targets) > 1:
        return []
    is_ours = is_spline(fit.plan.model) or is_additive_model(fit.plan.model)
    if not is_ours or sample.n_rows > _MOST_FITTED_ROWS or len(parents) > _MOST_PARENTS:
        return [
            f"effect_table() gives the size of each effect on {target_name(sample)}. It refits the "
            "model for every accepted set, which can take long."
        ]
    with collected_warnings():
        horizon = _horizon(sample, horizon)
        question = Question(fit, DEFAULT_OPTIONS | {"horizon": horizon}, "summary", fit.plan.n_jobs)
        sizes = list(effect_sizes(question, sample.candidates, parents, is_quick=True))
    if not sizes:
        return []
    level = f"{sizes[0].answer.effect.confidence_level:.0%} band"
    header = ("Parent", "Step", f"Effect on {_outcome(question)}", level)
    rows = [row for size in sizes for row in _rows(fit, size)]
    reasons = [why_undecided(s.answer.per_set, s.answer.moved, fit.result) for s in sizes]
    if question.is_unsupported:
        reasons = [NO_SET_WITH_ALL_KNOWN]
    blocks: list[Block] = [*short_table(header, rows, _MOST_ROWS)]
    blocks += list(dict.fromkeys(filter(None, reasons)))[:3]
    if len(sizes[0].answer.per_set) < len(question.sets):
        blocks.append(
            f"These bands span the most extreme of {len(question.sets):,} sets. Those of "
            "effect_table() span all, and can be a little wider."
        )
    return blocks


def _horizon(sample: Sample, asked: Any) -> Any:
    """Return the user's horizon if it lies within follow-up, and else the median event's time."""
    if sample.durations is None:
        return None
    if asked is not None and sample.follows_up_to(read_horizon(asked, sample.in_seconds) or 0):
        return asked
    times = sample.durations[sample.targets[0].values > 0]
    median = float(np.quantile(times, 0.5, method="nearest"))
    return np.timedelta64(round(median * 1e6), "us") if sample.in_seconds else median


def _outcome(question: Question) -> str:
    sample = question.fit.sample
    if (horizon := question.resampling.horizon) is not None:
        return f"the chance of surviving past {show_time(horizon, sample.in_seconds)}"
    return (
        target_name(sample)
        if question.classes is None
        else f"the chance that {target_name(sample)} is"
    )


def _rows(fit: Fit, size: Size) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for of_class, effect in by_class(size.answer.effect):
        sides = np.concatenate([effect.estimate, effect.lower, effect.upper])
        estimate, lower, upper = (_signed(side, sides[2] - sides[1]) for side in sides)
        if of_class is not None:
            estimate = f"{of_class}: {estimate}"
        if not effect.decided:
            estimate += " (undecided)"
        label = str(fit.sample.labels[size.column])
        rows.append((label, size.step, estimate, f"{lower} to {upper}"))
    return rows


def _signed(value: float, band_width: float) -> str:
    """Round to the second digit of the band's width, past which the digits are noise."""
    if not 1e-6 < band_width < np.inf:
        return f"{value:+.3g}"
    return f"{value:+,.{max(1 - int(np.floor(np.log10(band_width))), 0)}f}"

"""What a summary says of the size of each parent's effect."""

from typing import Any

import numpy as np

from skicp._base.warning import collected_warnings
from skicp._data.sample import Columns, Sample
from skicp._data.targets import read_horizon, show_time, sorted_classes
from skicp._report.render import Block, short_table
from skicp._search.fit import Fit
from skicp.effects._parts import models_probabilities
from skicp.effects._query import DEFAULT_OPTIONS, Question
from skicp.effects._sizes import Size, effect_sizes, usual_steps
from skicp.regression._residuals import is_additive_model, is_spline

_MOST_ROWS = 12
# Past these, bands would take longer than the search, and are left until they are asked for.
_MOST_FITTED_ROWS, _MOST_PARENTS = 50_000, 12


def target_name(sample: Sample) -> str:
    """Return the target's label if it has a name of its own."""
    label = sample.targets[0].label
    is_named = isinstance(label, str) and len(sample.targets) == 1 and sample.durations is None
    return str(label) if is_named else "the target"


def quick_sizes(fit: Fit, columns: Columns, horizon: Any) -> tuple[list[Size], Question] | None:
    """Return the effects of some columns' usual steps, unless they would take long."""
    sample = fit.sample
    is_ours = is_spline(fit.plan.model) or is_additive_model(fit.plan.model)
    if not is_ours or sample.n_rows > _MOST_FITTED_ROWS or len(columns) > _MOST_PARENTS:
        return None
    with collected_warnings():
        options = DEFAULT_OPTIONS | {"horizon": _horizon(sample, horizon)}
        question = Question(fit, options, "summary", fit.plan.n_jobs)
        steps = usual_steps(fit, columns)
        return effect_sizes(question, sample.candidates, steps, is_quick=True), question


def describe_sizes(fit: Fit, horizon: Any) -> list[Block]:
    sample, parents = fit.sample, fit.result.parents
    if not parents or len(sample.targets) > 1:
        return []
    if (found := quick_sizes(fit, parents, horizon)) is None:
        return [
            f"effect_table() gives the size of each effect on {target_name(sample)}. It refits the "
            "model for every accepted set, which can take long."
        ]
    sizes, question = found
    if not sizes:
        return []
    level = f"{sizes[0].effect.confidence_level:.0%} band"
    header = (
        "Parent",
        "Step",
        f"Effect on {outcome_name(fit, question.resampling.horizon)}",
        level,
    )
    has_classes = question.classes is not None and len(question.classes) > 2
    rows = [_row(size, has_classes) for size in sizes]
    blocks: list[Block] = [*short_table(header, rows, _MOST_ROWS)]
    blocks += list(dict.fromkeys(filter(None, (size.effect.reason for size in sizes))))[:3]
    if len(sizes[0].effect.per_set) < len(question.sets):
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


def outcome_name(fit: Fit, horizon: float | None, of_class: Any = None) -> str:
    """Say what effects are on. Of two classes, that is by default the second's chance."""
    sample, target = fit.sample, target_name(fit.sample)
    if horizon is not None:
        return f"the chance of surviving past {show_time(horizon, sample.in_seconds)}"
    if not models_probabilities(fit.plan.model):
        return target
    classes = sorted_classes(sample.targets[0])[0]
    if of_class is None and len(classes) > 2:
        return f"the chance of each class of {target}"
    return f"the chance that {target} is {classes[1] if of_class is None else of_class}"


def _row(size: Size, has_classes: bool) -> tuple[str, ...]:
    effect = size.effect
    sides = np.concatenate([effect.estimate, effect.lower, effect.upper])
    estimate, lower, upper = (signed(side, sides[2] - sides[1]) for side in sides)
    if has_classes:
        estimate = f"{size.of_class}: {estimate}"
    if not effect.decided:
        estimate += " (undecided)"
    return str(size.label), size.step, estimate, f"{lower} to {upper}"


def signed(value: float, band_width: float) -> str:
    """Round to the second digit of the band's width, past which the digits are noise."""
    if not 1e-6 < band_width < np.inf:
        return f"{value:+.3g}"
    return f"{value:+,.{max(1 - int(np.floor(np.log10(band_width))), 0)}f}"

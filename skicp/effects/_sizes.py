"""The size of each candidate's effect: that of one step, averaged over rows or subgroups."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skicp._base.warning import warn
from skicp._compat import StrOptions, check_arguments
from skicp._data.building import to_indexed_frame
from skicp._data.labels import as_labels, is_collection
from skicp._data.sample import Array, Column, Columns
from skicp._data.schema import candidate_positions
from skicp._search.fit import Fit
from skicp.effects._averages import Population
from skicp.effects._population import read_population
from skicp.effects._query import DEFAULT_OPTIONS, Answer, Question
from skicp.effects._result import Effect
from skicp.effects._support import warn_if_outside
from skicp.exceptions import UndecidedEffectWarning
from skicp.sets import union

_MOST_REASONS = 5


class Step(NamedTuple):
    column: int
    start: float
    end: float


class Size(NamedTuple):
    """The effect of one step in one subgroup, on one class if the target has classes."""

    label: Any
    step: str
    subgroup: int
    of_class: Any
    effect: Effect
    pvalue_equal: float
    answer: Answer


def effect_sizes(
    question: Question,
    rows: Sequence[Column],
    steps: Sequence[Step],
    population: Population | None = None,
    *,
    is_ratio: bool = False,
    is_quick: bool = False,
) -> list[Size]:
    """Return the effects of some steps. If `is_quick`, the bands are those of a few sets."""
    tables = {(k, value): _set_to(rows, k, value) for k, *ends in steps for value in ends}
    contrasts = [
        question.contrast(tables[k, end], tables[k, start], is_quick=is_quick)
        for k, start, end in steps
    ]
    sizes = []
    for step, answers in zip(
        steps, question.averages(contrasts, population, is_ratio), strict=True
    ):
        seen = question.fit.sample.candidates[step.column]
        words = " to ".join(seen.in_words(np.array(step[1:])))
        classes = [None] if question.classes is None else question.classes.tolist()
        # Of two classes, the second says all.
        for position, label in list(enumerate(classes))[len(classes) == 2 :]:
            for subgroup, answer in enumerate(answers):
                effect, pvalue = answer.effect.of_class(label), answer.pvalue_equal[position]
                sizes.append(Size(seen.label, words, subgroup, label, effect, pvalue, answer))
    return sizes


def effect_frame(fit: Fit, X: Any, options: dict[str, Any], owner: str, n_jobs: int | None) -> Any:
    """Return `effect_table`, whose arguments are the `options`."""
    check_arguments({"scale": [StrOptions({"difference", "ratio"})]}, options, owner)
    question = Question(fit, DEFAULT_OPTIONS | {"horizon": options.get("horizon")}, owner, n_jobs)
    rows = fit.sample.candidates if X is None else fit.schema.read(X, owner)
    by, space = options["by"], fit.result.space
    population, subgroups = read_population(fit, X, rows, by, options["sample_weight"])
    if options["steps"] is None:
        # Within its own subgroups a column cannot move.
        columns = union([fit.result.columns, space.dropped_known])
        others = (k for k in columns if is_collection(by) or fit.sample.labels[k] != by)
        steps = usual_steps(fit, tuple(others))
    else:
        steps = read_steps(fit, options["steps"])
    sizes = effect_sizes(question, rows, steps, population, is_ratio=options["scale"] == "ratio")

    reasons = [
        f"\n- {s.label}, {s.step}{f', in {subgroups[s.subgroup]}' if subgroups else ''}: {doubt}"
        for s in sizes
        if (doubt := s.answer.doubt)
    ]
    if reasons := list(dict.fromkeys(reasons)):
        more = f"\n- And {len(reasons) - _MOST_REASONS} more." if reasons[_MOST_REASONS:] else ""
        warn(
            f"The data cannot answer some steps:{''.join(reasons[:_MOST_REASONS])}{more}",
            UndecidedEffectWarning,
        )
    cells = size_columns(sizes, subgroups)
    return to_indexed_frame("candidate", cells.pop("candidate"), cells)


def size_columns(sizes: Sequence[Size], subgroups: Sequence[Any] = ()) -> dict[str, list[Any]]:
    cells = {"candidate": [size.label for size in sizes], "step": [size.step for size in sizes]}
    if subgroups:
        cells["subgroup"] = [subgroups[size.subgroup] for size in sizes]
    if sizes and sizes[0].of_class is not None:
        cells["class"] = [size.of_class for size in sizes]
    for name in ("estimate", "lower", "upper"):
        cells[name] = [getattr(size.effect, name)[0] for size in sizes]
    cells["decided"] = [size.effect.decided for size in sizes]
    if subgroups:
        cells["pvalue_equal"] = [size.pvalue_equal for size in sizes]
    return cells


def usual_steps(fit: Fit, columns: Columns) -> list[Step]:
    return [Step(k, *ends) for k in columns for ends in _usual_ends(fit.sample.candidates[k])]


def _usual_ends(column: Column) -> list[tuple[float, float]]:
    """A number goes from its lower quartile to its upper, a category from its commonest level."""
    values = column.values[~np.isnan(column.values)]
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2:
        return []
    if column.levels is not None:
        commonest = distinct[counts.argmax()]
        return [(commonest, level) for level in distinct if level != commonest]
    low, high = np.quantile(values, [0.25, 0.75], method="nearest")
    if low < high:
        return [(low, high)]
    # Most rows share a value, so the step is between that and the middle of the others.
    other = np.quantile(values[values != low], 0.5, method="nearest")
    return [(min(low, other), max(low, other))]


def read_steps(fit: Fit, given: Any) -> list[Step]:
    steps: list[Step] = []
    ends_of = given if isinstance(given, Mapping) else dict.fromkeys(as_labels(given))
    for label, ends in ends_of.items():
        (position,), name = candidate_positions([label], fit.schema, "steps"), f"steps[{label!r}]"
        if ends is None:
            steps += usual_steps(fit, (position,))
            continue
        if not is_collection(ends) or isinstance(ends, set | Mapping) or len(ends) != 2:
            raise ValueError(f"{name} must be a pair (from, to), such as (10, 20); got {ends!r}.")
        start, end = fit.schema.read_column(list(ends), label, name).values
        if not (start < end or end < start):
            raise ValueError(f"{name} must go from one value to another; got {ends!r}.")
        both = {position: replace(fit.sample.candidates[position], values=np.array([start, end]))}
        warn_if_outside([both], (), (position,), fit.sample)
        steps.append(Step(position, start, end))
    if not ends_of:
        raise ValueError("steps is empty. Name a candidate, or leave it at None for all.")
    return steps


def averaged_curve(question: Question, rows: Sequence[Column], grids: dict[int, Array]) -> Effect:
    """Return the mean effect of setting some columns to each point of their grids."""
    contrasts = []
    for point in zip(*grids.values(), strict=True):
        table = list(rows)
        for column, value in zip(grids, point, strict=True):
            table = _set_to(table, column, value)
        contrasts.append(question.contrast(table, rows))
    return _stacked([answer.effect for (answer,) in question.averages(contrasts)])


def _stacked(effects: Sequence[Effect]) -> Effect:
    first, if_parents = effects[0], [effect.if_parent or effect for effect in effects]
    return replace(
        first,
        estimate=np.concatenate([effect.estimate for effect in effects]),
        lower=np.concatenate([effect.lower for effect in effects]),
        upper=np.concatenate([effect.upper for effect in effects]),
        per_set={s: _stacked([effect.per_set[s] for effect in effects]) for s in first.per_set},
        decided=all(effect.decided for effect in effects),
        if_parent=first.if_parent and _stacked(if_parents),
        reason=next((effect.reason for effect in effects if effect.reason), ""),
    )


def _set_to(rows: Sequence[Column], position: int, value: float) -> list[Column]:
    table = list(rows)
    table[position] = replace(rows[position], values=np.full(len(rows[position].values), value))
    return table

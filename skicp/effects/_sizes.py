"""The size of each candidate's effect: that of one usual step, averaged over rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skicp._data.building import to_indexed_frame
from skicp._data.sample import Array, Column, Columns
from skicp._search.fit import Fit
from skicp.effects._query import DEFAULT_OPTIONS, Answer, Question
from skicp.effects._result import Effect
from skicp.effects._union import telling_sets


class Size(NamedTuple):
    """The effect of one step of one candidate."""

    column: int
    step: str
    answer: Answer


def effect_sizes(
    question: Question, rows: Sequence[Column], columns: Columns, is_quick: bool = False
) -> Iterator[Size]:
    """Yield the effects of some candidates' steps. If `is_quick`, the band is of a few sets."""
    fit = question.fit
    for column in columns:
        only = telling_sets(fit, question.sets, column) if is_quick else None
        seen = fit.sample.candidates[column]
        for start, end in _steps(seen):
            table, baseline = (_set_to(rows, column, value) for value in (end, start))
            step = f"{_in_words(seen, start)} to {_in_words(seen, end)}"
            yield Size(column, step, question.answer(table, baseline, only=only))


def effect_frame(fit: Fit, X: Any, horizon: Any, owner: str, n_jobs: int | None) -> Any:
    question = Question(fit, DEFAULT_OPTIONS | {"horizon": horizon}, owner, n_jobs)
    rows = fit.sample.candidates if X is None else fit.schema.read(X, owner)
    labels, records = [], []
    for column, step, answer in effect_sizes(question, rows, fit.result.space.columns):
        for of_class, effect in by_class(answer.effect):
            sides = {name: getattr(effect, name)[0] for name in ("estimate", "lower", "upper")}
            named = {} if of_class is None else {"class": of_class}
            labels.append(fit.sample.labels[column])
            records.append({"step": step, **named, **sides, "decided": effect.decided})
    names = records[0] if records else ("step", "estimate", "lower", "upper", "decided")
    return to_indexed_frame("candidate", labels, {n: [r[n] for r in records] for n in names})


def by_class(effect: Effect) -> list[tuple[Any, Effect]]:
    """Return the effect on each class's probability; of two classes, on the second's alone."""
    if effect.classes is None:
        return [(None, effect)]
    classes = effect.classes.tolist()
    return [(label, effect.of_class(label)) for label in (classes if classes[2:] else classes[1:])]


def averaged_curve(question: Question, rows: Sequence[Column], grids: dict[int, Array]) -> Effect:
    """Return the mean effect of setting some columns to each point of their grids."""
    effects = []
    for point in zip(*grids.values(), strict=True):
        table = list(rows)
        for column, value in zip(grids, point, strict=True):
            table = _set_to(table, column, value)
        effects.append(question.answer(table, rows).effect)
    return _stacked(effects)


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
    )


def _set_to(rows: Sequence[Column], position: int, value: float) -> list[Column]:
    table = list(rows)
    table[position] = replace(rows[position], values=np.full(len(rows[position].values), value))
    return table


def _steps(column: Column) -> list[tuple[float, float]]:
    """A number goes from its lower quartile to its upper, a category from its commonest level."""
    values = column.values[~np.isnan(column.values)]
    distinct, counts = np.unique(values, return_counts=True)
    if column.levels is not None or len(distinct) < 2:
        commonest = distinct[counts.argmax()]
        return [(commonest, level) for level in distinct if level != commonest]
    low, high = np.quantile(values, [0.25, 0.75], method="nearest")
    if low < high:
        return [(low, high)]
    # Most rows share a value, so the step is between that and the middle of the others.
    other = np.quantile(values[values != low], 0.5, method="nearest")
    return [(min(low, other), max(low, other))]


def _in_words(column: Column, value: float) -> str:
    written = replace(column, values=np.array([value])).decoded()[0]
    if column.levels is None and column.kind == "number":
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    return str(written).removesuffix("T00:00:00.000000")

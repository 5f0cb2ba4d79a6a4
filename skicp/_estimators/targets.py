"""One table read once, and each of its columns fitted as a target."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from skicp._base import collected_warnings
from skicp._data import (
    Columns,
    Label,
    RawColumn,
    RawInput,
    Sample,
    Schema,
    UntestableError,
    as_labels,
    assemble,
    level_of,
    most_classes,
    positions_of,
    read_vector,
)
from skicp._estimators.base import BaseICP
from skicp._estimators.classifier import NonlinearICPClassifier
from skicp._estimators.regressor import NonlinearICP
from skicp._estimators.tiers import Tiers
from skicp._report import listed
from skicp._runtime import Progress
from skicp._search import Fit, Plan, as_searched, find_invariant_sets


@dataclass(frozen=True)
class Targets:
    """`given` is the whole table. `acting` maps a target's position to the environments on it.

    `search` fits one target, and works out all that its caller needs the data for. With
    `sets_aside`, a candidate with which every set would pass does not stop the search.
    """

    given: RawInput
    estimators: dict[int, BaseICP]
    acting: dict[int, list[float]]
    tiers: Tiers
    search: Callable[[Sample, Schema, Plan], Fit]
    sets_aside: bool = False

    def read(self, position: int) -> tuple[Sample, Schema]:
        given, label = self.given, self.given.table[position].label
        if position in self.acting:
            given = given.take(
                ~np.isin(given.roles["environment"][0].values, self.acting[position])
            )
            if len(np.unique(given.roles["environment"][0].values)) < 2:
                if not self.tiers.earlier_than(label):
                    raise UntestableError("Fewer than two environments do not act on it.")
                given = replace(given, roles=given.roles | {"environment": []})
        target = given.table[position].take(np.arange(len(given.table[position].values)))
        # Its column is reserved, not removed, so that labels and later tables stay as they are.
        later = self.tiers.later_than(label)
        no_causes = {k for k, raw in enumerate(given.table) if raw.label in later}
        given = replace(given, reserved=given.reserved | {position} | no_causes)
        reading = replace(self.estimators[position]._reading(), sets_aside=self.sets_aside)
        return assemble(given, [target], False, reading, for_search=True)

    def __call__(self, columns: Columns) -> tuple[Fit | str, list[Any]]:
        """Return a target's fit without its data, or why it has none, and the warnings given."""
        (position,) = columns
        with collected_warnings() as caught:
            try:
                sample, schema = self.read(position)
                plan = self.estimators[position]._plan()
                if position in self.acting and not sample.environments:
                    # Only the tiers are left to compare, and none of those can be left out.
                    plan = replace(plan, max_invalid_environments=0)
                fit = self.search(sample, schema, plan)
            except UntestableError as error:
                return str(error), []
        nothing: Any = None
        return replace(fit, sample=nothing, tested=nothing), caught


class FittedTargets(Mapping[Label, BaseICP]):
    """The fitted estimators, each built when it is first asked for.

    An estimator holds its own rows of the table, which for hundreds would fill the memory.
    """

    def __init__(self, targets: Targets, fits: dict[int, Fit]) -> None:
        self._targets, self._fits = targets, fits
        self._positions = {targets.given.table[position].label: position for position in fits}
        self._built: dict[Label, BaseICP] = {}

    def __getitem__(self, label: Label) -> BaseICP:
        if label not in self._built:
            fit = self.with_data(label)
            if fit.is_partial:
                with collected_warnings():
                    fit = find_invariant_sets(fit.sample, fit.schema, fit.plan, Progress())
            estimator = clone(self._targets.estimators[self._positions[label]])
            vars(estimator).update(estimator._attributes(fit))
            self._built[label] = estimator
        return self._built[label]

    def with_data(self, label: Label) -> Fit:
        position = self._positions[label]
        fit, sample = self._fits[position], self._targets.read(position)[0]
        tested = as_searched(fit.plan.split(sample)[1], fit.result.space)
        return replace(fit, sample=sample, tested=tested, derived=dict(fit.derived))

    def __contains__(self, label: object) -> bool:
        return label in self._positions

    def __iter__(self) -> Iterator[Label]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)

    def __repr__(self) -> str:
        return f"<fitted estimators of {listed(list(self))}>"


def suited_to(target: RawColumn, estimator: BaseICP) -> BaseICP:
    """Return a copy of an estimator, or one with its settings that can take the target."""
    if isinstance(estimator, NonlinearICPClassifier):
        distinct = np.unique(target.values[~np.isnan(target.values)])
        is_coded = not np.any(distinct % 1) and len(distinct) <= most_classes(len(target.values))
        fits, other = target.levels is not None or len(distinct) <= 2 or is_coded, NonlinearICP
    else:
        fits = len(target.levels or ()) <= 2 or target.kind == "long integer"
        other = NonlinearICPClassifier  # type: ignore[assignment]
    settings = clone(estimator).get_params(deep=False)
    del settings[estimator._model_parameter]
    return clone(estimator) if fits else other(**settings)


def notes_on_models(
    estimator: BaseICP | None, estimators: dict[int, BaseICP], given: RawInput
) -> tuple[str, ...]:
    """Say where the user's model could not be used."""
    if estimator is None or getattr(estimator, estimator._model_parameter) is None:
        return ()
    others = [given.table[k].label for k, e in estimators.items() if type(e) is not type(estimator)]
    note = f"Your model does not suit the kind of {listed(others)}, so the default was used there."
    return (note,) if others else ()


def acting_environments(
    interventions: Any, given: RawInput, variables: list[int]
) -> dict[int, list[float]]:
    """Turn `interventions` into each variable's environments, as values of the raw column."""
    if not isinstance(interventions, Mapping):
        raise ValueError(
            "interventions must map each environment to the labels that it acts on, as in "
            f"{{'knockout_a': ['a']}}; got {type(interventions).__name__}."
        )
    if len(given.roles["environment"]) != 1:
        raise ValueError(
            "interventions needs one column of environments. Combine them into one label."
        )
    (environment,), labels = given.roles["environment"], [given.table[k].label for k in variables]
    acting: dict[int, list[float]] = {}
    for name, acted_on in interventions.items():
        value = environment_value(name, environment, "interventions")
        for k in positions_of(as_labels(acted_on), labels, f"interventions[{name!r}]"):
            acting.setdefault(variables[k], []).append(value)
    return acting


def environment_value(name: Any, environment: RawColumn, argument: str) -> float:
    """Return the raw column's value for an environment that the user has named."""
    values = np.unique(environment.values[np.isfinite(environment.values)])
    value_of, level = {level_of(environment, value): value for value in values}, name
    if environment.kind == "date" and not isinstance(name, str):
        raw = read_vector(np.array([name], dtype=object), 0, argument)
        level = level_of(raw, raw.values[0])
    if level not in value_of:
        raise ValueError(
            f"Unknown environment {name!r} in {argument}. Use one of {list(value_of)[:20]}."
        )
    return value_of[level]

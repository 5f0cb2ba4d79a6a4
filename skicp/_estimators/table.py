"""What the graph and the detector share: a table read once, and one search for each column."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skicp._base.estimators import Estimator
from skicp._base.warning import Collected, collected_warnings, listener, listening, warn
from skicp._compat import CallbackSupportMixin, Constraints, check_parameters
from skicp._data.frames import RawColumn, read_vector
from skicp._data.labels import as_labels, positions_of
from skicp._data.reading import RawInput, check_lengths
from skicp._data.sample import Columns, Label, UntestableError
from skicp._data.schema import Schema, require_columns, warn_of_misleading_names
from skicp._data.targets import most_classes
from skicp._data.variables import as_candidate, level_of
from skicp._estimators.base import BaseICP
from skicp._estimators.classifier import NonlinearICPClassifier
from skicp._estimators.regressor import NonlinearICP
from skicp._report.render import listed
from skicp._runtime.clock import Workload
from skicp._runtime.progress import Progress, searching_a_table
from skicp._runtime.workers import SetRunner
from skicp.exceptions import AssumptionWarning, ModelRejectedWarning


@dataclass(frozen=True)
class Targets:
    """Fits each of some `estimators` to its column of the table `given`, by position.

    `acting` maps a target to the environments that act on it, and `later` to the variables that
    cannot be its causes. With `of_gaps`, a target is whether a column is missing.
    """

    given: RawInput
    estimators: dict[int, BaseICP]
    acting: dict[int, list[float]] = field(default_factory=dict)
    later: dict[int, set[Label]] = field(default_factory=dict)
    of_gaps: bool = False

    def fit(self, position: int, barred: Iterable[Label] = (), **settings: Any) -> BaseICP:
        """Fit a copy of a target's estimator, with other `settings` and without some variables."""
        given, estimator = self.given, clone(self.estimators[position]).set_params(**settings)
        if position in self.acting:
            environment = given.roles["environment"][0].values
            given = given.take(~np.isin(environment, self.acting[position]))
            if len(np.unique(given.roles["environment"][0].values)) < 2:
                if not estimator.non_descendants:
                    raise UntestableError("Fewer than two environments do not act on it.")
                # Only the tiers are left to compare, and none of those can be left out.
                given = replace(given, roles=given.roles | {"environment": []})
                estimator.set_params(max_invalid_environments=0)
        target = given.table[position].take(np.arange(len(given.table[position].values)))
        # Columns are reserved, not removed, so that labels and later tables stay as they are.
        no_causes = {target.label, *self.later.get(position, ()), *barred}
        reserved = {k for k, raw in enumerate(given.table) if raw.label in no_causes}
        given = replace(given, reserved=given.reserved | reserved)
        with collected_warnings() as caught:
            estimator.fit(given, gaps_of(target) if self.of_gaps else target)
        # The caller reports rejections and diagnostics, for all targets at once.
        for category, message in caught:
            if category not in (ModelRejectedWarning, AssumptionWarning):
                warn(message, category)
        return estimator


class FittedTargets(Mapping[Label, BaseICP]):
    """The estimators of some targets, each fitted when it is first asked for.

    An estimator holds its own rows of the table, which for hundreds would fill the memory.
    """

    def __init__(self, targets: Targets, positions: Iterable[int]) -> None:
        self._targets = targets
        self._positions = {targets.given.table[k].label: k for k in positions}
        self._fitted: dict[Label, BaseICP] = {}

    def __getitem__(self, label: Label) -> BaseICP:
        if label not in self._fitted:
            with collected_warnings():
                self._fitted[label] = self._targets.fit(self._positions[label])
        return self._fitted[label]

    def __contains__(self, label: object) -> bool:
        return label in self._positions

    def __iter__(self) -> Iterator[Label]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)

    def __repr__(self) -> str:
        return f"<fitted estimators of {listed(list(self))}>"


def _attempt(search: Callable[[int], Any], job: Columns) -> tuple[Any, Collected]:
    """Return what a target's search found, or the reason why it had none, and its warnings."""
    # On a worker, no search foresees its wait. The one that spread the targets does.
    with collected_warnings() as caught, listening(listener() or (lambda seconds: None)):
        try:
            return search(*job), caught
        except UntestableError as error:
            return str(error), []


def gaps_of(raw: RawColumn) -> RawColumn:
    return RawColumn(raw.label, "boolean", 1.0 * np.isnan(raw.values))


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


def environment_value(name: Any, environment: RawColumn, argument: str) -> float:
    """Return the raw column's value for an environment that the user has named."""
    values = np.unique(environment.values[np.isfinite(environment.values)])
    value_of, level = {level_of(environment, value): value for value in values}, name
    if environment.kind == "date" and not isinstance(name, str):
        raw = read_vector(np.array([name], dtype=object), 0, argument)
        level = level_of(raw, raw.values[0])
    if not isinstance(level, Hashable) or level not in value_of:
        raise ValueError(
            f"Unknown environment {name!r} in {argument}. Use one of {list(value_of)[:20]}."
        )
    return value_of[level]


class BaseTableSearch(CallbackSupportMixin, Estimator):
    """A subclass says what each target's search must find, and draws the conclusions."""

    result_: Any

    __metadata_request__fit = {"environment": True, "time": True}
    _parameter_constraints: Constraints = {
        "estimator": [NonlinearICP, NonlinearICPClassifier, None],
        **{name: BaseICP._parameter_constraints[name] for name in ("alpha", "n_jobs", "verbose")},
    }

    def __init__(
        self,
        estimator: Any = None,
        alpha: float = 0.05,
        *,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.alpha = alpha
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _read(self, X: Any, passed: dict[str, Any], needs_environment: bool = True) -> RawInput:
        given = RawInput.of(
            X, passed, {role: getattr(self.estimator, role, None) for role in passed}
        )
        if needs_environment:
            given.require_environment()
        require_columns(given.table, X)
        check_lengths(len(given.table[0].values), {"X": given.table, **given.roles}, of="X")
        if (n_rows := len(given.table[0].values)) < 2:
            raise ValueError(
                f"X has {n_rows} sample(s), so nothing can be compared. Pass more rows."
            )
        warn_of_misleading_names(given.table)
        return given.inspected()

    def _estimator_for(
        self,
        target: RawColumn,
        template: BaseICP,
        n_targets: int,
        earlier: Sequence[Label] = (),
        later: Iterable[Label] = (),
    ) -> BaseICP:
        estimator = suited_to(target, template)
        no_causes = {target.label, *later}
        parents = [label for label in as_labels(estimator.always_include) if label not in no_causes]
        estimator.set_params(
            alpha=self.alpha / n_targets,
            always_include=parents or None,
            non_descendants=list(earlier) or None,
            verbose=0,
        )
        check_parameters(estimator)
        if estimator.random_state is None:
            # A later fit, for `estimators_`, must repeat this one.
            estimator.set_params(random_state=0)
        return estimator

    def _table_attributes(self, work: Targets) -> dict[str, Any]:
        """Faults of the table itself are raised here, and not once per target."""
        given, (position, first) = work.given, next(iter(work.estimators.items()))
        n_later = len(work.later.get(position, ()))
        first._plan().refuse_if_hopeless(len(variables_of(given)) - 1 - n_later)
        takes_missing = first._reading().takes_missing
        features = [
            as_candidate(given.table[k], allow_nan=takes_missing) for k in variables_of(given)
        ]
        return Schema.of(given.table, features, takes_missing).attributes()

    def _run(
        self, search: Callable[[Targets, int], Any], *works: Targets
    ) -> list[tuple[dict[int, Any], dict[Label, str]]]:
        """Return, for each work, what `search` found by position, and why others were skipped.

        They share one progress, since callbacks expect one task for a fit.
        """
        with Progress(self, "target") as progress, searching_a_table(self):
            progress.begin(sum(len(work.estimators) for work in works))
            found = [self._search_all(search, work, progress) for work in works]
            progress.finish()
        return found

    def _search_all(
        self, search: Callable[[Targets, int], Any], work: Targets, progress: Progress
    ) -> tuple[dict[int, Any], dict[Label, str]]:
        labels, outcomes = [raw.label for raw in work.given.table], {}
        positions = [(position,) for position in work.estimators]
        task = partial(_attempt, partial(search, work))
        with closing(SetRunner(task, labels, self.n_jobs, "target")) as runner:
            for batch in runner.run(positions, Workload(len(positions))):
                outcomes.update({position: outcome for (position,), outcome in batch})
                progress.advance(len(batch))
        for category, message in dict.fromkeys(w for _, given in outcomes.values() for w in given):
            warn(message, category)
        found = {position: outcomes[position][0] for position in work.estimators}
        fits = {position: fit for position, fit in found.items() if not isinstance(fit, str)}
        return fits, {labels[k]: reason for k, reason in found.items() if k not in fits}

    def _result(self) -> Any:
        check_is_fitted(self)
        return self.result_

    def __sklearn_is_fitted__(self) -> bool:
        return "result_" in vars(self)


def variables_of(given: RawInput) -> list[int]:
    """Return the positions of all columns but the environment, groups and time."""
    return [k for k in range(len(given.table)) if k not in given.reserved]


def labels_of(given: RawInput) -> tuple[Label, ...]:
    return tuple(given.table[k].label for k in variables_of(given))


def chosen_targets(given: RawInput, targets: Any) -> list[int]:
    variables = variables_of(given)
    if targets is None:
        return variables
    among_variables = positions_of(as_labels(targets), labels_of(given), "targets")
    return sorted({variables[k] for k in among_variables})

"""What the estimators of a whole table share: one search per target."""

import warnings
from typing import Any

from sklearn.utils.validation import check_is_fitted

from skicp._base import Estimator
from skicp._compat import CallbackSupportMixin, Constraints, check_parameters
from skicp._data import (
    Label,
    RawColumn,
    RawInput,
    Schema,
    as_candidate,
    as_labels,
    check_lengths,
    positions_of,
    require_columns,
    warn_of_misleading_names,
)
from skicp._estimators.base import BaseICP
from skicp._estimators.classifier import NonlinearICPClassifier
from skicp._estimators.regressor import NonlinearICP
from skicp._estimators.targets import Targets, suited_to
from skicp._estimators.tiers import Tiers
from skicp._estimators.waiting import searching_a_table
from skicp._runtime import Progress, SetRunner, Workload
from skicp._search import Fit

# Up to 2,048 sets a target take seconds. Past that, 8 candidates hold most Markov blankets.
MOST_UNSCREENED, N_SCREENED = 12, 8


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
        warn_of_misleading_names(given.table)
        return given

    def _estimator_for(
        self, target: RawColumn, template: BaseICP, n_targets: int, tiers: Tiers
    ) -> BaseICP:
        estimator = suited_to(target, template)
        no_causes = {target.label} | tiers.later_than(target.label)
        parents = [label for label in as_labels(estimator.always_include) if label not in no_causes]
        estimator.set_params(
            alpha=self.alpha / n_targets,
            always_include=parents or None,
            non_descendants=tiers.earlier_than(target.label) or None,
        )
        check_parameters(estimator)
        return estimator

    def _table_attributes(self, work: Targets) -> dict[str, Any]:
        """Faults of the table itself are raised here, and not once per target."""
        given, (position, first) = work.given, next(iter(work.estimators.items()))
        n_later = len(work.tiers.later_than(given.table[position].label))
        first._plan().refuse_if_hopeless(len(variables_of(given)) - 1 - n_later)
        takes_missing = first._reading().takes_missing
        features = [
            as_candidate(given.table[k], allow_nan=takes_missing) for k in variables_of(given)
        ]
        return Schema.of(given.table, features, takes_missing).attributes()

    def _run(self, work: Targets) -> tuple[dict[int, Fit], dict[Label, str]]:
        """Return the fits by position, and the reason why each other target has none."""
        labels, outcomes = [raw.label for raw in work.given.table], {}
        with (
            Progress(self, "target") as progress,
            searching_a_table(self),
            SetRunner(
                work, labels, Workload(len(work.estimators)), self.n_jobs, "target"
            ) as runner,
        ):
            progress.begin(len(work.estimators))
            for batch in runner.run([(position,) for position in work.estimators]):
                outcomes.update({position: outcome for (position,), outcome in batch})
                progress.advance(len(batch))
            progress.finish()
        for category, message in dict.fromkeys(w for _, given in outcomes.values() for w in given):
            warnings.warn(message, category, stacklevel=2)
        found = {position: outcomes[position][0] for position in work.estimators}
        fits = {position: fit for position, fit in found.items() if isinstance(fit, Fit)}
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

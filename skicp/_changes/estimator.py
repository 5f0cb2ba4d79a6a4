"""MechanismChangeDetector: which variables changed, and which merely followed."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from skicp._base.estimators import refusing_weights
from skicp._base.warning import collected_warnings, warn
from skicp._changes.description import describe_change, describe_gaps
from skicp._changes.evidence import shown_to_be_explained
from skicp._changes.ranking import ranked
from skicp._changes.reference import Reference, name_reference, read_reference
from skicp._changes.result import ChangeFit
from skicp._changes.search import VariableResult, search_variable, smallest_fit
from skicp._changes.summary import (
    ChangeReport,
    change_diagnostics,
    change_frame,
    summarize_changes,
    too_small_environments,
)
from skicp._changes.tracing import trace
from skicp._compat import check_parameters, with_callbacks
from skicp._data.frames import complete_rows
from skicp._data.reading import RawInput
from skicp._data.sample import Label, Sample
from skicp._data.variables import as_candidate, as_environment, as_time, time_as_environment
from skicp._estimators.base import BaseICP, forget_fit
from skicp._estimators.regressor import NonlinearICP
from skicp._estimators.table import (
    BaseTableSearch,
    FittedTargets,
    Targets,
    chosen_targets,
    gaps_of,
    notes_on_models,
    variables_of,
)
from skicp._report.diagnostics import assumption_warning
from skicp._report.render import Summary, listed
from skicp._search.fit import Fit
from skicp._search.result import SearchResult
from skicp.exceptions import AssumptionWarning
from skicp.plotting import MechanismChangeDisplay
from skicp.plotting._style import illustrated

# Automatic screening searches up to 2**13 sets. With under 32, it would drop too many parents.
_SETS_OF_A_GROUP, _FEWEST_SETS_OF_A_MEMBER = 2**13, 32


class MechanismChangeDetector(BaseTableSearch):
    r"""Find the variables that the environments act on, without knowing the causal graph.

    A variable's *mechanism* is the way in which it arises from its causes. If that is unchanged,
    some set of the other variables is invariant for it. So a variable is flagged when every set
    is rejected, and one that merely follows a changed variable is not. See :doc:`/what_changed`.

    Parameters
    ----------
    estimator : NonlinearICP, NonlinearICPClassifier or None, default=None
        Holds the other settings, such as `tolerance`, `missing` and `test`. Its own `alpha` is
        replaced, an unset `random_state` is 0, and it prunes. It gets ``screening="auto"``, unless
        it sets `screening` or `max_set_size`. A target of the other kind gets the other class.
    alpha : float, default=0.05
        The most that the chance of flagging any unchanged variable may be, if no cause is hidden.
    n_jobs : int, optional
        Workers, through joblib, over which the targets are spread.
    verbose : int, default=0
        Show a progress bar if positive.

    Attributes
    ----------
    changed_ : tuple
        The labels of the flagged variables, the largest change first. One that is not flagged
        may have changed too little to be seen.
    changed_groups_ : list of tuple
        Groups of two or more variables that explain only each other. Each holds a changed one,
        with the guarantee of `changed_`, and together with it.
    ranking_ : tuple
        All targets, the most suspect first. It has **no guarantee**, and needs only a few rows.
    targets_ : tuple
        The labels of the variables that were looked at, in the order of the columns.
    scores_ : ndarray of shape (n_targets,)
        The least tolerance at which each target would not be flagged. It is NaN if the target
        could not be tested, or the test measures no violation.
    pvalues_ : ndarray of shape (n_targets,)
        Adjusted for the number of targets, so a target is flagged if its own is at most `alpha`.
        One above `alpha` is a lower bound, as the search stops at the first set that passes.
    estimators_ : mapping
        From each target that could be fitted to its fitted estimator. To save memory, the
        detector keeps none, and fits one when it is first asked for.
    diagnostics_ : list
        Environments that are too small, targets that could not be fitted, and the diagnostics of
        those that moved. If there are any, `fit` gives one
        :class:`~skicp.exceptions.AssumptionWarning`.
    result_ : object
        All that the fit found. Its contents may change between versions.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    InvariantGraph : The causes of every variable.
    skicp.plotting.MechanismChangeDisplay : Draws the result.

    Notes
    -----
    Each variable follows :math:`x_k = f_k(x_{\mathrm{parents}(k)}, \varepsilon_k)`, with
    independent noises. The null for :math:`k` is that :math:`f_k` and the law of
    :math:`\varepsilon_k` are the same in all environments. With :math:`m` targets, its p-value is
    :math:`m \max_S p_k(S)` over the sets :math:`S` of other variables. That is valid because the
    parents are among those sets.

    Examples
    --------
    >>> import numpy as np
    >>> rng, week = np.random.default_rng(0), np.arange(1000) // 500
    >>> load = rng.normal(size=1000)
    >>> queue = load + rng.normal(size=1000) + week
    >>> table = {"load": load, "queue": queue, "latency": queue + rng.normal(size=1000)}
    >>> MechanismChangeDetector().fit(table, environment=week).changed_
    ('queue',)
    """

    diagnostics_: list[Any]
    estimators_: Mapping[Label, BaseICP]
    result_: ChangeReport

    @refusing_weights
    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        environment: Any = None,
        targets: Any = None,
        groups: Any = None,
        time: Any = None,
        reference: Any = None,
    ) -> Self:
        """Search each target for an invariant set.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The variables: numbers or classes.
        y : None
            Ignored.
        environment : array-like of shape (n_samples,)
            The environment of each row, unless `estimator` names its column. Without any, `time`
            is the environment.
        targets : label or list of labels, optional
            The variables to look at; by default all. The others can still explain them.
        groups, time : array-like of shape (n_samples,), optional
            As in :meth:`NonlinearICP.fit`.
        reference : object or list, optional
            The environment, or several, that sizes and `ranking_` are measured from. By default it
            is the first: false, the lowest number, the earliest date or the first of an ordered
            category. Of text, it is the one with the most rows. It affects no verdict.

        Returns
        -------
        self
            The fitted detector. After an error or an interrupt it is unfitted.
        """
        forget_fit(self)
        check_parameters(self)
        passed = {"environment": environment, "groups": groups, "time": time}
        self._fit(X, passed, targets, reference)
        if self.diagnostics_:
            warn(assumption_warning(self.diagnostics_), AssumptionWarning)
        return self

    def to_frame(self) -> Any:
        """Return one row per target.

        Returns
        -------
        data frame
            Indexed by variable, with ``pvalue``, ``score``, ``rank`` (from 1) and ``verdict``:
            ``"changed"``, ``"in a changed group"``, ``"explained"``, ``"not moved"`` or
            ``"undecided"``. A change has an ``aspect`` (``"mean"``, ``"spread"``, ``"shape"``,
            ``"missing"``, or ``"slope"`` in ``column``), an ``environment`` and a ``size``; one
            of classes also has ``of_class``. ``given`` has the variables that explain a target, or
            given which the size is measured. ``plain_size`` is that of the column on its own.
            ``lower`` and ``upper`` are the ends of the size's interval, at the level 1 - `alpha`.
        """
        return change_frame(self._result())

    def summary(self) -> Summary:
        """Say in words what changed, what merely followed, and what did not move.

        Returns
        -------
        str
            Text to print, which a notebook shows as tables. Its ``write_html(path)`` writes a
            file to send.
        """
        return illustrated(
            summarize_changes(self._result()),
            MechanismChangeDisplay,
            self,
            len(self._result().found.targets),
        )

    @with_callbacks
    def _fit(self, X: Any, passed: dict[str, Any], targets: Any, reference: Any) -> None:
        given = self._read(X, passed)
        chosen = chosen_targets(given, targets)
        n_variables = len(variables_of(given))
        if n_variables < 2 or not chosen:
            raise ValueError(
                f"The table needs at least two variables and one target, and X has {n_variables} "
                "feature(s) that can be variables. Pass more."
            )
        template = self._template()
        gapped = [k for k in chosen if 0 < np.isnan(given.table[k].values).mean() < 1]
        n_searches = len(chosen) + len(gapped)
        estimators = {k: self._estimator_for(given.table[k], template, n_searches) for k in chosen}
        work = Targets(replace(given, for_detector=True), estimators)
        notes = notes_on_models(self.estimator, work.estimators, given)
        of_table = self._table_attributes(work)
        table = whole_table(given, template._reading().environment_type)
        reference = read_reference(reference, given, table)
        of_any_set = clone(template).set_params(always_include=None)
        on_gaps = work_on_gaps(
            work,
            {
                k: self._estimator_for(gaps_of(given.table[k]), of_any_set, n_searches)
                for k in gapped
            },
        )
        (fits, skipped), (fits_of_gaps, _) = self._run(search_variable, work, on_gaps)
        labels = tuple(given.table[k].label for k in chosen)
        by_label, of_gaps = (
            {given.table[k].label: fit for k, fit in own.items()} for own in (fits, fits_of_gaps)
        )
        ranking = ranked(table, labels, reference)
        notes = _limits(by_label, template) + notes
        found = ChangeFit(
            labels, by_label, of_gaps, skipped, self.alpha, n_searches, ranking, notes
        )
        with_data = _with_data(work)
        separating = {
            c.label for k, c in enumerate(table.candidates) if table.separates_environments(k)
        }
        found = replace(
            found,
            tracing=trace(
                by_label, with_data, partial(_search_without, work), found.to_trace, separating
            ),
        )
        found = replace(found, explained=shown_to_be_explained(found, with_data))
        report = _report_on(found, with_data, _with_data(on_gaps), reference, table)
        attributes = {
            "changed_": tuple(found.changed),
            "changed_groups_": found.groups,
            "ranking_": ranking,
            "targets_": found.targets,
            "scores_": np.array([found.score(target) for target in found.targets]),
            "pvalues_": np.array([found.pvalue(target) for target in found.targets]),
            "diagnostics_": list(report.diagnostics),
            "estimators_": FittedTargets(work, fits),
            "result_": report,
        }
        self.__dict__.update(attributes | of_table)

    def _template(self) -> BaseICP:
        """Return the estimator that every target gets a copy of."""
        template = clone(self.estimator or NonlinearICP()).set_params(prune=True)
        if template.max_invalid_environments:
            raise ValueError(
                "max_invalid_environments would leave out the very environment in which a "
                "variable changed. Set it to 0, and drop the rows that you distrust."
            )
        if template.non_descendants is not None:
            raise ValueError(
                "Each target has its own non-descendants, and they say nothing about a change. "
                "Remove non_descendants from the estimator."
            )
        if template.tolerance == "auto":
            # A slight offset is a change like any other.
            template.set_params(tolerance=0.0)
        if template.screening is None and template.max_set_size is None:
            template.set_params(screening="auto")
        return template


def _with_data(work: Targets) -> Callable[[Label], Fit]:
    """Return what gives a variable's rows and test, which its result lacks to save memory."""
    positions = {raw.label: k for k, raw in enumerate(work.given.table)}

    @cache
    def with_data(label: Label) -> Fit:
        with collected_warnings():
            return smallest_fit(work, positions[label])

    return with_data


def _search_without(work: Targets, label: Label, barred: set[Label]) -> SearchResult:
    position = [raw.label for raw in work.given.table].index(label)
    estimator, settings = work.estimators[position], {}
    if isinstance(estimator.screening, str):
        # Each member of a group needs such a search, so they share the sets of one.
        share = max(_SETS_OF_A_GROUP // (len(barred) + 1), _FEWEST_SETS_OF_A_MEMBER)
        settings["max_sets"] = min(share, estimator.max_sets or share)
    return search_variable(work, position, barred, **settings).result


def _limits(fits: Mapping[Label, VariableResult], template: BaseICP) -> tuple[str, ...]:
    """Say which flags rest on a search that left sets out."""
    limited = [
        label
        for label, fit in fits.items()
        if fit.result.all_rejected
        and (fit.result.space.most_free < len(fit.result.labels) - len(fit.result.space.fixed))
    ]
    settings = {name: getattr(template, name) for name in ("screening", "max_set_size")}
    limits = " and ".join(f"{k}={value!r}" for k, value in settings.items() if value is not None)
    note = (
        f"The search for {listed(limited)} was limited by {limits}. Promising sets of all columns "
        "were tried too. If those also miss the parents, the flag is wrong."
    )
    return (note,) if limited else ()


def _report_on(
    found: ChangeFit,
    with_data: Callable[[Label], Fit],
    of_gaps: Callable[[Label], Fit],
    reference: Reference,
    table: Sample,
) -> ChangeReport:
    described = {
        target: describe_change(found, target, with_data(target), reference)
        if found.values_changed(target)
        else describe_gaps(of_gaps(target), reference, found.alpha)
        for target in found.changed
    }
    changes = {target: change for target, change in described.items() if change}
    # Targets differ in their rows only by missing values, so the fullest speaks for all.
    fullest = min(found.fits, key=lambda t: found.fits[t].schema.n_unused, default=None)
    too_small = [] if fullest is None else [*too_small_environments(with_data(fullest))]
    named = name_reference(reference, len(table.environments))
    return ChangeReport(found, changes, change_diagnostics(found, too_small), named)


def whole_table(given: RawInput, environment_type: str) -> Sample:
    """Return all variables as candidates, on the rows that have an environment."""
    if given.roles["environment"]:
        given = given.take(complete_rows(given.roles["environment"]))
    variables = tuple(as_candidate(given.table[k], allow_nan=True) for k in variables_of(given))
    environments = tuple(
        as_environment(raw, environment_type) for raw in given.roles["environment"]
    )
    if not environments:
        environments = (time_as_environment(as_time(given.roles["time"][0]), environment_type),)
    return Sample(variables, variables[:1], environments)


def work_on_gaps(work: Targets, estimators: dict[int, BaseICP]) -> Targets:
    """Ask of some columns whether they are missing, which any other column may explain."""
    given = work.given
    is_missing = {k: np.isnan(given.table[k].values) for k in variables_of(given)}
    # A column that is mostly missing along with the target leaves too few of its gaps to compare.
    barred = {
        k: {
            given.table[j].label
            for j, gaps in is_missing.items()
            if gaps[is_missing[k]].mean() > 0.5
        }
        for k in estimators
    }
    return replace(work, estimators=estimators, later=barred, of_gaps=True)

"""InvariantGraph: the causes of every variable at once."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from skicp._base.estimators import refusing_weights
from skicp._base.warning import warn
from skicp._compat import check_parameters, with_callbacks
from skicp._data.building import to_frame
from skicp._data.reading import RawInput
from skicp._data.sample import Label
from skicp._data.variables import as_environment
from skicp._estimators.base import BaseICP, forget_fit
from skicp._estimators.regressor import NonlinearICP
from skicp._estimators.table import (
    BaseTableSearch,
    FittedTargets,
    Targets,
    chosen_targets,
    labels_of,
    notes_on_models,
    variables_of,
)
from skicp._graph.knowledge import Tiers, acting_environments
from skicp._graph.result import Edge, GraphFit, graph_diagnostics, screening_notes, summarize_graph
from skicp._report.diagnostics import Diagnostic, assumption_warning, join_diagnostics
from skicp._report.offsets import TWO_ENVIRONMENTS
from skicp._report.render import Summary, listed
from skicp._search.result import SearchResult
from skicp.exceptions import AssumptionWarning, ModelRejectedWarning
from skicp.plotting import GraphDisplay
from skicp.plotting._style import illustrated


class InvariantGraph(BaseTableSearch):
    r"""Find the causes of every variable of a table, as in a perturbation screen.

    A clone of `estimator` is fitted to each target, with the other variables as candidates,
    and without the environments that act on that target. See :doc:`/graphs`.

    Parameters
    ----------
    estimator : NonlinearICP, NonlinearICPClassifier or None, default=None
        Its own `alpha` is replaced, and an unset `random_state` is 0. A target of the other kind
        gets the other class, with the same settings and the default model. None has
        ``screening="auto"``. Without `interventions` it also allows each target one invalid
        environment, if there are three or more.
    alpha : float, default=0.05
        The most that the chance of any wrong edge may be. The targets share it equally.
    n_jobs : int, optional
        Workers, through joblib, over which the targets are spread.
    verbose : int, default=0
        Show a progress bar if positive.

    Attributes
    ----------
    edges_ : list of (cause, effect)
        The edges. A missing one is no evidence of absence.
    adjacency_ : ndarray of bool, of shape (n_variables, n_variables)
        True at ``[i, j]`` for an edge from variable i to variable j.
    variables_ : tuple
        The labels of the variables.
    estimators_ : mapping
        From each target that could be fitted to its fitted estimator. To save memory, the graph
        keeps none, and fits one again when it is first asked for.
    invalid_environments_ : dict
        From a target to the environments that seem to act on it, though `interventions` did
        not say so.
    cycles_ : list of tuple
        The sets of variables whose edges form cycles.
    diagnostics_ : list
        Cycles, targets that could not be fitted, and the targets' own diagnostics. If there are
        any, `fit` gives one :class:`~skicp.exceptions.AssumptionWarning`.
    result_ : object
        All that the fit found. Its contents may change between versions.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    NonlinearICP : The search for one target.
    MechanismChangeDetector : Which variables the environments act on.
    skicp.plotting.GraphDisplay : Draws the result.

    Notes
    -----
    Each variable follows :math:`x_k = f_k(x_{\mathrm{parents}(k)}, \varepsilon_k)`, with
    independent noises, in every environment that does not act on it. An edge from :math:`j` to
    :math:`k` means that :math:`j` is in every set that is not rejected for :math:`k`.

    Examples
    --------
    >>> from skicp.datasets import make_perturbation_screen
    >>> data = make_perturbation_screen(1500, 4, random_state=0)
    >>> graph = InvariantGraph().fit(
    ...     data.data, environment=data.environment, interventions=data.interventions
    ... )
    >>> set(graph.edges_) <= set(data.edges)
    True
    """

    diagnostics_: list[Any]
    estimators_: Mapping[Label, BaseICP]
    result_: GraphFit

    @refusing_weights
    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        environment: Any = None,
        interventions: Any = None,
        targets: Any = None,
        tiers: Any = None,
        groups: Any = None,
        time: Any = None,
    ) -> Self:
        """Fit each target.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The variables.
        y : None
            Ignored.
        environment : array-like of shape (n_samples,)
            The environment of each row, unless `estimator` names its column.
        interventions : dict, optional
            From an environment to the labels that it acts on. One that is not listed acts on
            no target.
        targets : label or list of labels, optional
            The variables whose causes to look for; by default all.
        tiers : list of lists of labels, optional
            The earliest first. No variable is an effect of one in a later tier, and those that
            are not listed are free. Earlier tiers are a target's `non_descendants`, so
            `environment` is then optional; see :doc:`/known_non_descendants`.
        groups, time : array-like of shape (n_samples,), optional
            As in :meth:`NonlinearICP.fit`.

        Returns
        -------
        self
            The fitted graph. After an error or an interrupt it is unfitted.
        """
        forget_fit(self)
        check_parameters(self)
        passed = {"environment": environment, "groups": groups, "time": time}
        self._fit(X, passed, interventions, targets, tiers)
        if rejected := self.result_.rejected:
            warn(
                f"Every set was rejected for the target(s) {listed(rejected)}, so these data "
                "support no conclusion about their causes. See summary().",
                ModelRejectedWarning,
            )
        if self.diagnostics_:
            warn(assumption_warning(self.diagnostics_), AssumptionWarning)
        return self

    def to_frame(self) -> Any:
        """Return one row per edge.

        Returns
        -------
        data frame
            ``cause``, ``effect``, ``pvalue`` (adjusted for the number of targets) and
            ``robustness``. With `tiers`, ``uses_tiers`` marks the edges that the environments
            alone do not show.
        """
        graph = self._result()
        columns = {name: np.array([getattr(e, name) for e in graph.edges]) for name in Edge._fields}
        if any(result.space.known for result in graph.results.values()):
            columns["uses_tiers"] = np.array([e[:2] in graph.by_knowledge for e in graph.edges])
        return to_frame(columns)

    def to_networkx(self) -> Any:
        """Return the graph for networkx, which is the ``graph`` extra.

        Returns
        -------
        networkx.DiGraph
            All variables, and the edges with ``pvalue`` and ``robustness``.
        """
        try:
            import networkx
        except ImportError as error:
            raise ImportError("to_networkx needs networkx: pip install networkx") from error
        graph = networkx.DiGraph()
        graph.add_nodes_from(self._result().variables)
        for edge in self.result_.edges:
            graph.add_edge(edge.cause, edge.effect, pvalue=edge.pvalue, robustness=edge.robustness)
        return graph

    def summary(self) -> Summary:
        """Say in words what was found, and for which targets nothing was.

        Returns
        -------
        str
            Text to print, which a notebook shows as tables. Its ``write_html(path)`` writes a
            file to send.
        """
        return illustrated(summarize_graph(self._result()), GraphDisplay, self, 12)

    @with_callbacks
    def _fit(
        self, X: Any, passed: dict[str, Any], interventions: Any, targets: Any, tiers: Any
    ) -> None:
        if getattr(self.estimator, "non_descendants", None) is not None:
            raise ValueError(
                "Each target has its own non-descendants. Remove them from the estimator, and "
                "pass tiers to fit."
            )
        given = self._read(X, passed, needs_environment=tiers is None)
        variables, labels, chosen = (
            variables_of(given),
            labels_of(given),
            chosen_targets(given, targets),
        )
        order = Tiers.read(tiers, labels)
        chosen, tier_notes = _with_something_to_test(chosen, given, labels, order)
        if len(variables) < 2 or not chosen:
            raise ValueError(
                f"A graph needs at least two variables and one target, and X has {len(variables)} "
                "feature(s) that can be variables. Pass more."
            )
        acting = (
            {} if interventions is None else acting_environments(interventions, given, variables)
        )
        settings, notes = self._defaults(given, interventions is None)
        template = self.estimator or NonlinearICP(**settings)
        earlier = {k: order.earlier_than(given.table[k].label) for k in chosen}
        later = {k: order.later_than(given.table[k].label) for k in chosen}
        estimators = {
            k: self._estimator_for(given.table[k], template, len(chosen), earlier[k], later[k])
            for k in chosen
        }
        notes += notes_on_models(self.estimator, estimators, given) + tier_notes
        work = Targets(given, estimators, acting, later)
        of_table = self._table_attributes(work)
        ((fits, skipped),) = self._run(_search, work)
        results = {given.table[k].label: result for k, (result, _) in fits.items()}
        diagnostics = {given.table[k].label: own for k, (_, own) in fits.items()}
        notes = screening_notes(results, template.screening) + notes
        graph = GraphFit(labels, results, join_diagnostics(diagnostics), skipped, self.alpha, notes)
        attributes = {
            "edges_": [(edge.cause, edge.effect) for edge in graph.edges],
            "adjacency_": graph.adjacency,
            "variables_": labels,
            "invalid_environments_": graph.invalid_environments,
            "cycles_": graph.cycles,
            "diagnostics_": graph_diagnostics(graph),
            "estimators_": FittedTargets(work, fits),
            "result_": graph,
            **of_table,
        }
        self.__dict__.update(attributes)

    def _defaults(self, given: RawInput, is_blind: bool) -> tuple[dict[str, Any], tuple[str, ...]]:
        """Return the default estimator's settings, and the summary's notes."""
        settings: dict[str, Any] = {"screening": "auto"}
        if self.estimator is None and is_blind and len(given.roles["environment"]) == 1:
            levels = as_environment(given.roles["environment"][0], "auto").levels
            settings["max_invalid_environments"] = int(len(levels or ()) > 2)
        used, notes = settings if self.estimator is None else vars(self.estimator), []
        if is_blind and (given.roles["environment"] or given.roles["time"]):
            notes.append(
                "No interventions were given, so the guarantee needs each target to be acted on by "
                f"at most max_invalid_environments={used.get('max_invalid_environments', 0)} "
                "of the environments."
            )
        environments = given.roles["environment"]
        if len(environments) == 1 and len(np.unique(environments[0].values)) == 2:
            notes.append(TWO_ENVIRONMENTS)
        return settings, tuple(notes)


def _search(targets: Targets, position: int) -> tuple[SearchResult, list[Diagnostic]]:
    # Pruning changes no edge, unless it holds the earlier tiers in every set.
    given = targets.estimators[position]
    icp = targets.fit(position, prune=given.prune or given.non_descendants is None)
    return icp.result_.result, icp.diagnostics_


def _with_something_to_test(
    chosen: list[int], given: RawInput, labels: tuple[Label, ...], tiers: Tiers
) -> tuple[list[int], tuple[str, ...]]:
    """Drop the targets that tiers leave no candidate, or nothing to compare, and say so."""
    has_environment = bool(given.roles["environment"] or given.roles["time"])
    idle = [
        label
        for label in (given.table[position].label for position in chosen)
        if len(tiers.later_than(label)) == len(labels) - 1 > 0
        or not (has_environment or tiers.earlier_than(label))
    ]
    if idle and len(idle) == len(chosen):
        raise ValueError(
            "The tiers leave no target anything to test. Pass an environment, or a target that "
            "is in a later tier than some variable."
        )
    note = f"The tiers leave nothing to test for {listed(idle)}, so those are no targets."
    return [k for k in chosen if given.table[k].label not in idle], (note,) if idle else ()

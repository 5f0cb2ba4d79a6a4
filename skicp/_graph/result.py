"""The fits of all targets as a graph, and its summary."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from skicp._data.sample import Array, Label
from skicp._report.diagnostics import Diagnostic, alerts
from skicp._report.render import Block, Heading, Headline, Summary, listed, short_table
from skicp._search.result import SearchResult

_MOST_ROWS = 40


class Edge(NamedTuple):
    cause: Label
    effect: Label
    pvalue: float
    robustness: float


@dataclass(frozen=True, eq=False)
class GraphFit:
    """Each target's result, and their diagnostics. `skipped` says why a target has none."""

    variables: tuple[Label, ...]
    results: dict[Label, SearchResult]
    diagnostics: list[Diagnostic]
    skipped: dict[Label, str]
    alpha: float
    notes: tuple[str, ...]

    @property
    def n_targets(self) -> int:
        return len(self.results) + len(self.skipped)

    @property
    def rejected(self) -> list[Label]:
        """The targets for which every set was rejected."""
        return [target for target, result in self.results.items() if result.all_rejected]

    @cached_property
    def edges(self) -> list[Edge]:
        order = {label: position for position, label in enumerate(self.variables)}
        edges = [edge for target in self.results for edge in self._edges_into(target)]
        return sorted(edges, key=lambda edge: (order[edge.cause], order[edge.effect]))

    @cached_property
    def by_knowledge(self) -> set[tuple[Label, Label]]:
        """The edges that rest on the tiers."""
        return {(r.labels[k], target) for target, r in self.results.items() for k in r.by_knowledge}

    def _edges_into(self, target: Label) -> list[Edge]:
        """P-values are adjusted for the number of targets; within one they need no adjusting."""
        result = self.results[target]
        pvalues = np.minimum(self.n_targets * result.candidate_pvalues(), 1)
        robustness = result.robustness()
        return [
            Edge(result.labels[k], target, float(pvalues[k]), float(robustness[k]))
            for k in result.parents
        ]

    @cached_property
    def adjacency(self) -> Array:
        matrix = np.zeros((len(self.variables),) * 2, dtype=bool)
        for edge in self.edges:
            matrix[self.variables.index(edge.cause), self.variables.index(edge.effect)] = True
        return matrix

    @cached_property
    def cycles(self) -> list[tuple[Label, ...]]:
        """The largest sets of variables in which each reaches every other."""
        parts = connected_components(self.adjacency, connection="strong")[1]
        members = sorted(
            np.flatnonzero(parts == k).tolist() for k in np.flatnonzero(np.bincount(parts) > 1)
        )
        return [tuple(self.variables[k] for k in part) for part in members]

    @property
    def invalid_environments(self) -> dict[Label, tuple[Any, ...]]:
        found = {target: result.invalid_environments for target, result in self.results.items()}
        return {target: levels for target, levels in found.items() if levels}


def graph_diagnostics(graph: GraphFit) -> list[Diagnostic]:
    found = [
        Diagnostic(
            "cycle",
            f"The edges among {listed(cycle)} form a cycle, and none was cut. Either there is "
            "feedback, which ICP does not allow, or an assumption fails. Check interventions "
            "for those targets, and consider a tolerance.",
        )
        for cycle in graph.cycles
    ]
    found += [
        Diagnostic("skipped_target", f"Target {target} was not fitted. {reason}")
        for target, reason in graph.skipped.items()
    ]
    return found + graph.diagnostics


def screening_notes(results: dict[Label, SearchResult], screening: Any) -> tuple[str, ...]:
    screened = [target for target, result in results.items() if result.dropped]
    note = (
        f"The candidates of {listed(screened)} were screened, with screening={screening!r}. If "
        "screening dropped a parent, the guarantee does not hold."
    )
    return (note,) if screened and screening is not None else ()


def summarize_graph(graph: GraphFit) -> Summary:
    results = graph.results
    verdict = f"{len(graph.edges):,} edge(s) among {len(graph.variables):,} variables."
    if not results:
        verdict = "No conclusion: no target could be fitted."
    blocks: list[Block] = [Headline(verdict), *alerts(graph_diagnostics(graph))]
    edges = [
        (str(edge.cause), str(edge.effect), f"{edge.pvalue:.2g}", f"{edge.robustness:.3f}")
        for edge in graph.edges
    ]
    blocks += short_table(("Cause", "Effect", "Adjusted p-value", "Robustness"), edges, _MOST_ROWS)
    if resting := [f"{e.cause} → {e.effect}" for e in graph.edges if e[:2] in graph.by_knowledge]:
        blocks.append(
            f"Resting on the tiers: {listed(resting, _MOST_ROWS)}. Such an edge is as open to a "
            "hidden common cause as a regression is."
        )
    if tolerances := [f"{t} ({r.tolerance:.2g})" for t, r in results.items() if r.tolerance]:
        blocks.append(
            "A tolerance allows for slight offsets of the environments on these targets: "
            f"{listed(tolerances, _MOST_ROWS)}."
        )
    acting = [
        (str(target), listed(levels)) for target, levels in graph.invalid_environments.items()
    ]
    blocks += short_table(("Target", "Environments that seem to act on it"), acting, _MOST_ROWS)
    if rejected := graph.rejected:
        blocks.append(
            f"Every set was rejected, so an assumption fails, for: {listed(rejected, _MOST_ROWS)}."
        )
    if silent := [
        target for target, result in results.items() if target not in rejected and not result.found
    ]:
        blocks.append(
            f"Nothing could be learned about single causes of: {listed(silent, _MOST_ROWS)}."
        )
    blocks += [
        Heading("Details"),
        f"{len(results):,} of {graph.n_targets:,} targets were tested, each at "
        f"alpha={graph.alpha / graph.n_targets:.2g}, so the chance of any wrong edge is at most "
        f"{graph.alpha:g}, if the assumptions hold. A missing edge is no evidence of absence.",
    ]
    return Summary.of(blocks + [f"Note: {note}" for note in graph.notes])

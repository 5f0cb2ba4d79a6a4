"""The summary of a graph."""

from collections.abc import Sequence
from dataclasses import replace

from skicp._report.diagnostics import Diagnostic, diagnose
from skicp._report.render import Summary, Table, listed, rest_row
from skicp._search import GraphFit

_MOST_ROWS = 40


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
    return found + [
        replace(diagnostic, message=f"Target {target}: {diagnostic.message}")
        for target, fit in graph.fits.items()
        for diagnostic in diagnose(fit)
    ]


def summarize_graph(graph: GraphFit) -> Summary:
    results = {target: fit.result for target, fit in graph.fits.items()}
    blocks: list[str | Table] = [
        f"{len(graph.edges):,} edge(s) among {len(graph.variables):,} variables. Each of "
        f"{graph.n_targets:,} targets was tested at alpha={graph.alpha / graph.n_targets:.2g}, so "
        f"the chance of any wrong edge is at most {graph.alpha:g}, if the assumptions hold. A "
        "missing edge is no evidence of absence."
    ]
    edges = [
        (str(edge.cause), str(edge.effect), f"{edge.pvalue:.2g}", f"{edge.robustness:.3f}")
        for edge in graph.edges
    ]
    blocks += _table(("Cause", "Effect", "Adjusted p-value", "Robustness"), edges)
    acting = [
        (str(target), listed(levels)) for target, levels in graph.invalid_environments.items()
    ]
    blocks += _table(("Target", "Environments that seem to act on it"), acting)
    if rejected := [target for target, result in results.items() if not result.accepted]:
        blocks.append(
            f"Every set was rejected, so an assumption fails, for: {listed(rejected, _MOST_ROWS)}."
        )
    if silent := [
        target for target, result in results.items() if result.accepted and not result.found
    ]:
        blocks.append(
            f"Nothing could be learned about single causes of: {listed(silent, _MOST_ROWS)}."
        )
    diagnostics = graph_diagnostics(graph)
    blocks += [f"Warning: {found.message}" for found in diagnostics[:10]]
    if len(diagnostics) > 10:
        blocks.append(f"diagnostics_ has {len(diagnostics) - 10:,} more warnings.")
    return Summary.of(blocks + [f"Note: {note}" for note in graph.notes])


def _table(header: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> list[Table]:
    rest = rest_row(len(rows) - _MOST_ROWS, len(header))
    return [[header, *rows[:_MOST_ROWS], *rest]] if rows else []

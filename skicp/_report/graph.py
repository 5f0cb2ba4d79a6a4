"""The summary of a graph."""

from dataclasses import replace

from skicp._report.diagnostics import Diagnostic, alerts, diagnose
from skicp._report.render import Block, Heading, Summary, Verdict, listed, short_table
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
    fragile = f", of which {len(graph.fragile):,} fragile" if graph.fragile else ""
    verdict = f"{len(graph.edges):,} edge(s) among {len(graph.variables):,} variables{fragile}."
    if not graph.fits:
        verdict = "No conclusion: no target could be fitted."
    blocks: list[Block] = [Verdict(verdict), *alerts(graph_diagnostics(graph))]
    edges = [
        (
            str(edge.cause),
            str(edge.effect),
            f"{edge.pvalue:.2g}",
            f"{edge.robustness:.3f}{' (fragile)' if edge[:2] in graph.fragile else ''}",
        )
        for edge in graph.edges
    ]
    blocks += short_table(("Cause", "Effect", "Adjusted p-value", "Robustness"), edges, _MOST_ROWS)
    if resting := [f"{e.cause} → {e.effect}" for e in graph.edges if e[:2] in graph.by_knowledge]:
        blocks.append(
            f"Resting on the tiers: {listed(resting, _MOST_ROWS)}. Such an edge is as open to a "
            "hidden common cause as a regression is."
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
        f"{len(graph.fits):,} of {graph.n_targets:,} targets were tested, each at "
        f"alpha={graph.alpha / graph.n_targets:.2g}, so the chance of any wrong edge is at most "
        f"{graph.alpha:g}, if the assumptions hold. A missing edge is no evidence of absence.",
    ]
    return Summary.of(blocks + [f"Note: {note}" for note in graph.notes])

"""What a fit has to say: diagnostics, and the summary as text and as HTML."""

from skicp._report.diagnostics import assumption_warning, diagnose
from skicp._report.graph import graph_diagnostics, summarize_graph
from skicp._report.guess import likely_set
from skicp._report.rejection import rejection_warning
from skicp._report.render import Summary, listed, show_times
from skicp._report.summary import candidate_frame, summarize

__all__ = [
    "Summary",
    "assumption_warning",
    "candidate_frame",
    "diagnose",
    "graph_diagnostics",
    "likely_set",
    "listed",
    "rejection_warning",
    "show_times",
    "summarize",
    "summarize_graph",
]

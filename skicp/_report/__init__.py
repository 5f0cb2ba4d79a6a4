"""What a fit has to say: diagnostics, and the summary as text and as HTML."""

from skicp._report.change_summary import (
    ChangeReport,
    change_diagnostics,
    change_frame,
    summarize_changes,
)
from skicp._report.changes import describe_change, describe_gaps
from skicp._report.diagnostics import assumption_warning, diagnose, diagnose_table
from skicp._report.graph import graph_diagnostics, summarize_graph
from skicp._report.guess import likely_set
from skicp._report.rejection import rejection_warning
from skicp._report.render import Summary, listed, show_times
from skicp._report.sizes import target_name
from skicp._report.small_environments import too_small_environments
from skicp._report.summary import candidate_frame, summarize

__all__ = [
    "ChangeReport",
    "Summary",
    "assumption_warning",
    "candidate_frame",
    "change_diagnostics",
    "change_frame",
    "describe_change",
    "describe_gaps",
    "diagnose",
    "diagnose_table",
    "graph_diagnostics",
    "likely_set",
    "listed",
    "rejection_warning",
    "show_times",
    "summarize",
    "summarize_changes",
    "summarize_graph",
    "target_name",
    "too_small_environments",
]

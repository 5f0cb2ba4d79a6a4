"""What a fit has to say: diagnostics, and the summary as text and as HTML."""

from skicp._report.render import Summary
from skicp._report.summary import rejection_warning, summarize

__all__ = ["Summary", "rejection_warning", "summarize"]

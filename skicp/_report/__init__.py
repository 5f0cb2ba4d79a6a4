"""What a fit has to say: diagnostics, and the summary as text and as HTML."""

"""Choose the few candidates that a search can afford."""

from skicp._search.screening.choice import screen, split_rows

__all__ = ["screen", "split_rows"]

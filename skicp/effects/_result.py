"""The result of an effect query."""

from dataclasses import dataclass, field
from typing import Any

from skicp._data import Array, Label, to_frame


@dataclass(frozen=True, eq=False)
class Effect:
    """An estimate and its band, one value a row.

    Attributes
    ----------
    estimate : ndarray
        The mean of the estimates of the minimal sets.
    lower, upper : ndarray
        The union of the bands of all sets that were not rejected.
    confidence_level : float
        ``1 - 2 * alpha`` for the union: one alpha for rejecting the true set, and one for its
        band. For a single set it is ``1 - alpha``, provided that the set is the true one.
    per_set : dict
        From each set to its own :class:`Effect`.
    """

    estimate: Array
    lower: Array
    upper: Array
    confidence_level: float
    per_set: dict[tuple[Label, ...], "Effect"] = field(default_factory=dict, repr=False)

    def to_frame(self) -> Any:
        """Return ``estimate``, ``lower`` and ``upper`` as a table.

        Returns
        -------
        data frame
            From pandas if it is installed, else from polars. Rows are in the order of `X`.
        """
        return to_frame({"estimate": self.estimate, "lower": self.lower, "upper": self.upper})

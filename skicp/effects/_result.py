"""The result of an effect query."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skicp._data import Array, Label, to_frame


@dataclass(frozen=True, eq=False)
class Effect:
    """An estimate and its band, one value per row; for a classifier, one per row and class.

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
    classes : ndarray or None
        For a classifier, the class of each column.
    """

    estimate: Array
    lower: Array
    upper: Array
    confidence_level: float
    per_set: dict[tuple[Label, ...], "Effect"] = field(default_factory=dict, repr=False)
    classes: Array | None = field(default=None, repr=False)

    def of_class(self, label: Any = None) -> "Effect":
        """Return the effect on one class's probability.

        Parameters
        ----------
        label : object, optional
            The class. With two classes the default is the second.

        Returns
        -------
        Effect
            One value per row. An effect without classes is returned as it is.
        """
        if self.classes is None and label is None:
            return self
        known = [] if self.classes is None else self.classes.tolist()
        if label not in known and not (label is None and len(known) == 2):
            raise ValueError(f"Name one of the effect's classes, {known}; got {label!r}.")
        k = 1 if label is None else known.index(label)
        per_set = {labels: effect.of_class(label) for labels, effect in self.per_set.items()}
        sides = (self.estimate[:, k], self.lower[:, k], self.upper[:, k])
        return Effect(*sides, self.confidence_level, per_set)

    def to_frame(self) -> Any:
        """Return ``estimate``, ``lower`` and ``upper`` as a table.

        Returns
        -------
        data frame
            From pandas if it is installed, else from polars. Rows are in the order of `X`.
            A classifier's has one row per row and class, and the columns ``row`` and ``class``.
        """
        columns = {name: np.ravel(getattr(self, name)) for name in ("estimate", "lower", "upper")}
        if self.classes is not None:
            rows, codes = np.indices(self.estimate.shape).reshape(2, -1)
            columns = {"row": rows, "class": self.classes[codes], **columns}
        return to_frame(columns)

"""The result of an effect query."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skicp._data.building import to_frame
from skicp._data.sample import Array, Label


@dataclass(frozen=True, eq=False)
class Effect:
    """An estimate and its band, one value per row; for a classifier, one per row and class.

    Attributes
    ----------
    estimate : ndarray
        The mean of the estimates of the minimal sets. Unless `decided`, it may mix effects
        with zeros, or rest on a set that lacks a confounder.
    lower, upper : ndarray
        The union of the bands of all sets that were not rejected.
    confidence_level : float
        ``1 - 2 * alpha`` for the union: one alpha for rejecting the true set, and one for its
        band. For a single set it is ``1 - alpha``, provided that the set is the true one.
    per_set : dict
        From each set to its own :class:`Effect`.
    classes : ndarray or None
        For a classifier, the class of each column.
    decided : bool
        Whether the data support one answer. It is False if some of the sets lack a moved column
        or disagree on its effect, if few rows bear on it or they do not overlap, if a twin of a
        moved column is held, or if there is no estimate. It does not say that the effect is not 0.
    if_parent : Effect or None
        The effect over the sets that hold the moved columns: what it is, if those are causes.
        None if no set holds one.
    reason : str
        Why the effect is undecided, and what to do about it; empty if it is decided.

    See Also
    --------
    skicp.plotting.EffectCurveDisplay : Draws an effect along a column.
    skicp.plotting.EffectIntervalDisplay : Draws each row's effect.

    Notes
    -----
    The band is the union of the bands of all sets that are not rejected; see :doc:`/method`.
    """

    estimate: Array
    lower: Array
    upper: Array
    confidence_level: float
    per_set: dict[tuple[Label, ...], "Effect"] = field(default_factory=dict, repr=False)
    classes: Array | None = field(default=None, repr=False)
    decided: bool = True
    if_parent: "Effect | None" = None
    reason: str = ""

    def __repr__(self) -> str:
        names = ["estimate", "lower", "upper", "confidence_level", "decided"]
        if not self.decided:
            names.append("if_parent")
        return f"Effect({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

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
        if_parent = self.if_parent and self.if_parent.of_class(label)
        return Effect(
            *sides, self.confidence_level, per_set, None, self.decided, if_parent, self.reason
        )

    def to_frame(self) -> Any:
        """Return ``estimate``, ``lower`` and ``upper`` as a table.

        Returns
        -------
        data frame
            From pandas if it is installed, else from polars. Rows are in the order of `X`.
            A classifier's has one row per row and class, and the columns ``row`` and ``class``.
            An undecided effect with an `if_parent` also has ``decided``,
            ``estimate_if_parent``, ``lower_if_parent`` and ``upper_if_parent``.
        """
        columns = {name: np.ravel(getattr(self, name)) for name in ("estimate", "lower", "upper")}
        if self.if_parent is not None and not self.decided:
            other = {f"{n}_if_parent": np.ravel(getattr(self.if_parent, n)) for n in columns}
            columns |= {"decided": np.zeros(self.estimate.size, dtype=bool), **other}
        if self.classes is not None:
            rows, codes = np.indices(self.estimate.shape).reshape(2, -1)
            columns = {"row": rows, "class": self.classes[codes], **columns}
        return to_frame(columns)

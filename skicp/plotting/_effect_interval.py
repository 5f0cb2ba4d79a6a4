"""The effect of an intervention, row by row."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from skicp.effects import Effect
from skicp.plotting import _style

_MOST_NAMED_ROWS = 80


class EffectIntervalDisplay:
    """Each row's effect with its interval, sorted by the estimate.

    Parameters
    ----------
    effect : Effect
        The effects.
    row_labels : sequence, optional
        A name for each row; the default is its position. Past 80 rows none is shown.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : matplotlib Axes
        The axes.

    See Also
    --------
    EffectCurveDisplay : An effect along a column.
    """

    def __init__(self, effect: Effect, row_labels: Sequence[Any] | None = None) -> None:
        self.effect = effect
        self.row_labels = row_labels

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        do: Any,
        *,
        row_labels: Sequence[Any] | None = None,
        class_label: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Plot the average causal effect of an intervention on each row.

        Parameters
        ----------
        estimator : NonlinearICP
            The fitted search.
        X : array-like or data frame of shape (n_samples, n_features)
            The baseline rows.
        do : dict or table
            The intervention.
        row_labels : sequence, optional
            A name for each row.
        class_label : object, optional
            For a classifier, the class whose probability to show; of two, the second by default.
        ax : matplotlib Axes, optional
            The axes to draw on; by default those of a new figure.
        **options : dict
            Passed to :meth:`~skicp.NonlinearICP.average_causal_effect`, such as ``sets``.

        Returns
        -------
        EffectIntervalDisplay
            The display.
        """
        effect = estimator.average_causal_effect(X, do, **options)
        return cls(effect.of_class(class_label), row_labels).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        self
            The display.
        """
        effect, n_rows = self.effect, len(self.effect.estimate)
        names = list(range(n_rows) if self.row_labels is None else self.row_labels)
        if len(names) != n_rows:
            raise ValueError(
                f"row_labels has {len(names)} names for {n_rows} rows. Pass one per row."
            )
        are_named = n_rows <= _MOST_NAMED_ROWS
        self.ax_ = ax = _style.axes(ax, (7, _style.rows_height(n_rows) if are_named else 7))
        self.figure_ = ax.figure
        order = np.argsort(effect.estimate, kind="stable")
        lower, upper = effect.lower[order], effect.upper[order]
        colors = np.where((lower > 0) | (upper < 0), _style.HIGHLIGHT, _style.MUTED)
        ax.hlines(range(n_rows), lower, upper, colors=list(colors), lw=2 if are_named else 0.6)
        ax.scatter(
            effect.estimate[order], range(n_rows), c="black", s=12 if are_named else 2, zorder=3
        )
        if effect.if_parent is not None and not effect.decided:
            other = effect.if_parent.estimate[order]
            name = "Estimate if it is a cause, which the data do not decide"
            ax.plot(other, range(n_rows), "D", ms=4, color=_style.THRESHOLD, label=name)
            ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
        ax.axvline(0, color="black", lw=0.6)
        if are_named:
            _style.label_rows(ax, [names[position] for position in order])
        else:
            ax.set(ylim=(n_rows, -1), ylabel="Rows, by estimate")
        ax.set_xlabel(f"Effect, with {effect.confidence_level:.0%} interval (grey if it holds 0)")
        return self

"""An effect with its band: along a column, and row by row."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from skicp._base.warning import warn
from skicp._data.labels import as_labels
from skicp._data.sample import Array
from skicp._data.schema import candidate_positions
from skicp._search.fit import fit_of
from skicp.effects import Effect
from skicp.effects._query import DEFAULT_OPTIONS, Question
from skicp.effects._sizes import averaged_curve
from skicp.exceptions import UndecidedEffectWarning
from skicp.plotting import _style

_MOST_NAMED_SETS = 6
# Characters that fit under the axes.
_LEGEND_WIDTH = 90
_MOST_NAMED_ROWS = 80


class EffectCurveDisplay:
    """The effect of moving candidates along a grid: the union of the sets' bands, and up to six.

    Parameters
    ----------
    grid : array-like
        The value of the intervention at each point.
    effect : Effect
        The effect at each point.
    xlabel : str
        What the grid measures.
    baseline : float, optional
        The row's own value, where the effect is 0.
    ylabel : str, default="Effect on the target"
        What the effect is on.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : matplotlib Axes
        The axes.

    See Also
    --------
    EffectIntervalDisplay : One intervention's effect on each row.
    """

    def __init__(
        self,
        grid: Any,
        effect: Effect,
        xlabel: str,
        baseline: float | None = None,
        ylabel: str = "Effect on the target",
    ) -> None:
        self.grid = grid
        self.effect = effect
        self.xlabel = xlabel
        self.baseline = baseline
        self.ylabel = ylabel

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        labels: Any,
        *,
        grid_resolution: int = 50,
        class_label: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Move candidates over the middle 96% of their values in the fitted data.

        Parameters
        ----------
        estimator : NonlinearICP
            The fitted search.
        X : array-like or data frame of shape (n_samples, n_features)
            The rows to move away from. The curve is their mean, as in partial dependence.
        labels : label or list of labels
            The numeric candidates to move. Several move together, quantile by quantile.
        grid_resolution : int, default=50
            The number of points.
        class_label : object, optional
            For a classifier, the class whose probability to show; of two, the second by default.
        ax : matplotlib Axes, optional
            The axes to draw on; by default those of a new figure.
        **options : dict
            Passed to :meth:`~skicp.NonlinearICP.average_causal_effect`, such as ``sets``.

        Returns
        -------
        EffectCurveDisplay
            The display.
        """
        fit = fit_of(estimator)
        schema, labels = fit.schema, as_labels(labels)
        positions = candidate_positions(labels, schema, "labels")
        row = schema.read(X, type(estimator).__name__)
        moved = fit.sample.select(positions)
        if not moved or any(column.levels is not None for column in moved):
            raise ValueError("A curve needs numeric labels. For categories, plot intervals.")
        quantiles = np.linspace(0.02, 0.98, grid_resolution)
        do = {column.label: np.nanquantile(column.values, quantiles) for column in moved}
        grid, baseline = quantiles, None
        xlabel = f"Quantile of {' and '.join(map(str, do))}"
        is_one_row, horizon = len(row[0].values) == 1, getattr(estimator, "horizon", None)
        if len(do) == 1:
            (label,) = do
            if is_one_row:
                # The row's own value is on the grid, so that the band closes there.
                baseline = float(row[positions[0]].values[0])
                do[label] = np.sort(np.append(do[label], baseline))
            grid, xlabel = do[label], str(label)
        if is_one_row:
            repeated = {column.label: np.repeat(column.decoded(), len(grid)) for column in row}
            written = {c.label: replace(c, values=do[c.label]).decoded() for c in moved}
            effect = estimator.average_causal_effect(repeated, written, **options)
        else:
            if unknown := options.keys() - {*DEFAULT_OPTIONS, "horizon"}:
                raise TypeError(f"Unknown argument {min(unknown)!r}. Use {list(DEFAULT_OPTIONS)}.")
            settings = DEFAULT_OPTIONS | {"horizon": horizon} | options | {"average": True}
            question = Question(fit, settings, type(estimator).__name__, estimator.n_jobs)
            effect = averaged_curve(question, row, dict(zip(positions, do.values(), strict=True)))
            if not effect.decided:
                warn(effect.reason, UndecidedEffectWarning)
        ylabel = _style.effect_name(fit, class_label, options, horizon)
        return cls(grid, effect.of_class(class_label), xlabel, baseline, ylabel).plot(ax)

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
        effect, are_named = self.effect, len(self.effect.per_set) <= _MOST_NAMED_SETS
        self.ax_ = ax = _style.axes(ax, (7, 4.4 + 0.2 * min(len(effect.per_set), 6)))
        self.figure_ = ax.figure
        union = f"Union of the sets' bands ({effect.confidence_level:.0%})"
        ax.fill_between(
            self.grid, effect.lower, effect.upper, color=_style.HIGHLIGHT, alpha=0.15, label=union
        )
        name = "Estimate" if effect.decided else "Estimate (undecided)"
        ax.plot(self.grid, effect.estimate, color=_style.HIGHLIGHT, lw=2, label=name, zorder=3)
        if (other := _estimate_if_a_cause(effect)) is not None:
            ax.plot(self.grid, other, "k--", lw=2, label="Estimate if it is a cause", zorder=3)
        self._plot_sets(ax, are_named)
        if self.baseline is not None:
            ax.axvline(self.baseline, color="black", lw=0.8, ls=":", label="The row's own value")
        ax.grid(axis="y", color="#E5E5E5")
        ax.set_axisbelow(True)
        ax.set(xlabel=_style.plain(self.xlabel), ylabel=_style.plain(self.ylabel))
        ax.legend(loc="upper left", bbox_to_anchor=(0, -0.17), frameon=False, fontsize=8)
        return self

    def _plot_sets(self, ax: Any, are_named: bool) -> None:
        """Draw the ends of a few sets' bands. They may coincide, so later ones are dashed."""
        per_set = self.effect.per_set
        zero = [labels for labels, b in per_set.items() if not (b.lower.any() or b.upper.any())]
        drawn = [labels for labels in per_set if labels not in zero] if are_named else []
        for k, labels in enumerate(drawn):
            ends = np.transpose([per_set[labels].lower, per_set[labels].upper])
            dashes = (1 + k, 2) if k else ()
            line = ax.plot(self.grid, ends, lw=1.6, color=_style.COLORS[k], dashes=dashes)[0]
            line.set_label(textwrap.fill(f"Band of {_style.set_name(labels)}", _LEGEND_WIDTH))
        if zero:
            names = ", ".join(map(_style.set_name, zero)) if are_named else f"{len(zero)} sets"
            zeros = np.zeros(len(self.grid))
            ax.plot(
                self.grid, zeros, color="#BBBBBB", lw=6, zorder=1, label=f"Exactly 0 under {names}"
            )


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
        points = ax.scatter(
            effect.estimate[order], range(n_rows), c="black", s=12 if are_named else 2, zorder=3
        )
        if (other := _estimate_if_a_cause(effect)) is not None:
            name = "Estimate if it is a cause, which the data do not decide"
            ax.plot(other[order], range(n_rows), "D", ms=4, color=_style.THRESHOLD, label=name)
        if not effect.decided:
            points.set_label("Estimate (undecided)")
            ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
        ax.axvline(0, color="black", lw=0.6)
        if are_named:
            _style.label_rows(ax, [names[position] for position in order])
        else:
            ax.set(ylim=(n_rows, -1), ylabel="Rows, by estimate")
        ax.set_xlabel(f"Effect, with {effect.confidence_level:.0%} interval (grey if it holds 0)")
        return self


def _estimate_if_a_cause(effect: Effect) -> Array | None:
    """Return a second estimate to draw. An effect can also be undecided for a sure cause."""
    if effect.decided or effect.if_parent is None:
        return None
    other = effect.if_parent.estimate
    return None if np.array_equal(other, effect.estimate, equal_nan=True) else other

"""A forest plot of the stability table."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from skicp._data.sample import Array
from skicp._report.stability import scale_name
from skicp._search.fit import Fit, fit_of
from skicp.effects._stability import Relationship, asked_relationships, stability_columns
from skicp.plotting import _style

_COLORS = {"stable": _style.HIGHLIGHT, "varies": _style.THRESHOLD, "unclear": "#555555"}
_SIDES = ("estimate", "lower", "upper", "new_lower", "new_upper")
# The axis holds all but this share of the environments' estimates at each end. Those of tiny
# environments can be far out.
_TAIL = 0.05


class StabilityDisplay:
    """A forest plot: each relationship's average, its intervals, and each environment's estimate.

    The thick line is the confidence interval of the average, and the thin one the prediction
    interval for a new environment. The grey dots scatter by chance too, so they spread more widely
    than the relationship does. An arrow stands for a line or a dot that leaves the picture.

    Parameters
    ----------
    table : dict of lists
        The columns of :meth:`~skicp.NonlinearICP.stability_table`, and ``candidate``.
    estimates : sequence of arrays
        For each row of the table, the estimates of the single environments.
    xlabel : str, default="Change in the target"
        What the estimates measure.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : matplotlib Axes
        The axes.

    See Also
    --------
    EffectTableDisplay : The effects of causes.
    """

    def __init__(
        self,
        table: Mapping[str, Sequence[Any]],
        estimates: Sequence[Array],
        xlabel: str = "Change in the target",
    ) -> None:
        self.table = table
        self.estimates = estimates
        self.xlabel = xlabel

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        columns: Any = None,
        *,
        steps: Any = None,
        confidence_level: float = 0.9,
        ax: Any = None,
    ) -> Self:
        """Plot the stability table of a fitted search.

        Parameters
        ----------
        estimator : NonlinearICP
            The fitted search.
        columns : label or list of labels, optional
            As in :meth:`~skicp.NonlinearICP.stability_table`.
        steps : dict, optional
            As in :meth:`~skicp.NonlinearICP.stability_table`.
        confidence_level : float, default=0.9
            The level of both intervals.
        ax : matplotlib Axes, optional
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        StabilityDisplay
            The display.
        """
        fit = fit_of(estimator)
        relationships = asked_relationships(fit, columns, steps, confidence_level)
        return cls(*display_arguments(fit, relationships, confidence_level)).plot(ax)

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
        table, names = self.table, _style.step_names(self.table)
        if not names:
            raise ValueError("The table has no rows, so there is nothing to draw.")
        self.ax_ = ax = _style.axes(ax, (7.5, 0.4 + _style.rows_height(len(names))))
        self.figure_ = ax.figure
        sides = np.array([table[name] for name in _SIDES], dtype=float)
        limits = _limits(sides, self.estimates)
        marks = table.get("between_environments", [False] * len(names))
        for row, (estimates, verdict) in enumerate(
            zip(self.estimates, table["verdict"], strict=True)
        ):
            # Multiples of the golden ratio spread any number of dots evenly.
            heights = row + 0.16 + 0.24 * (np.arange(len(estimates)) * 0.618 % 1)
            size, color = 4 if len(estimates) < 30 else 2.5, _COLORS[verdict]
            ax.plot(estimates, heights, "o", color=_style.MUTED, ms=size, mew=0)
            ax.hlines(row, *sides[3:, row].clip(*limits), color=color, lw=1)
            ax.hlines(row, *sides[1:3, row].clip(*limits), color=color, lw=4)
            ax.plot(sides[0, row], row, "D", color=color, markerfacecolor="white", ms=5)
            for values, height, shade in (
                (sides[:, row], row, color),
                (estimates, row + 0.28, _style.MUTED),
            ):
                for is_cut, limit, marker in zip(
                    (values < limits[0], values > limits[1]), limits, "<>", strict=True
                ):
                    if is_cut.any():
                        ax.plot(limit, height, marker, color=shade, ms=4, clip_on=False)
            remark = "between\nenvironments" if marks[row] else verdict
            place = {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": 9}
            ax.text(1.02, row, remark, color=color, **place)
        ax.axvline(0, color="black", lw=0.8)
        ax.set(xlim=limits, xlabel=_style.plain(self.xlabel))
        _style.label_rows(ax, names)
        ax.tick_params(axis="y", length=0)
        ax.plot([], [], color=_COLORS["unclear"], lw=4, label="Average")
        ax.plot([], [], color=_COLORS["unclear"], lw=1, label="A new environment")
        ax.plot([], [], "o", color=_style.MUTED, ms=4, mew=0, label="Each environment")
        ax.legend(loc="lower right", bbox_to_anchor=(1.1, 1), ncols=3, frameon=False, fontsize=9)
        return self


def display_arguments(
    fit: Fit, relationships: Sequence[Relationship], level: float
) -> tuple[dict[str, list[Any]], list[Array], str]:
    name = f"{scale_name(fit)}, with {level:.0%} intervals"
    return stability_columns(fit, relationships), [one.estimates for one in relationships], name


def _limits(sides: Array, estimates: Sequence[Array]) -> Array:
    """Show 0, the averages, most dots, and the intervals as far as they do not dwarf all that."""
    dots = [np.quantile(own, [_TAIL, 1 - _TAIL], method="nearest") for own in estimates if len(own)]
    needed = np.concatenate([[0.0], sides[0], *dots])
    low, high = np.nanmin(needed), np.nanmax(needed)
    span = high - low or 1.0
    shown = np.append(needed, sides.clip(low - span / 2, high + span / 2))
    return np.array([np.nanmin(shown) - 0.04 * span, np.nanmax(shown) + 0.04 * span])

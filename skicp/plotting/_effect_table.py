"""A forest plot of an effect table."""

from collections.abc import Mapping
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from skicp._report.sizes import outcome_name, quick_sizes
from skicp._report.stability import leading_rows, shows_stability, usual_stability
from skicp._search.fit import fit_of
from skicp.effects._sizes import size_columns
from skicp.plotting import _style
from skicp.plotting._candidates import VariablePValueDisplay
from skicp.plotting._residuals import ResidualDisplay
from skicp.plotting._stability import StabilityDisplay, display_arguments
from skicp.sets import union

_NEEDED = ("candidate", "step", "estimate", "lower", "upper", "decided")


class EffectTableDisplay:
    """A forest plot: each row of an effect table as a point with its band.

    Undecided effects are hollow and grey. Subgroups stand under their step, with the p-value of the
    test that they share one effect. An arrow ends a band that leaves the picture.

    Parameters
    ----------
    table : data frame
        As from :meth:`~skicp.NonlinearICP.effect_table`, or some of its rows.
    xlabel : str, default="Effect on the target"
        What the effect is on.
    scale : {"difference", "ratio"}, default="difference"
        That of the table. Ratios get a logarithmic axis, and a line at 1.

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

    def __init__(
        self, table: Any, xlabel: str = "Effect on the target", scale: str = "difference"
    ) -> None:
        self.table = table
        self.xlabel = xlabel
        self.scale = scale

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any = None, *, ax: Any = None, **options: Any
    ) -> Self:
        """Plot the effect table of a fitted search.

        Parameters
        ----------
        estimator : NonlinearICP
            The fitted search.
        X : array-like or data frame of shape (n_samples, n_features), optional
            The rows to average over; by default those of `fit`.
        ax : matplotlib Axes, optional
            The axes to draw on; by default those of a new figure.
        **options : dict
            Passed to :meth:`~skicp.NonlinearICP.effect_table`, such as ``steps`` and ``by``.

        Returns
        -------
        EffectTableDisplay
            The display.
        """
        fit, table = fit_of(estimator), estimator.effect_table(X, **options)
        name = _style.effect_name(fit, None, options, getattr(estimator, "horizon", None))
        scale = options.get("scale", "difference")
        name += ", as a ratio" * (scale == "ratio")
        return cls(table, f"{name}, with {1 - 2 * fit.plan.alpha:.0%} band", scale).plot(ax)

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
        cells = _columns_of(self.table)
        names, headings, positions = _layout(cells)
        self.ax_ = ax = _style.axes(ax, (7.5, _style.rows_height(len(names))))
        self.figure_ = ax.figure
        sides = np.array([cells[name] for name in ("estimate", "lower", "upper")], dtype=float)
        decided, is_ratio = np.array(cells["decided"], dtype=bool), self.scale == "ratio"

        # An undecided band can be endless, so the decided ones and the estimates set the limits.
        shown = np.concatenate(
            [[float(is_ratio)], sides[0], sides[1:, decided | ~decided.any()].ravel()]
        )
        shown = np.log(shown[shown > 0]) if is_ratio else shown
        low, high = np.min(shown[np.isfinite(shown)]), np.max(shown[np.isfinite(shown)])
        limits = np.array([low, high]) + np.array([-0.08, 0.08]) * (high - low or 1)
        limits = np.exp(limits) if is_ratio else limits

        for rows, color, face, label in (
            (decided, _style.HIGHLIGHT, _style.HIGHLIGHT, None),
            (~decided, _style.MUTED, "white", "Undecided: the data support no one answer"),
        ):
            if rows.any():
                estimates, heights = sides[0, rows], positions[rows]
                ax.hlines(heights, *np.clip(sides[1:, rows], *limits), color=color, lw=2)
                ax.plot(estimates, heights, "o", color=color, markerfacecolor=face, label=label)
                for end, limit, marker in zip(sides[1:, rows], limits, "<>", strict=True):
                    is_cut = end < limit if marker == "<" else end > limit
                    at = np.full(is_cut.sum(), limit)
                    ax.plot(at, heights[is_cut], marker, color=color, clip_on=False)
        ax.axvline(float(is_ratio), color="black", lw=0.8)
        if is_ratio:
            from matplotlib.ticker import LogLocator, MaxNLocator

            ax.set_xscale("log")
            ax.minorticks_off()
            ax.xaxis.set_major_formatter("{x:g}")
            # A logarithmic axis has no tick of its own between 1 and 2.
            is_narrow = high - low < np.log(6)
            ax.xaxis.set_major_locator(MaxNLocator(7) if is_narrow else LogLocator(subs=(1, 2, 5)))
        ax.set(xlim=limits, xlabel=_style.plain(self.xlabel))
        _style.label_rows(ax, names)
        ax.tick_params(axis="y", length=0)
        for position, remark in headings.items():
            ax.get_yticklabels()[position].set_fontweight("bold")
            place = {"transform": ax.get_yaxis_transform(), "va": "center", "ha": "right"}
            ax.text(1, position, remark, fontsize=9, color="#555555", **place)
        if not decided.all():
            ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
        return self


def _columns_of(table: Any) -> Mapping[str, list[Any]]:
    if not isinstance(table, Mapping):
        frame = table.reset_index() if hasattr(table, "reset_index") else table
        table = nw.from_native(frame, eager_only=True).to_dict(as_series=False)
    if lacking := [name for name in _NEEDED if name not in table]:
        raise ValueError(f"The table lacks the column(s) {lacking}. Pass one from effect_table().")
    if not table["step"]:
        raise ValueError("The table has no rows, so there is nothing to draw.")
    return table


def _layout(cells: Mapping[str, list[Any]]) -> tuple[list[str], dict[int, str], Any]:
    """Return the name of each line, the headings' remarks, and the line of each row."""
    steps = _style.step_names(cells)
    if "subgroup" not in cells:
        return steps, {}, np.arange(len(steps))
    names, headings, positions = list[str](), {}, []
    for row, step in enumerate(steps):
        if not row or step != steps[row - 1]:
            pvalue = cells["pvalue_equal"][row]
            headings[len(names)] = f"one effect in all: p={pvalue:.2g}" if pvalue >= 0 else ""
            names.append(step)
        positions.append(len(names))
        names.append(str(cells["subgroup"][row]))
    return names, headings, np.array(positions)


class MainPicture:
    """A report's picture: the parents' effects, else the stability table, else the evidence."""

    @staticmethod
    def from_estimator(estimator: Any, *, ax: Any) -> Any:
        fit = fit_of(estimator)
        result, horizon = fit.result, getattr(estimator, "horizon", None)
        if shows_stability(fit) and (
            rows := leading_rows(usual_stability(fit), _style.MOST_PICTURED_ROWS)
        ):
            ax.figure.set_figheight(0.8 + _style.rows_height(len(rows)))
            return StabilityDisplay(*display_arguments(fit, rows, 0.9)).plot(ax)
        if result.all_rejected:
            # This shows what differs. A picture of the candidates would be a guess.
            return ResidualDisplay.from_estimator(estimator, ax=ax)
        has_effects = len(fit.sample.targets) == 1 and result.accepted
        for columns in (union([result.parents, result.space.known]), result.parents):
            found = quick_sizes(fit, columns, horizon) if columns and has_effects else None
            if found and (sizes := found[0][: _style.MOST_PICTURED_ROWS]):
                name = f"Effect on {outcome_name(fit, found[1].resampling.horizon)}"
                ax.figure.set_figheight(0.4 + _style.rows_height(len(sizes)))
                level = sizes[0].effect.confidence_level
                return EffectTableDisplay(
                    size_columns(sizes), f"{name}, with {level:.0%} band"
                ).plot(ax)
        return VariablePValueDisplay.from_estimator(estimator, ax=ax)

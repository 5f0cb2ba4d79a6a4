"""Residuals by environment, or over time."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from skicp._data.frames import level_order
from skicp._data.sample import Array, Column
from skicp._data.schema import candidate_positions
from skicp._data.targets import sorted_classes
from skicp._report.render import show_times
from skicp._search.fit import fit_of
from skicp.effects._query import set_residuals
from skicp.plotting import _style


class ResidualDisplay:
    """One set's held-out residuals: a box plot per environment, or points over time.

    For classes and survival they are the event less its expectation, and the mean says most.

    Parameters
    ----------
    residuals : dict
        From each environment's name to its residuals.
    labels : tuple of labels
        The set.
    times : dict, optional
        From each environment's name to the times of its residuals, to draw them over time.
    time_names : sequence, optional
        If the times are the positions 0, 1, ..., the name of each.
    ylabel : str, default="Environment"
        What the boxes stand for.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : matplotlib Axes
        The axes.

    See Also
    --------
    SetPValueDisplay : Which sets are rejected.
    """

    def __init__(
        self,
        residuals: Mapping[Any, Array],
        labels: tuple[Any, ...],
        times: Mapping[Any, Array] | None = None,
        time_names: Sequence[Any] | None = None,
        ylabel: str = "Environment",
    ) -> None:
        self.ylabel = ylabel
        self.time_names = time_names
        self.times = times
        self.residuals = residuals
        self.labels = labels

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        labels: Any = None,
        *,
        environment: int = 0,
        target: int = 0,
        over_time: bool | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot the residuals on the rows that a search was fitted on.

        Parameters
        ----------
        estimator : NonlinearICP
            The fitted search.
        labels : label or list of labels, optional
            The set. The default is the one that is closest to invariant.
        environment, target : int, default=0
            Which environment column and which target, if there are several. A continuous
            environment is cut at its quintiles. With more than two classes, `target` is the
            position of one in ``classes_``.
        over_time : bool, optional
            Whether to draw the residuals over time; by default, if they form a series.
        ax : matplotlib Axes, optional
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        ResidualDisplay
            The display.
        """
        fit = fit_of(estimator)
        result = fit.result
        columns = result.closest
        if labels is not None:
            columns = candidate_positions(labels, fit.schema, "labels")
        if len(fit.sample.targets[0].levels or ()) > 2:
            target = int(sorted_classes(fit.sample.targets[0])[1][target])
        residuals, sample = set_residuals(fit, columns, target)
        compared = sample.environments or sample.knowing(result.space.known).known
        column = compared[environment]
        if over_time is None:
            over_time = sample.over_time or sample.series is not None
        parts = _parts(column, sample.time if sample.over_time else None)
        if over_time and column.levels is None:
            parts = {"": np.arange(sample.n_rows)}
        split = {name: residuals[rows] for name, rows in parts.items()}
        if not over_time:
            name = column.label if isinstance(column.label, str) else "Environment"
            ylabel = name if column.levels is not None else f"{name}, in fifths"
            return cls(split, result.named(columns), ylabel=ylabel).plot(ax)
        if sample.time is None:
            raise ValueError("over_time needs time. Pass it to fit.")
        times, names = _on_an_axis(sample.time)
        by_part = {name: times[rows] for name, rows in parts.items()}
        return cls(split, result.named(columns), by_part, names).plot(ax)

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
        if self.times is not None:
            return self._plot_over_time(self.times, ax)
        self.ax_ = ax = _style.axes(ax, (7, 0.6 + _style.rows_height(len(self.residuals))))
        self.figure_ = ax.figure
        ax.boxplot(
            list(self.residuals.values()),
            positions=range(len(self.residuals)),
            orientation="horizontal",
            widths=0.6,
            showmeans=True,
            meanprops={"marker": "D", "markersize": 4, "mfc": _style.THRESHOLD, "mec": "none"},
            medianprops={"color": _style.HIGHLIGHT, "linewidth": 2},
            flierprops={"markersize": 2, "markeredgecolor": _style.MUTED},
        )
        ax.axvline(0, color=_style.MUTED, lw=1, zorder=0)
        _style.label_rows(ax, [f"{name} (n={len(part)})" for name, part in self.residuals.items()])
        ax.set_xlabel(f"Residual given {_style.set_name(self.labels)} (diamond: mean)", wrap=True)
        ax.set_ylabel(_style.plain(self.ylabel))
        return self

    def _plot_over_time(self, times: Mapping[Any, Array], ax: Any) -> Self:
        self.ax_ = ax = _style.axes(ax, (8, 3.6))
        self.figure_, is_named = ax.figure, 1 < len(times) <= len(_style.COLORS)
        for k, (name, part) in enumerate(self.residuals.items()):
            color = _style.COLORS[k] if is_named else _style.MUTED
            ax.plot(times[name], part, ".", ms=2.5, color=color, label=_style.plain(name))
        all_times, residuals = (
            np.concatenate(list(parts.values())) for parts in (times, self.residuals)
        )
        windows = np.array_split(np.argsort(all_times, kind="stable"), min(40, len(residuals) // 5))
        middles = [all_times[w[len(w) // 2]] for w in windows]
        means = [residuals[w].mean() for w in windows]
        (line,) = ax.plot(middles, means, color="black", lw=1.5, label="Local mean")
        ax.axhline(0, color=_style.MUTED, lw=1, zorder=0)
        # Listed by hand, because a legend would skip a name that starts with an underscore.
        shown = [*ax.lines[: len(times) * is_named], line]
        names = [*map(_style.plain, list(times)[: len(times) * is_named]), "Local mean"]
        ax.legend(
            shown, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=4
        )
        ax.set(xlabel="Time", ylabel="Residual")
        if (time_names := self.time_names) is not None:
            ticks = range(0, len(time_names), -(-len(time_names) // 8))
            ax.set_xticks(ticks, [_style.plain(time_names[k]) for k in ticks])
        if all_times.dtype.kind == "M":
            from matplotlib.dates import ConciseDateFormatter

            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        ax.set_title(f"Given {_style.set_name(self.labels)}", wrap=True, fontsize=10)
        return self


def _on_an_axis(time: Column) -> tuple[Array, Sequence[Any] | None]:
    """Return numbers or dates, and the names of the positions if the times are only ordered."""
    if time.levels is None:
        return time.decoded(), None
    if not all(hasattr(level, "start_time") for level in time.levels):
        return time.values, time.levels
    starts = np.array([period.start_time.to_datetime64() for period in time.levels])
    return starts[time.values.astype(int)], None


def _parts(environment: Column, time: Column | None) -> dict[Any, Array]:
    """Return the rows of each environment or fifth, by name. `time` says how time is written."""
    if (levels := environment.levels) is not None:
        codes = sorted(range(len(levels)), key=lambda k: level_order(levels[k]))
        return {levels[code]: environment.values == code for code in codes}
    order = np.argsort(environment.values)
    at_edges = order[np.linspace(0, len(order) - 1, 6).astype(int)]
    edges, distinct = np.unique(environment.values[at_edges], return_index=True)
    written = time or environment
    if written.kind == "number":
        digits = next(
            (d for d in range(4, 17) if len({f"{e:.{d}g}" for e in edges}) == len(edges)), 17
        )
        names = [f"{edge:.{digits}g}" for edge in edges]
    else:
        names = show_times(written, at_edges[distinct])
    bins = np.searchsorted(edges[1:-1], environment.values)
    return {f"{names[k]} to {names[k + 1]}": bins == k for k in np.unique(bins)}

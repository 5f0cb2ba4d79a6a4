"""How firm each candidate is: its p-value, and the tolerances at which it is a parent."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from skicp._search.fit import fit_of
from skicp.plotting import _style


class VariablePValueDisplay:
    """Each candidate's p-value for not being a parent, the smallest first.

    Parameters
    ----------
    pvalues : array-like
        One for each candidate.
    candidates : sequence of labels
        Their labels.
    alpha : float
        The level.
    title : str, default=""
        Text above the plot.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : matplotlib Axes
        The axes.

    See Also
    --------
    RobustnessDisplay : How much tolerance each claim survives.
    """

    def __init__(
        self, pvalues: Any, candidates: Sequence[Any], alpha: float, title: str = ""
    ) -> None:
        self.pvalues = pvalues
        self.candidates = candidates
        self.alpha = alpha
        self.title = title

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot the candidates that a fitted search tested; assumed parents have no p-value.

        Parameters
        ----------
        estimator : NonlinearICP
            The fitted search.
        ax : matplotlib Axes, optional
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        VariablePValueDisplay
            The display.
        """
        result = fit_of(estimator).result
        title = "" if result.accepted else "No set was accepted: no conclusion"
        pvalues = estimator.pvalues_[list(result.free)]
        return cls(pvalues, result.named(result.free), result.n_stages * result.alpha, title).plot(
            ax
        )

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
        if not len(self.pvalues):
            raise ValueError("No candidate was tested, so there is no p-value to plot.")
        self.ax_ = ax = _style.axes(ax, (7, 0.3 + _style.rows_height(len(self.candidates))))
        self.figure_ = ax.figure
        order = np.argsort(self.pvalues, kind="stable")
        pvalues = np.asarray(self.pvalues)[order]
        shown, lowest = _style.pvalue_limits(pvalues, self.alpha)
        found = pvalues <= self.alpha
        for mask, color, name in (
            (found, _style.HIGHLIGHT, "parent"),
            (~found, _style.MUTED, "undecided"),
        ):
            ax.plot(shown[mask], np.flatnonzero(mask), "o", ms=8, color=color, label=name)
        ax.grid(axis="y", color="#E5E5E5")
        ax.set_axisbelow(True)
        ax.axvline(self.alpha, color=_style.THRESHOLD, ls="--", label=f"alpha = {self.alpha:g}")
        ax.set(xscale="log", xlim=(lowest, 1.3), xlabel=_style.pvalue_axis_name(pvalues))
        _style.label_rows(ax, [self.candidates[position] for position in order])
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
        ax.set_title(self.title, pad=28)
        return self


class RobustnessDisplay:
    """For each candidate, the tolerances at which it is a parent, the most robust first.

    Parameters
    ----------
    robustness : array-like
        One value per candidate.
    candidates : sequence of labels
        Their labels.
    min_tolerance : float
        Below it every set is rejected.
    tolerance : float, default=0.0
        The tolerance of the fit.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : matplotlib Axes
        The axes.

    See Also
    --------
    VariablePValueDisplay : The candidates' p-values at one tolerance.
    """

    def __init__(
        self,
        robustness: Any,
        candidates: Sequence[Any],
        min_tolerance: float,
        tolerance: float = 0.0,
    ) -> None:
        self.robustness = robustness
        self.candidates = candidates
        self.min_tolerance = min_tolerance
        self.tolerance = tolerance

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot the candidates that a fitted search tested.

        Parameters
        ----------
        estimator : NonlinearICP
            The fitted search, of any kind of target.
        ax : matplotlib Axes, optional
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        RobustnessDisplay
            The display.
        """
        fit = fit_of(estimator)
        result, free = fit.result, fit.result.free
        if not result.has_violations:
            raise ValueError(
                f"{type(fit.test).__name__} measures no violation, so there is no robustness to "
                "plot. Use ResidualCovarianceTest."
            )
        robustness = result.robustness()[list(free)]
        return cls(robustness, result.named(free), result.min_tolerance, result.tolerance).plot(ax)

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
        self.ax_ = ax = _style.axes(ax, (7, 0.3 + _style.rows_height(len(self.candidates))))
        self.figure_, least = ax.figure, self.min_tolerance
        order = np.argsort(-np.asarray(self.robustness), kind="stable")
        robustness = np.asarray(self.robustness)[order]
        ax.barh(
            range(len(order)),
            robustness - least,
            0.6,
            least,
            color=_style.HIGHLIGHT,
            label="is a parent",
        )
        if least > 0:
            ax.axvspan(
                0, least, color=_style.MUTED, alpha=0.25, lw=0, label="every set is rejected"
            )
        ax.axvline(
            self.tolerance, color=_style.THRESHOLD, ls="--", label=f"tolerance = {self.tolerance:g}"
        )
        end = 1.1 * max(*robustness, least, self.tolerance, 0.01)
        ax.set(xlim=(-end / 100, end), xlabel="Tolerance")
        _style.label_rows(ax, [self.candidates[position] for position in order])
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize=9)
        return self

"""P-values by set, above a matrix of each set's members."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from skicp._search.fit import fit_of
from skicp.plotting import _style


class SetPValueDisplay:
    """Each set's p-value, in falling order, above the candidates that it holds.

    Parameters
    ----------
    set_pvalues : dict
        From each set to its p-value.
    candidates : sequence of labels
        The rows of the matrix.
    alpha : float
        The level.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_, matrix_ax_ : matplotlib Axes
        The axes of the p-values and of the matrix.

    See Also
    --------
    VariablePValueDisplay : One p-value per candidate.
    """

    def __init__(
        self, set_pvalues: Mapping[tuple[Any, ...], float], candidates: Sequence[Any], alpha: float
    ) -> None:
        self.set_pvalues = set_pvalues
        self.candidates = candidates
        self.alpha = alpha

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot a fitted search.

        Parameters
        ----------
        estimator : NonlinearICP
            The fitted search.
        ax : matplotlib Axes, optional
            The space to draw in; by default a new figure.

        Returns
        -------
        SetPValueDisplay
            The display.
        """
        alpha = fit_of(estimator).result.alpha
        untested = set(estimator.untested_sets_)
        tested = {s: p for s, p in estimator.set_pvalues_.items() if s not in untested}
        if not tested:
            raise ValueError("No set could be tested, so there is no p-value. See summary().")
        return cls(tested, estimator.screened_candidates_, alpha).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The space to draw in; by default a new figure.

        Returns
        -------
        self
            The display.
        """
        sets = sorted(self.set_pvalues, key=lambda labels: -self.set_pvalues[labels])
        pvalues = np.array([self.set_pvalues[labels] for labels in sets])
        size = (min(7 + len(sets) / 60, 14), 2.2 + _style.rows_height(len(self.candidates)))
        self.matrix_ax_ = matrix = _style.axes(ax, size)
        from matplotlib.colors import ListedColormap

        self.figure_ = matrix.figure
        self.ax_ = top = _style.axes(matrix.inset_axes((0, 1.06, 1, 1.3), sharex=matrix), size)
        accepted, positions = pvalues > self.alpha, np.arange(1, len(sets) + 1)
        shown, lowest = _style.pvalue_limits(pvalues, self.alpha)
        for rows, color, name in (
            (accepted, _style.HIGHLIGHT, "accepted"),
            (~accepted, _style.MUTED, "rejected"),
        ):
            marker_size, label = 6 if len(sets) <= 64 else 2.5, f"{rows.sum()} {name}"
            top.plot(positions[rows], shown[rows], "o", color=color, ms=marker_size, label=label)
        top.axhline(self.alpha, color=_style.THRESHOLD, ls="--", label=f"alpha = {self.alpha:g}")
        top.set(yscale="log", ylim=(lowest, 3), ylabel=_style.pvalue_axis_name(pvalues))
        top.tick_params(labelbottom=False)
        top.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)

        members = np.array([[label in labels for labels in sets] for label in self.candidates])
        matrix.pcolormesh(
            np.arange(len(sets) + 1) + 0.5,
            np.arange(len(self.candidates) + 1) - 0.5,
            (members * (1 + accepted)).reshape(len(self.candidates), len(sets)),
            cmap=ListedColormap(["white", _style.MUTED, _style.HIGHLIGHT]),
            vmin=0,
            vmax=2,
            edgecolors="white" if len(sets) <= 64 else "none",
            linewidth=1.5,
        )
        matrix.hlines(np.arange(len(self.candidates)) + 0.5, 0.5, len(sets) + 0.5, "white", lw=3)
        _style.label_rows(matrix, self.candidates)
        matrix.set(
            xlabel="Sets, by falling p-value",
            ylabel="Filled: in the set",
            xlim=(0.5, len(sets) + 0.5),
        )
        matrix.xaxis.get_major_locator().set_params(integer=True)
        if ax is None:
            # Constrained layout would squeeze the matrix to make room for the inset above it.
            self.figure_.set_layout_engine("none")
            longest = max((len(str(label)) for label in self.candidates), default=0)
            left = min(max(0.9, 0.3 + 0.085 * longest) / size[0], 0.5)
            matrix.set_position((left, 0.12, 0.98 - left, 0.335))
        else:
            box = matrix.get_position()
            matrix.set_position((box.x0, box.y0, box.width, box.height / 2.5))
        return self

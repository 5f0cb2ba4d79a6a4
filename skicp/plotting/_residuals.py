"""Residuals by environment."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from skicp._base import one_blas_thread
from skicp._data import Array, Column, candidate_positions
from skicp._search import fit_of
from skicp.effects import predictor_of
from skicp.plotting import _style


class ResidualDisplay:
    """Box plots of one set's held-out residuals, one for each environment.

    Parameters
    ----------
    residuals : dict
        From each environment's name to its residuals.
    labels : tuple of labels
        The set.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : matplotlib Axes
        The axes.
    """

    def __init__(self, residuals: Mapping[Any, Array], labels: tuple[Any, ...]) -> None:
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
        ax: Any = None,
    ) -> Self:
        """Plot the residuals on the rows that a search was fitted on.

        Parameters
        ----------
        estimator : NonlinearICP
            The fitted search.
        labels : label or list of labels, optional
            The set. The default is the one with the largest p-value.
        environment, target : int, default=0
            Which environment column and which target, if there are several. A continuous
            environment is cut at its quintiles.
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
        with one_blas_thread():
            residuals = predictor_of(fit).models.held_out_residuals(columns, target)
        parts = _split(residuals, fit.sample.environments[environment])
        return cls(parts, result.named(columns)).plot(ax)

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
        self.ax_ = ax = _style.axes(ax, (7, 0.6 + _style.rows_height(len(self.residuals))))
        self.figure_ = ax.figure
        ax.boxplot(
            list(self.residuals.values()),
            positions=range(len(self.residuals)),
            orientation="horizontal",
            widths=0.6,
            medianprops={"color": _style.HIGHLIGHT, "linewidth": 2},
            flierprops={"markersize": 2, "markeredgecolor": _style.MUTED},
        )
        ax.axvline(0, color=_style.MUTED, lw=1, zorder=0)
        _style.label_rows(ax, [f"{name} (n={len(part)})" for name, part in self.residuals.items()])
        ax.set_xlabel(f"Held-out residual given {_style.set_name(self.labels)}", wrap=True)
        return self


def _split(residuals: Array, environment: Column) -> dict[Any, Array]:
    if (levels := environment.levels) is not None:
        codes = sorted(range(len(levels)), key=lambda k: (type(levels[k]) is str, levels[k]))
        return {levels[code]: residuals[environment.values == code] for code in codes}
    edges = np.unique(np.quantile(environment.values, np.linspace(0, 1, 6)))
    bins = np.searchsorted(edges[1:-1], environment.values)
    digits = next((d for d in range(4, 17) if len({f"{e:.{d}g}" for e in edges}) == len(edges)), 17)
    return {
        f"{edges[k]:.{digits}g} to {edges[k + 1]:.{digits}g}": residuals[bins == k]
        for k in np.unique(bins)
    }

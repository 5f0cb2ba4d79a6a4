"""A causal graph, with causes to the left of their effects."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.utils.validation import check_is_fitted

from skicp._data.sample import Array
from skicp.plotting import _style

_MOST_UNLINKED = 10


class GraphDisplay:
    """The variables, in layers from causes to effects.

    Parameters
    ----------
    edges : sequence of (cause, effect)
        The edges.
    variables : sequence of labels
        All variables. If more than 10 have no edge, those are counted and not drawn.
    rejected : sequence of labels, default=()
        The targets for which every set was rejected, which are drawn in grey.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : matplotlib Axes
        The axes.

    See Also
    --------
    skicp.InvariantGraph : Finds the graph.
    """

    def __init__(
        self,
        edges: Sequence[tuple[Any, Any]],
        variables: Sequence[Any],
        rejected: Sequence[Any] = (),
    ) -> None:
        self.edges = edges
        self.variables = variables
        self.rejected = rejected

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot a fitted graph.

        Parameters
        ----------
        estimator : InvariantGraph
            The fitted graph.
        ax : matplotlib Axes, optional
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        GraphDisplay
            The display.
        """
        check_is_fitted(estimator)
        graph = estimator.result_
        return cls(estimator.edges_, graph.variables, graph.rejected).plot(ax)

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
        used = {label for edge in self.edges for label in edge}
        shows_all = len(self.variables) - len(used) <= _MOST_UNLINKED
        nodes = [label for label in self.variables if shows_all or label in used]
        links = np.array([list(map(nodes.index, edge)) for edge in self.edges], dtype=int).reshape(
            -1, 2
        )
        layers, heights, is_cyclic = _layout(links, len(nodes))
        n_layers, most = layers.max(initial=0) + 1, np.bincount(layers, minlength=1).max()
        self.ax_ = ax = _style.axes(ax, (min(max(7, 1.6 * n_layers), 20), min(2 + 0.45 * most, 30)))
        self.figure_, boxes = ax.figure, []
        for label, x, y in zip(nodes, layers, heights, strict=True):
            color = _style.MUTED if label in self.rejected else _style.HIGHLIGHT
            box = {"boxstyle": "round,pad=0.35", "fc": "white", "ec": color, "lw": 1.5}
            boxes.append(
                ax.text(x, y, _style.plain(label), ha="center", va="center", bbox=box, zorder=3)
            )
        for (cause, effect), in_cycle in zip(links, is_cyclic, strict=True):
            # An edge that skips a layer bends outwards, so that it does not hide behind a box.
            outwards = -1 if heights[cause] + heights[effect] < 1 and not in_cycle else 1
            bend = 0 if layers[effect] - layers[cause] == 1 else 0.25 * outwards
            arrow = {
                "arrowstyle": "-|>",
                "color": _style.THRESHOLD if in_cycle else "#444444",
                "connectionstyle": f"arc3,rad={bend}",
                "patchA": boxes[cause].get_bbox_patch(),
                "patchB": boxes[effect].get_bbox_patch(),
            }
            start, end = ((layers[k], heights[k]) for k in (cause, effect))
            ax.annotate("", end, start, arrowprops=arrow, zorder=4)
        notes = ["A missing edge is no evidence of absence."]
        if hidden := len(self.variables) - len(nodes):
            notes.append(f"{hidden} variable(s) have no edge.")
        notes += ["Grey: every set was rejected."] if set(nodes) & set(self.rejected) else []
        notes += ["Orange: a cycle."] if is_cyclic.any() else []
        ax.set(xlim=(-0.5, n_layers - 0.5), ylim=(1.1, -0.1))
        ax.set_title(" ".join(notes), fontsize=9, wrap=True)
        ax.set_axis_off()
        return self


def _layout(links: Array, n_nodes: int) -> tuple[Array, Array, Array]:
    """Return each node's layer and height, and which edges lie in a cycle."""
    layers, heights = np.zeros(n_nodes, dtype=int), np.zeros(n_nodes)
    if not n_nodes:
        return layers, heights, np.zeros(0, dtype=bool)
    matrix = sparse.csr_array((np.ones(len(links)), links.T.astype(np.int32)), (n_nodes, n_nodes))
    parts = connected_components(matrix, connection="strong")[1]
    is_cyclic, depths = parts[links[:, 0]] == parts[links[:, 1]], layers.copy()
    causes, effects = parts[links[~is_cyclic]].T
    for _ in range(n_nodes):
        np.maximum.at(depths, effects, depths[causes] + 1)
    layers = depths[parts]
    for layer in range(layers.max() + 1):
        members = np.flatnonzero(layers == layer)
        # Near the height of its causes, so that few edges cross.
        pulls = [np.mean(heights[links[links[:, 1] == k, 0]]) if layer else 0 for k in members]
        heights[members[np.argsort(pulls, kind="stable")]] = (np.arange(len(members)) + 0.5) / len(
            members
        )
    return layers, heights, is_cyclic

"""The fits of all targets, as a graph."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from skicp._data import Array, Columns, Label
from skicp._search.fit import Fit


class Edge(NamedTuple):
    cause: Label
    effect: Label
    pvalue: float
    robustness: float


@dataclass(frozen=True, eq=False)
class GraphFit:
    """`fits` have no data. `skipped` says why a target has none; `notes` what was chosen."""

    variables: tuple[Label, ...]
    fits: dict[Label, Fit]
    skipped: dict[Label, str]
    alpha: float
    notes: tuple[str, ...]

    @property
    def n_targets(self) -> int:
        return len(self.fits) + len(self.skipped)

    @property
    def rejected(self) -> list[Label]:
        """The targets for which every set was rejected."""
        return [target for target, fit in self.fits.items() if fit.result.all_rejected]

    @cached_property
    def edges(self) -> list[Edge]:
        order = {label: position for position, label in enumerate(self.variables)}
        edges = [
            edge
            for target, fit in self.fits.items()
            for edge in self.edges_into(target, fit.result.parents)
        ]
        return sorted(edges, key=lambda edge: (order[edge.cause], order[edge.effect]))

    @cached_property
    def fragile(self) -> list[tuple[Label, Label]]:
        results = {target: fit.result for target, fit in self.fits.items()}
        marked = {(r.labels[k], target) for target, r in results.items() for k in r.fragile}
        return [edge[:2] for edge in self.edges if edge[:2] in marked]

    @cached_property
    def by_knowledge(self) -> set[tuple[Label, Label]]:
        """The edges that rest on the tiers."""
        results = {target: fit.result for target, fit in self.fits.items()}
        return {(r.labels[k], target) for target, r in results.items() for k in r.by_knowledge}

    def edges_into(self, target: Label, causes: Columns) -> list[Edge]:
        """P-values are adjusted for the number of targets; within one they need no adjusting."""
        result = self.fits[target].result
        pvalues = np.minimum(self.n_targets * result.candidate_pvalues(), 1)
        robustness = result.robustness()
        return [
            Edge(result.labels[k], target, float(pvalues[k]), float(robustness[k])) for k in causes
        ]

    @cached_property
    def adjacency(self) -> Array:
        matrix = np.zeros((len(self.variables),) * 2, dtype=bool)
        for edge in self.edges:
            matrix[self.variables.index(edge.cause), self.variables.index(edge.effect)] = True
        return matrix

    @cached_property
    def cycles(self) -> list[tuple[Label, ...]]:
        """The largest sets of variables in which each reaches every other."""
        parts = connected_components(self.adjacency, connection="strong")[1]
        members = sorted(
            np.flatnonzero(parts == k).tolist() for k in np.flatnonzero(np.bincount(parts) > 1)
        )
        return [tuple(self.variables[k] for k in part) for part in members]

    @property
    def invalid_environments(self) -> dict[Label, tuple[Any, ...]]:
        found = {target: fit.result.invalid_environments for target, fit in self.fits.items()}
        return {target: levels for target, levels in found.items() if levels}

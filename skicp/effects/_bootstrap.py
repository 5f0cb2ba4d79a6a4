"""Ways to redraw the noise of a fitted model. Each works with any regressor."""

import warnings
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from skicp._data import Array, Sample
from skicp.exceptions import DependentRowsWarning

SCHEMES = ("auto", "wild", "groups", "block")
_CHUNK_VALUES = 10**7


class Scheme(Protocol):
    n_units: int

    def draw(self, residuals: Array, n_draws: int, rng: np.random.Generator) -> Array:
        """Return new noise, one row a draw."""


class SignFlips:
    """The wild bootstrap: one random sign a unit, so each row keeps its own spread."""

    def __init__(self, units: Array) -> None:
        self.units, self.n_units = units, int(units.max()) + 1

    def draw(self, residuals: Array, n_draws: int, rng: np.random.Generator) -> Array:
        signs = 2 * rng.integers(2, size=(n_draws, self.n_units), dtype=np.int8) - 1
        return signs.take(self.units, axis=1) * residuals


class Blocks:
    """The paper's bootstrap: a group takes blocks of consecutive residuals from one donor.

    No block spans a gap in time. All groups share a draw's starting points, as in the paper;
    in an unbalanced panel they are relative positions in the donor's own series.
    """

    def __init__(self, groups: Array, time: Array, length: int) -> None:
        self.order = np.lexsort((time, groups))
        groups, time = groups[self.order], time[self.order]
        steps, same_group = np.diff(time), np.diff(groups) == 0
        if np.any(steps[same_group] == 0):
            raise ValueError(
                "The block bootstrap needs one row for each group and time, but some share "
                "both. Pass groups to fit, or use bootstrap='groups'."
            )
        usual_step = np.median(steps[same_group]) if same_group.any() else 0
        runs = np.append(0, np.cumsum(~same_group | (steps > 1.5 * usual_step)))
        positions = np.arange(len(runs))
        self.starts = positions[np.searchsorted(runs, runs, side="right") - positions >= length]
        if not len(self.starts):
            raise ValueError(
                f"No group has {length} consecutive times. Lower block_length, or use "
                "bootstrap='groups'."
            )
        self.offsets = (positions - np.searchsorted(runs, runs)) % length
        self.block_times = np.unique(time[positions - self.offsets], return_inverse=True)[1]
        self.groups, self.start_groups = groups, groups[self.starts]
        self.n_units = int(groups.max()) + 1 if groups.max() else len(runs) // length

    def draw(self, residuals: Array, n_draws: int, rng: np.random.Generator) -> Array:
        ordered = residuals[self.order] - residuals.mean()
        counts = np.bincount(self.start_groups)
        firsts = np.cumsum(counts) - counts
        noise = np.empty((n_draws, len(residuals)))
        for row in noise:
            donors = rng.choice(self.start_groups, self.groups.max() + 1)[self.groups]
            shares = rng.random(self.block_times.max() + 1)[self.block_times]
            starts = self.starts[firsts[donors] + (shares * counts[donors]).astype(int)]
            row[self.order] = ordered[starts + self.offsets]
        return noise


def make_scheme(name: str, sample: Sample, block_length: int) -> Scheme:
    if name == "auto":
        name = "block" if sample.time is not None else "wild" if sample.groups is None else "groups"
    if name == "block":
        if sample.time is None:
            raise ValueError("bootstrap='block' needs time. Pass it to fit.")
        groups = np.zeros(sample.n_rows, dtype=int) if sample.groups is None else sample.groups
        return Blocks(groups, sample.time, block_length)
    if name == "groups":
        if sample.groups is None or not sample.groups.max():
            raise ValueError("bootstrap='groups' needs two or more groups. Pass groups to fit.")
        return SignFlips(sample.groups)
    if sample.has_dependent_rows:
        warnings.warn(
            "bootstrap='wild' treats rows as independent, so with groups the band is too "
            "narrow. Use bootstrap='groups'.",
            DependentRowsWarning,
            stacklevel=4,
        )
    # Signs follow the rank of the target, so that the order of the rows does not matter.
    return SignFlips(np.argsort(np.argsort(sample.targets[0].values, kind="stable")))


def noise_chunks(scheme: Scheme, residuals: Array, n_draws: int, seed: int) -> Iterator[Array]:
    rng, step = np.random.default_rng([seed, 3]), max(1, _CHUNK_VALUES // len(residuals))
    for start in range(0, n_draws, step):
        yield scheme.draw(residuals, min(step, n_draws - start), rng)

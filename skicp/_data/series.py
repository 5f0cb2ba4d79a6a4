"""Rows in order of time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Series:
    """One series per group, laid end to end. A step is one time of one group.

    `steps` has each row's step, and `lengths` each series' number of steps.
    """

    steps: NDArray[Any]
    lengths: NDArray[Any]

    @classmethod
    def of(cls, time: NDArray[Any], groups: NDArray[Any] | None) -> "Series":
        times, ranks = np.unique(time, return_inverse=True)
        if groups is None:
            return cls(ranks, np.array([len(times)]))
        keys, steps = np.unique(groups * len(times) + ranks, return_inverse=True)
        return cls(steps, np.bincount(keys // len(times)))

    @property
    def n_steps(self) -> int:
        return int(self.lengths.sum())

    def split(self, rows: NDArray[Any]) -> list[NDArray[Any]]:
        """Sum each of `rows` within steps, and return one array per series."""
        summed = np.array([np.bincount(self.steps, row, self.n_steps) for row in rows])
        return np.split(summed, np.cumsum(self.lengths)[:-1], axis=1)

    def shares(self, count: int) -> NDArray[Any]:
        """Share out about `count` things by length; each series gets at least one."""
        return np.clip(np.round(count * self.lengths / self.n_steps), 1, self.lengths).astype(int)

    def blocks(self, count: int) -> NDArray[Any]:
        """Cut the series into about `count` stretches, and return each row's."""
        shares = self.shares(count)
        pieces = zip(self.lengths, shares, np.cumsum(shares) - shares, strict=True)
        of_step = [first + np.arange(length) * share // length for length, share, first in pieces]
        return np.concatenate(of_step)[self.steps]

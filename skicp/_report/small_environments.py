"""Which environments are too small for any change in them to be flagged."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skicp._base import collected_warnings, one_blas_thread
from skicp._data import Column, Sample, UntestableError
from skicp._report.render import listed
from skicp._search import Fit
from skicp.independence import preparable

# In standard deviations of the noise. Bounded scores gain next to nothing from a larger shift.
_GROSS_SHIFT = 5.0


def too_small_environments(fit: Fit) -> Iterator[str]:
    """Shift pure noise in one environment, and see whether the fit's own test notices."""
    sample = fit.tested
    for column in sample.environments:
        if column.levels is None:
            continue
        sizes = np.bincount(column.values)
        by_size = np.argsort(sizes, kind="stable").tolist()
        count = bisect_left(by_size, True, key=lambda level: _is_seen(fit, column, level))
        if names := [f"{column.levels[k]} ({sizes[k]:,} rows)" for k in by_size[:count]]:
            yield (
                f"Too small to show a change: environment {listed(names, 5)}. Even a shift of "
                f"{_GROSS_SHIFT:g} standard deviations there would not be flagged. Collect more "
                "rows, merge environments, or pass fewer targets."
            )


def _is_seen(fit: Fit, column: Column, level: int) -> bool:
    noise = np.random.default_rng(0).normal(size=fit.tested.n_rows)
    shifted = Column("y", noise + _GROSS_SHIFT * (column.values == level))
    probe: Sample = replace(fit.tested, candidates=(), targets=(shifted,))
    with one_blas_thread(), collected_warnings():
        try:
            return preparable(fit.test).prepare(probe).pvalue(()) <= fit.result.alpha
        except UntestableError:
            return False

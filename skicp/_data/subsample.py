"""A fixed share of the rows, with dependent rows kept together."""

import numpy as np

from skicp._data.sample import Array, Sample

# Far tails of a test are not to be trusted on fewer groups, or fewer events.
_FEWEST_GROUPS, _FEWEST_EVENTS = 100, 100
# Enough stretches to meet most regimes, and each still long.
_N_STRETCHES = 16


def subsample(sample: Sample, n_rows: int) -> Sample | None:
    """Return about so many rows, or None if they would say too little. Nothing in it is random."""
    share = n_rows / sample.n_rows
    if sample.series is not None and sample.time is not None:
        rows = _in_stretches(sample.time.values, share)
    elif sample.groups is not None and sample.has_dependent_rows:
        if share * sample.n_groups < _FEWEST_GROUPS:
            return None
        rows = np.flatnonzero(np.isin(sample.groups, _chosen(sample.n_groups, share)))
    else:
        rows = _chosen(sample.n_rows, share)
    part = sample.take(rows)
    return part if _n_events(part) >= _FEWEST_EVENTS and part.target_varies else None


def _chosen(n_units: int, share: float) -> Array:
    return np.sort(np.random.default_rng(0).choice(n_units, round(share * n_units), replace=False))


def _in_stretches(time: Array, share: float) -> Array:
    """Take the middle of each of some equal parts of the time."""
    ordered = np.sort(time)
    middles = (np.arange(_N_STRETCHES)[:, None] + 0.5 + share * np.array([-0.5, 0.5])).ravel()
    edges = ordered[(middles / _N_STRETCHES * len(time)).astype(int)]
    return np.flatnonzero(np.searchsorted(edges, time, side="right") % 2)


def _n_events(sample: Sample) -> int:
    """Count the events, or the rows outside the commonest value."""
    if sample.durations is not None:
        return int(sample.targets[0].values.sum())
    commonest = max(np.unique(t.values, return_counts=True)[1].max() for t in sample.targets)
    return int(sample.n_rows - commonest)

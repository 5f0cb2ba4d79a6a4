"""Forward selection on the spline basis: each column is judged given those already kept."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import islice, takewhile, tee

import numpy as np

from skicp._data.sample import Array, Column, Columns, Sample, centered_ranks, standardize
from skicp.regression._residuals import as_responses
from skicp.regression._term import Term

# The sieve's bins, which show a curve of any shape, and how many columns it lets through.
_N_BINS = 32
_SHORTLIST = 12
# A candidate is scored at each of these numbers of features, and keeps its best.
_WIDTHS = np.array([1, 2, 4, 8, 16])
_N_KNOTS = 20
# The share of rows at each end that is pulled in, so that no outlier picks a column.
_TAIL = 0.002
# The best of m idle columns gains about 2 log m. This much more is seldom chance.
_BEYOND_CHANCE = 4.0


class ForwardSelection:
    """Orders the `free` columns by what each adds to the mean or the spread, given the `fixed`."""

    def __init__(self, sample: Sample, free: Columns, fixed: Columns) -> None:
        self.free = free
        self._steps = _steps(sample.select(free), sample.select(fixed), sample)

    def best(self, count: int) -> Columns:
        """Return so many columns, the best first, or all of them as they stand."""
        if count >= len(self.free):
            return self.free
        return tuple(self.free[position] for position, _ in self._first(count))

    def significant(self, most: int, n_sure: int = 0) -> Columns:
        """Return the first `n_sure` columns, and the next while they add more than chance would."""
        least = 2 * np.log(max(len(self.free), 1)) + _BEYOND_CHANCE
        steps = self._first(min(most, len(self.free)))
        kept = [*islice(steps, n_sure), *takewhile(lambda step: step[1] > least, steps)]
        return tuple(self.free[position] for position, _ in kept)

    def _first(self, count: int) -> Iterator[tuple[int, float]]:
        """No step is computed twice."""
        self._steps, steps = tee(self._steps)
        return islice(steps, count)


def _steps(
    columns: Sequence[Column], given: Sequence[Column], sample: Sample
) -> Iterator[tuple[int, float]]:
    """Yield the best position and its gain. That column then joins the fit.

    Each step sifts all columns by two cheap scores, and fits splines to the best few alone.
    """
    responses = as_responses(sample.targets, sample.durations)
    has_spread = sample.target_kind() == "number"
    residuals = standardize((_winsorized(responses) if has_spread else responses).T).T
    basis, residuals = _regress_out(given, residuals)
    sieve, features = _Sieve(columns), cache(lambda position: _features(columns[position]))
    sieve.remove(basis[1:])
    kept: list[int] = []
    while len(kept) < len(columns):
        families = [residuals]
        if has_spread:
            # A cause may move only the spread. The cube stresses the largest and smallest
            # residuals.
            sizes = np.array([centered_ranks(np.abs(row)) ** 3 for row in residuals])
            families.append(sizes - sizes @ basis.T @ basis)
        families = [standardize(rows.T).T for rows in families]
        shortlist = sieve.shortlist(families, kept)
        gains = [
            _gain(features(k), np.isnan(columns[k].values), basis, families) for k in shortlist
        ]
        kept.append(int(shortlist[np.argmax(gains)]))
        yield kept[-1], max(gains)
        # Later columns are judged on what this one leaves, so its copies gain nothing.
        added = _new_directions(
            features(kept[-1]), np.isnan(columns[kept[-1]].values), basis, residuals
        )
        basis, residuals = np.vstack([basis, added]), residuals - residuals @ added.T @ added
        sieve.remove(added)


def residuals_given(given: Sequence[Column], sample: Sample) -> Array:
    """Return what splines of some columns leave of the target, with one row per response."""
    responses = as_responses(sample.targets, sample.durations)
    return _regress_out(given, standardize(responses.T).T)[1] if given else responses


def _regress_out(columns: Sequence[Column], residuals: Array) -> tuple[Array, Array]:
    """Return orthonormal rows for an intercept and some columns, and what they leave."""
    basis = np.full((1, residuals.shape[1]), residuals.shape[1] ** -0.5)
    for column in columns:
        added = _new_directions(_features(column), np.isnan(column.values), basis, residuals)
        basis, residuals = np.vstack([basis, added]), residuals - residuals @ added.T @ added
    return basis, residuals


class _Sieve:
    """Scores of all columns at once: the partial correlation, and differences between bins."""

    def __init__(self, columns: Sequence[Column]) -> None:
        shape = (len(columns), len(columns[0].values))
        self.lines, self.bins = np.zeros(shape, np.float32), np.empty(shape, np.uint8)
        for line, bins, column in zip(self.lines, self.bins, columns, strict=True):
            present = ~np.isnan(column.values)
            bins[:], values = _N_BINS, column.values[present]
            if column.levels is not None:
                bins[present] = values % _N_BINS
            elif len(values):
                ordered = np.sort(values)
                edges = ordered[np.arange(1, _N_BINS) * len(values) // _N_BINS]
                bins[present] = np.searchsorted(edges, values)
                tail = int(_TAIL * len(values))
                values = values.clip(ordered[tail], ordered[-1 - tail])
                line[present] = (values - values.mean()) / (
                    values.std() * np.sqrt(len(values)) or 1
                )
        self.sizes = self._sums(np.ones(shape[1]))
        self.unexplained = np.ones(len(columns))

    def remove(self, directions: Array) -> None:
        self.unexplained -= np.sum((self.lines @ directions.T.astype(np.float32)) ** 2, axis=1)

    def shortlist(self, families: list[Array], kept: list[int]) -> Array:
        free = np.setdiff1d(np.arange(len(self.lines)), kept)
        if len(free) <= 2 * _SHORTLIST:
            return free
        linear = np.sum((self.lines @ families[0].T.astype(np.float32)) ** 2, axis=1)
        scores = [linear / np.maximum(self.unexplained, 1e-4)]
        scores.append(np.max([self._between_bins(rows) for rows in families], axis=0))
        best = [free[np.argsort(-score[free], kind="stable")[:_SHORTLIST]] for score in scores]
        return np.union1d(*best)

    def _between_bins(self, responses: Array) -> Array:
        sums, scores = np.array([self._sums(row) for row in responses]), []
        for n_bins in (4, 8, _N_BINS):
            merged = sums.reshape(*sums.shape[:2], n_bins, -1).sum(axis=3)
            sizes = self.sizes.reshape(len(self.sizes), n_bins, -1).sum(axis=2)
            statistics = np.sum(merged**2 / np.maximum(sizes, 1), axis=(0, 2))
            scores.append(_surprise(statistics, len(responses) * np.count_nonzero(sizes, axis=1)))
        return np.max(scores, axis=0)

    def _sums(self, values: Array) -> Array:
        return np.array([np.bincount(bins, values, _N_BINS + 1)[:_N_BINS] for bins in self.bins])


def _features(column: Column) -> Array:
    """Return the smoothest features as rows, which are 0 where the value is missing."""
    term = Term.of(column, _N_KNOTS, skip_missing=True)
    width = None if column.levels is not None else _WIDTHS[-1]
    return (term.local @ term.basis.transform[:, :width]).T * ~np.isnan(column.values)


def _gain(features: Array, missing: Array, basis: Array, families: list[Array]) -> float:
    """Score what a column adds to the basis, on the rows that have it."""
    if not len(features):
        return -np.inf
    overlap, on_missing = features @ basis.T, basis[:, missing]
    weights = overlap
    if missing.any():
        weights = np.linalg.solve(
            (1 + 1e-8) * np.eye(len(basis)) - on_missing @ on_missing.T, overlap.T
        ).T
    factor = _lower_root(features @ features.T - weights @ overlap.T, 1e-6)
    widths, gains = np.append(_WIDTHS[len(features) > _WIDTHS], len(features)), []
    for rows in families:
        # The residuals are orthogonal to the basis on all rows, but not on these.
        moments = features @ rows.T + weights @ (on_missing @ rows[:, missing].T)
        explained = np.cumsum(np.sum(np.linalg.solve(factor, moments) ** 2, axis=1))
        gains.append(_surprise(explained[widths - 1], widths * len(rows)).max())
    return float(max(gains))


def _new_directions(features: Array, missing: Array, basis: Array, residuals: Array) -> Array:
    """Return orthonormal rows for the features of a kept column, up to the last that helps."""
    rows = np.vstack([missing / np.sqrt(len(missing)), features])
    rows -= rows @ basis.T @ basis
    factor = _lower_root(rows @ rows.T, 1e-9)
    rows = np.linalg.solve(factor, rows)[factor.diagonal() > 1e-3]
    # Small pivots have magnified the rounding, which would build up from column to column.
    rows = np.linalg.qr((rows - rows @ basis.T @ basis).T)[0].T
    # Akaike's price of 2 for each feature. The first four are always kept.
    gains = np.mean((rows @ standardize(residuals.T)) ** 2, axis=1) - 2
    return rows[: max(4, int(np.argmax(np.cumsum(np.append(0, gains)))))]


def _lower_root(gram: Array, jitter: float) -> Array:
    """Return the Cholesky factor of a Gram matrix that rounding may have made indefinite."""
    least = min(np.linalg.eigvalsh(gram)[0], 0.0)
    return np.linalg.cholesky(gram + (jitter - 2 * least) * np.eye(len(gram)))


def _surprise(statistics: Array, degrees_of_freedom: Array) -> Array:
    """Return about -2 log p of a chi-squared statistic, also where p would underflow.

    Below the statistic's mean it is negative. A tie at 0 would go by the order of the columns.
    """
    ratios = np.maximum(statistics / np.maximum(degrees_of_freedom, 1), 1e-12)
    return np.sign(ratios - 1) * degrees_of_freedom * (ratios - 1 - np.log(ratios))


def _winsorized(rows: Array) -> Array:
    return rows.clip(*np.quantile(rows, [_TAIL, 1 - _TAIL], axis=1, keepdims=True))

"""Shape the list of candidates: add past values, or keep the most relevant."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skicp._compat import Constraints, Interval, check_parameters
from skicp._data import (
    Array,
    Column,
    RawColumn,
    Schema,
    as_candidate,
    as_column,
    as_groups,
    as_labels,
    as_time,
    centered_ranks,
    check_indexes_agree,
    check_lengths,
    is_constant,
    positions_of,
    read_table,
    read_targets,
    read_vector,
    require_columns,
    with_columns,
)
from skicp.regression import as_responses

__all__ = ["MarginalSelector", "add_lags"]

_RESOLUTIONS = (2, 4, 10, 40)


def add_lags(X: Any, lags: Any, *, y: Any = None, time: Any = None, groups: Any = None) -> Any:
    """Add the earlier values of each column, and of the target, as new columns.

    One lag is one step of time: the commonest distance between a group's times, give or take
    a half, so months of any length are one step. No lag reaches across a gap or into
    another group; its value is missing there, so fit with ``missing="drop"``.

    Parameters
    ----------
    X : array-like or data frame of shape (n_samples, n_features)
        The candidates.
    lags : int or list of int
        The lags to add; a number *k* means 1 to *k*.
    y : array-like of shape (n_samples,), optional
        The target, whose lags are named after it, or ``y_lag1`` and so on.
    time : array-like of shape (n_samples,) or str, optional
        The time of each row, or the name of its column, which gets no lags. By default the
        rows of a group are taken to be in order, without gaps.
    groups : array-like of shape (n_samples,) or str, optional
        The series of each row, or the name of its column, which gets no lags.

    Returns
    -------
    table of the same kind as X
        Its rows, in the same order. The columns of `X` come first, then those of the first
        lag, such as ``price_lag1``, and so on.

    Examples
    --------
    >>> add_lags({"price": [1.0, 2.0, 3.0, 4.0]}, 1, time=[1, 2, 4, 5])["price_lag1"]
    array([nan,  1., nan,  3.])
    """
    wanted: list[Any] = (
        list(range(1, lags + 1)) if isinstance(lags, int | np.integer) else as_labels(lags)
    )
    if not wanted or not all(isinstance(lag, int | np.integer) and lag > 0 for lag in wanted):
        raise ValueError(f"lags must be a positive whole number, or a list of them; got {lags!r}.")
    table = read_table(X, "X")
    require_columns(table, X)
    given = {"y": y, "time": time, "groups": groups}
    check_indexes_agree({"X": X, **given})
    labels, n_rows = [raw.label for raw in table], len(table[0].values)
    read = {
        name: table[positions_of([value], labels, name)[0]]
        if isinstance(value, str)
        else read_vector(value, _name_of(value, name), name)
        for name, value in given.items()
        if value is not None
    }
    check_lengths(n_rows, {name: [raw] for name, raw in read.items()}, of="X")
    reserved = {value for value in given.values() if isinstance(value, str)}
    sources = [raw for raw in table if raw.label not in reserved]
    if "y" in read:
        sources.append(read["y"])
    previous = _previous_rows(
        as_time(read["time"]) if "time" in read else None,
        as_groups(read["groups"]) if "groups" in read else np.zeros(n_rows, dtype=int),
    )
    added, rows = [], np.arange(n_rows)
    for lag in range(1, max(wanted) + 1):
        rows = np.append(previous, -1)[rows]
        if lag in wanted:
            added += [_shifted(raw, rows, lag) for raw in sources]
    counts = Counter([*labels, *(column.label for column in added)])
    if repeated := [label for label, n_uses in counts.items() if n_uses > 1]:
        raise ValueError(f"The column {repeated[0]!r} would stand twice. Rename X's column, or y.")
    return with_columns(X, added)


def _name_of(values: Any, default: str) -> str:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else default


def _shifted(raw: RawColumn, rows: Array, lag: int) -> Column:
    column, name = as_column(raw.as_numbers()), raw.label if raw.name is None else raw.name
    return replace(column, label=f"{name}_lag{lag}", values=np.append(column.values, np.nan)[rows])


def _previous_rows(time: Column | None, groups: Array) -> Array:
    """Return the row that comes one step before each row, or -1."""
    ticks = np.arange(len(groups)) if time is None else _ticks(time)
    order = np.lexsort((ticks, groups))
    follows, steps = np.diff(groups[order]) == 0, np.diff(ticks[order])
    if np.any(steps[follows] == 0):
        raise ValueError(
            "Several rows share a time, so none of them is the previous one. Pass groups to tell "
            "the series apart, or combine those rows."
        )
    if time is not None and follows.any():
        # Half a step of slack allows for jitter and for changes of the clock.
        follows &= steps < 1.5 * _usual_step(steps[follows])
    previous = np.full(len(groups), -1)
    previous[order[1:][follows]] = order[:-1][follows]
    return previous


def _ticks(time: Column) -> Array:
    if time.levels is not None and all(hasattr(level, "ordinal") for level in time.levels):
        return np.array([period.ordinal for period in time.levels])[time.values.astype(int)]
    return time.values


def _usual_step(steps: Array) -> float:
    """Return the step that most others are near; on a tie, the shortest."""
    steps = np.sort(steps)
    return float(steps[np.argmax(np.searchsorted(steps, 1.2 * steps) - np.arange(len(steps)))])


class MarginalSelector(SelectorMixin, BaseEstimator):
    """Keep the candidates that each, on its own, say most about the target or its spread.

    Pass it as ``screening``. It is quicker than a number, which selects conditionally, but in a
    connected system the target's descendants and siblings can crowd out a parent.

    Parameters
    ----------
    k : int, default=10
        How many to keep.

    Attributes
    ----------
    scores_ : ndarray of shape (n_features,)
        Each column's score; higher is more relevant.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> MarginalSelector(1).fit(X, X[:, 2] ** 2).get_support(indices=True)
    array([2])
    """

    _parameter_constraints: Constraints = {"k": [Interval(Integral, 1, None, closed="left")]}

    def __init__(self, k: int = 10) -> None:
        self.k = k

    def fit(self, X: Any, y: Any) -> Self:
        """Score the columns.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates, which may have missing values.
        y : array-like
            The target: numbers, classes or a survival array.

        Returns
        -------
        self
            The fitted selector.
        """
        check_parameters(self)
        table, (targets, durations) = read_table(X, "X"), read_targets(y, "any")
        require_columns(table, X)
        check_lengths(len(targets[0].values), {"X": table})
        check_indexes_agree({"X": X, "y": y})
        if is_constant(targets[0].values if durations is None else durations):
            raise ValueError(
                f"y is constant in {len(table[0].values)} sample(s), so no column is relevant. "
                "Check that it is the right column."
            )
        columns = [as_candidate(raw, allow_nan=True) for raw in table]
        self.scores_ = _relevance(columns, as_responses(targets, durations))
        Schema.of(table, columns, allow_nan=True).describe_to(self)
        return self

    def choose(
        self, columns: Sequence[Column], targets: Sequence[Column], durations: Array | None
    ) -> Array:
        """Return the positions to keep, with a category as one column. For skicp's estimators."""
        check_parameters(self)
        return self._best(_relevance(columns, as_responses(targets, durations)))

    def _best(self, scores: Array) -> Array:
        return np.argsort(-scores, kind="stable")[: self.k]

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return np.isin(np.arange(len(self.scores_)), self._best(self.scores_))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.allow_nan = True
        return tags


def _relevance(columns: Sequence[Column], y: Array) -> Array:
    """Score how much each column alone says about the rank of `y`, or about its spread.

    Bins of several widths see trends, bumps and oscillations. The spread shows a parent that
    acts only through a product.
    """
    ranks = np.array([centered_ranks(target) for target in y])
    responses = np.vstack([ranks, ranks**2])
    responses = responses[responses.std(axis=1) > 1e-9]
    responses = (responses - responses.mean(axis=1, keepdims=True)) / responses.std(axis=1)[:, None]
    return np.array(
        [
            max(
                _between_bins(bins, response)
                for bins in _binnings(column)
                for response in responses
            )
            for column in columns
        ]
    )


def _binnings(column: Column) -> list[Array]:
    missing = np.isnan(column.values)
    if column.levels is not None:
        return [np.where(missing, len(column.levels), column.values).astype(int)]
    position = (centered_ranks(column.values) + 1) / 2
    return [np.where(missing, count, position * count).astype(int) for count in _RESOLUTIONS]


def _between_bins(bins: Array, response: Array) -> float:
    """Return the between-bin chi-squared statistic as a Wilson-Hilferty normal score."""
    sizes = np.bincount(bins)
    freedom = np.count_nonzero(sizes) - 1
    if not freedom:
        return -np.inf
    statistic = np.sum(np.bincount(bins, response) ** 2 / np.maximum(sizes, 1))
    variance = 2 / (9 * freedom)
    return float((np.cbrt(statistic / freedom) - 1 + variance) / np.sqrt(variance))

"""Each column's mean within its group, as further columns."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skicp._data.building import with_columns
from skicp._data.frames import RawColumn, check_indexes_agree, read_table, read_vector
from skicp._data.labels import as_labels, is_collection, positions_of
from skicp._data.reading import check_lengths
from skicp._data.sample import Array, Column, Label
from skicp._data.schema import Schema, require_columns
from skicp._data.variables import as_candidate, as_groups, level_of

SUFFIX = "_group_mean"


class GroupMeans(TransformerMixin, BaseEstimator):
    r"""Add each column's mean within its group, so that effects are those within groups.

    Units of a panel, such as states or shops, differ in lasting ways that the table lacks. Those
    can drive both a column and the target. The group's mean of that column stands in for them
    (Mundlak, 1978). Name the new columns in ``always_include``; see :ref:`within-groups`.

    Parameters
    ----------
    groups : label or array-like of shape (n_samples,)
        The column of X that holds each row's group, or those values themselves. Only a column can
        serve other rows than the fitted ones.
    columns : list of labels, optional
        The columns to average. By default, all that vary both within and between groups. They
        must be no effects of the target.

    Attributes
    ----------
    added_ : list of labels
        The new columns: a column's label and ``_group_mean``, or positions for an array. A category
        gets the share of each level but the first.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    add_lags : Adds earlier values.

    Notes
    -----
    For a linear model, the slopes :math:`\beta` in :math:`y = x'\beta + \bar x'\delta` are those of
    fixed effects. A group that `fit` has seen keeps its means, and a new one gets those of its own
    rows. Missing values are left out of a mean.

    Examples
    --------
    >>> table = {"shop": ["a", "a", "b", "b"], "price": [1.0, 3.0, 5.0, 7.0]}
    >>> GroupMeans("shop").fit_transform(table)["price_group_mean"]
    array([2., 2., 6., 6.])
    """

    def __init__(self, groups: Any, columns: Any = None) -> None:
        self.groups = groups
        self.columns = columns

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the columns, and keep each group's means.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The table.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted transformer.
        """
        table = read_table(X, "X")
        require_columns(table, X)
        codes, names = self._read_groups(X, table)
        labels = [raw.label for raw in table]
        chosen = positions_of(as_labels(self.columns), labels, "columns")
        if self.columns is None:
            chosen = [k for k, label in enumerate(labels) if not self._is_groups(label)]
        columns = [as_candidate(table[k], allow_nan=True) for k in chosen]
        if self.columns is None:
            columns = [c for c in columns if varies_within_and_between(c, codes)]
        if not columns:
            raise ValueError(
                f"No column of the {len(codes)} sample(s) varies both within and between the "
                "groups, so their means would add nothing. Check groups, or name columns."
            )
        self._schema = Schema.of(table, columns, allow_nan=True)
        self._names = [
            f"{column.label}{'' if level is None else f'_{level}'}{SUFFIX}"
            for column in columns
            for level in (column.levels or (None, None))[1:]
        ]
        if taken := set(self._names) & set(labels):
            raise ValueError(f"X already has the column {min(taken)!r}. Drop or rename it.")
        self._means = dict(zip(names, group_means(columns, codes), strict=True))
        is_named = isinstance(labels[0], str) or hasattr(X, "columns")
        positions = range(len(labels), len(labels) + len(self._names))
        self.added_: list[Label] = list(self._names if is_named else positions)
        self._schema.describe_to(self)
        return self

    def transform(self, X: Any) -> Any:
        """Return a copy of the table with the means as further columns.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The table.

        Returns
        -------
        table
            Of the same kind as X.
        """
        check_is_fitted(self)
        columns = self._schema.read(X, type(self).__name__)
        codes, names = self._read_groups(X, read_table(X, "X"))
        own = zip(names, group_means(columns, codes), strict=True)
        means = np.array([self._means.get(name, of_rows) for name, of_rows in own])[codes]
        return with_columns(X, list(map(Column, self._names, means.T)))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the table's columns, and then those of the new ones.

        Parameters
        ----------
        input_features : array-like of str, optional
            Names for the columns of an array.

        Returns
        -------
        ndarray of str
            The names.
        """
        check_is_fitted(self)
        names = self._schema.labels if input_features is None else input_features
        return np.array([*map(str, names), *self._names], dtype=object)

    def _is_groups(self, label: Label) -> bool:
        return not is_collection(self.groups) and label == self.groups

    def _read_groups(self, X: Any, table: list[RawColumn]) -> tuple[Array, list[Any]]:
        """Return each row's code, and each code's group as the user wrote it."""
        if is_collection(self.groups):
            raw = read_vector(self.groups, "groups", "groups")
            check_lengths(len(table[0].values), {"groups": [raw]}, of="X")
            check_indexes_agree({"X": X, "groups": self.groups})
        else:
            raw = table[positions_of([self.groups], [raw.label for raw in table], "groups")[0]]
        codes = as_groups(raw)
        firsts = np.unique(codes, return_index=True)[1]
        return codes, [level_of(raw, value) for value in raw.values[firsts]]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def group_means(columns: list[Column], groups: Array) -> Array:
    """Return the means of numbers and of indicators, of the shape (n_groups, n_features)."""
    means = []
    for values in (row for column in columns for row in column.encoded(drop_first=True).T):
        counts = np.bincount(groups, ~np.isnan(values))
        means.append(np.bincount(groups, np.nan_to_num(values)) / np.where(counts, counts, np.nan))
    return np.reshape(means, (-1, groups.max() + 1)).T


def varies_within_and_between(column: Column, groups: Array) -> bool:
    values, means = column.encoded(drop_first=True), group_means([column], groups)[groups]
    if column.is_empty or not values.size:
        return False
    within, between = np.nanvar(values - means, axis=0).sum(), np.nanvar(means, axis=0).sum()
    return bool(min(within, between) > 1e-9 * (within + between))

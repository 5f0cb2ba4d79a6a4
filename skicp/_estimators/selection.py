"""The methods that select features."""

import warnings
from typing import Any

import numpy as np
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from skicp._compat import transform_output
from skicp._data import Array, Label, take_columns
from skicp._search import fit_of

SELECTIONS = {
    "parents": "causal_parents_",
    "ancestors": "causal_ancestors_",
    "predictive": "predictive_set_",
    "likely": "likely_parents_",
}


class SelectionMixin(SelectorMixin):
    """Keeps the columns that `selection` names."""

    selection: str

    def transform(self, X: Any) -> Any:
        """Keep the columns that `selection` names.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates. Environment, groups and time columns may be left out.

        Returns
        -------
        ndarray or data frame
            The selected columns, with their values unchanged. `set_output` chooses the type.
        """
        selected = self._selected()
        positions = fit_of(self).schema.positions_in(X, type(self).__name__)
        if not selected:
            warnings.warn(
                f"No features were selected with selection={self.selection!r}. That does not "
                "mean that there are no causes; see summary().",
                UserWarning,
                stacklevel=2,
            )
        return take_columns(X, [positions[label] for label in selected], transform_output(self))

    def _get_support_mask(self) -> Array:
        selected = set(self._selected())
        return np.array([label in selected for label in fit_of(self).schema.labels])

    def _selected(self) -> tuple[Label, ...]:
        check_is_fitted(self)
        if self.selection not in SELECTIONS:
            raise ValueError(
                f"selection must be one of {list(SELECTIONS)}, got {self.selection!r}."
            )
        return getattr(self, SELECTIONS[self.selection])

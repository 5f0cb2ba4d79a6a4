"""GAMRegressor: pyGAM behind scikit-learn's interface."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skicp._compat import Constraints, Interval, check_parameters
from skicp._data.sample import Array, Column, indicators, is_constant
from skicp._data.schema import read_training_data

_PENALTIES = np.logspace(-3, 3, 5)
_FEW_VALUES = 5


class GAMRegressor(RegressorMixin, BaseEstimator):
    r"""An additive model fitted by `pyGAM <https://pygam.readthedocs.io>`_.

    A numeric column gets a linear term and a spline in its rank, which suits heavy tails. A
    categorical column, or one with at most five values, gets one term a value. Constant
    columns are left out. :class:`SplineRegressor` is much faster across subsets.

    Parameters
    ----------
    n_splines : int, default=20
        Basis functions a column, lowered when rows or distinct values are few.
    lam : float, optional
        The smoothing penalty. By default generalised cross-validation picks one of five.
    categorical_features : list of labels, optional
        Numeric columns that hold category codes, for use on its own. Text and categorical
        columns are recognised without it.

    Attributes
    ----------
    gam_ : pygam.LinearGAM or None
        The fitted model of the standardised target; None if every column is constant.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    SplineRegressor : The default, which also has interactions.

    Notes
    -----
    The model is :math:`y = \sum_j f_j(x_j) + \varepsilon`, fitted by penalised least squares.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.linspace(-2, 2, 200)[:, None]
    >>> GAMRegressor().fit(X, X[:, 0] ** 2).predict([[1.0]]).round(1)
    array([1.])
    """

    _parameter_constraints: Constraints = {
        "n_splines": [Interval(Integral, 4, None, closed="left")],
        "lam": [Interval(Real, 0, None, closed="neither"), None],
        "categorical_features": ["array-like", None],
    }

    def __init__(
        self, n_splines: int = 20, *, lam: float | None = None, categorical_features: Any = None
    ) -> None:
        self.n_splines = n_splines
        self.lam = lam
        self.categorical_features = categorical_features

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The predictors.
        y : array-like of shape (n_samples,)
            The target.

        Returns
        -------
        self
            The fitted regressor.
        """
        check_parameters(self)
        columns, y, self._schema = read_training_data(X, y, self.categorical_features)
        self._schema.describe_to(self)
        self._center, self._scale = y.mean(), y.std()
        self._distinct = {
            position: np.unique(column.values)
            for position, column in enumerate(columns)
            if not is_constant(column.values)
        }
        self.gam_ = None
        if self._distinct and self._scale > 0:
            inputs, n_splines = self._inputs(columns)
            target = (y - self._center) / self._scale
            penalties = _PENALTIES if self.lam is None else [self.lam]
            most = max(4, len(y) // (3 * len(self._distinct)))
            fits = [
                _build(np.minimum(n_splines, most), lam).fit(inputs, target) for lam in penalties
            ]
            self.gam_ = min(fits, key=lambda gam: gam.statistics_["GCV"])
        return self

    def predict(self, X: Any) -> Array:
        """Predict the target.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The predictors.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions.
        """
        check_is_fitted(self)
        columns = self._schema.read(X, type(self).__name__)
        if self.gam_ is None:
            return np.full(len(columns[0].values), self._center)
        return self._center + self._scale * self.gam_.predict(self._inputs(columns)[0])

    def _inputs(self, columns: Sequence[Column]) -> tuple[Array, list[int]]:
        """Return pyGAM's inputs, and each one's number of splines (0 for a linear term)."""
        inputs, n_splines = [], []
        for position, distinct in self._distinct.items():
            values = columns[position].values
            ranks = np.interp(values, distinct, np.arange(len(distinct)))
            if columns[position].levels is not None:
                new = list(indicators(values, distinct))
            elif len(distinct) <= _FEW_VALUES:
                new = [np.clip(ranks - step, 0, 1) for step in range(len(distinct) - 1)]
            else:
                inputs.append(ranks)
                n_splines.append(min(self.n_splines, len(distinct)))
                new = [(values - distinct.mean()) / distinct.std()]
            inputs += new
            n_splines += [0] * len(new)
        return np.column_stack(inputs), n_splines


def _build(n_splines: Array, lam: float) -> Any:
    import pygam
    from pygam.terms import TermList

    terms = [
        pygam.s(position, n_splines=int(count), lam=lam) if count else pygam.l(position, lam=1e-4)
        for position, count in enumerate(n_splines)
    ]
    # The model is linear in its coefficients, so the first step is exact.
    return pygam.LinearGAM(TermList(*terms), tol=np.inf)

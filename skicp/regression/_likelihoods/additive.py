"""What the additive models of classes and of survival share as estimators."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skicp._compat import Constraints, Interval, check_parameters
from skicp._data import Array, Column, check_target_fits, read_features
from skicp.regression._likelihoods.likelihood import Likelihood
from skicp.regression._likelihoods.penalised import SharedLikelihood
from skicp.regression._splines import Term


class AdditiveModel(BaseEstimator):
    _parameter_constraints: Constraints = {
        "n_knots": [Interval(Integral, 2, None, closed="left"), None]
    }

    def __init__(self, n_knots: int | None = None) -> None:
        self.n_knots = n_knots

    def prepare(
        self, columns: Sequence[Column], likelihood: Likelihood, n_rows: int
    ) -> SharedLikelihood:
        """Do the work that all sets share. For skicp's estimators."""
        check_parameters(self)
        terms = [Term.of(column, self.n_knots) for column in columns]
        return SharedLikelihood(terms, likelihood, n_rows, in_test=False)

    def _fit(self, X: Any, y: Any, likelihood: Likelihood, values: Array) -> None:
        columns, self._schema = read_features(X)
        check_target_fits(X, y, columns, values)
        shared, members = self.prepare(columns, likelihood, len(values)), tuple(range(len(columns)))
        self._function = shared.functions(members, shared.fit(members).coefficients[None])
        self._schema.describe_to(self)

    def _predictors(self, X: Any) -> Array:
        check_is_fitted(self)
        return self._function(self._schema.read(X, type(self).__name__))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

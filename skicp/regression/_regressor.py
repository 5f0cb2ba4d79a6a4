"""SplineRegressor, and the form of it that serves every subset from one design."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skicp._compat import Constraints, Interval, StrOptions, check_parameters
from skicp._data.sample import Array, Column, Columns
from skicp._data.schema import read_training_data
from skicp.regression._design import SharedDesign
from skicp.regression._functions import SplineFunctions
from skicp.regression._smoothing import (
    PenaltyPath,
    SplineFit,
    fit_response,
    with_promising_products,
)
from skicp.regression._term import Term

# Updates of the smoothness for a model that predicts; a test is served by the first.
_N_UPDATES = 8
# What an interaction coefficient must explain, in noise variances; AIC asks for 2. A test asks
# for more, because products that fit noise also absorb differences between environments.
_PRODUCT_COST, _PRODUCT_COST_IN_TEST = 2.5, 4.0


class SplineRegressor(RegressorMixin, BaseEstimator):
    r"""Penalised cubic splines with automatic smoothing and pairwise interactions.

    Each column has knots at quantiles, an unpenalised linear term, and its own smoothness,
    chosen by restricted likelihood. Past the range of the data, a column's effect continues
    along its linear term, and interactions fade out for a row that is unlike every fitted one.
    Inside :class:`~skicp.NonlinearICP`, all sets share one Gram matrix.

    Parameters
    ----------
    n_knots : int, optional
        Knots per column. The default is twice the cube root of the number of rows, up to 64.
    interactions : bool or "auto", default="auto"
        Whether small pairwise tensor products may enter, where they lower the estimated
        prediction error. A pair gets up to 16 products in sets of up to 3 columns, 9 up to 5,
        4 up to 7, and 1 in larger ones. ``"auto"`` allows them except in
        :class:`~skicp.independence.ResidualDistributionTest`, where the paper's model is
        additive.
    robust : bool or "auto", default="auto"
        Whether to clip residuals beyond 3.5 robust standard deviations (Huber). ``"auto"``
        clips inside tests but not for predictions, which must estimate a mean. A target with
        a quarter of its rows on one value is never clipped: its rare values are the signal.
    categorical_features : list of labels, optional
        Numeric columns that hold category codes, for use on its own. Text and categorical
        columns are recognised without it.

    Attributes
    ----------
    degrees_of_freedom_ : float
        The effective number of parameters; an upper bound when columns are correlated.
    n_interactions_ : int
        The number of pairwise products that were kept.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    SplineClassifier : For classes.
    SplineSurvival : For times until an event.
    GAMRegressor : An additive model by pyGAM.

    Notes
    -----
    The model is :math:`y = \sum_j f_j(x_j) + \sum_{j<k} f_{jk}(x_j, x_k) + \varepsilon`. With
    all features in :math:`B` and a diagonal penalty :math:`P`, it minimises

    .. math:: \|y - B\beta\|^2 + \beta' P \beta.

    :doc:`/method` has the features and the choice of the penalty.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).uniform(-2, 2, (500, 2))
    >>> model = SplineRegressor().fit(X, np.sin(X[:, 0]) + X[:, 0] * X[:, 1])
    >>> model.predict([[1.0, 1.0]]).round(2)
    array([1.84])
    """

    _parameter_constraints: Constraints = {
        "n_knots": [Interval(Integral, 2, None, closed="left"), None],
        "interactions": ["boolean", StrOptions({"auto"})],
        "robust": ["boolean", StrOptions({"auto"})],
        "categorical_features": ["array-like", None],
    }

    def __init__(
        self,
        n_knots: int | None = None,
        *,
        interactions: bool | str = "auto",
        robust: bool | str = "auto",
        categorical_features: Any = None,
    ) -> None:
        self.n_knots = n_knots
        self.interactions = interactions
        self.robust = robust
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
        columns, y, schema = read_training_data(X, y, self.categorical_features)
        shared = SharedSplines(self, columns, y[None], is_one_set=True)
        members = tuple(range(len(columns)))
        path, fit = shared.fit(members)
        function = shared.functions(members, path, fit.coefficients)
        self._function = function.faded(path.design, fit.smoother)
        self._schema = schema
        schema.describe_to(self)
        self.degrees_of_freedom_ = fit.smoother.degrees_of_freedom
        self.n_interactions_ = len(fit.smoother.smoothness.products)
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
        return self._function(self._schema.read(X, type(self).__name__))[0]


class SharedSplines:
    """A SplineRegressor prepared on all candidates, for responses given as rows.

    `in_test` and `additive` say what the regressor's "auto" settings mean for this use. Only
    the first `n_targets` responses can be fitted; the others just get their moments. `design`
    builds the design from the responses, in place of new terms.
    """

    def __init__(
        self,
        regressor: SplineRegressor,
        columns: Sequence[Column],
        responses: Array,
        *,
        in_test: bool = False,
        additive: bool = False,
        n_targets: int | None = None,
        skip_missing: bool = False,
        is_one_set: bool = False,
        design: Callable[[Array], SharedDesign] | None = None,
    ) -> None:
        check_parameters(regressor)
        robust = in_test if regressor.robust == "auto" else regressor.robust
        interactions = not additive if regressor.interactions == "auto" else regressor.interactions
        self.robust = [bool(robust) and not has_atom(row) for row in responses[:n_targets]]
        responses = responses.copy()
        for which in np.flatnonzero(self.robust):
            responses[which] = fence(responses[which])
        self.centers = responses.mean(axis=1)
        responses -= self.centers[:, None]
        # The responses that a set's products are sought for.
        self.fitted_responses = list(range(len(self.robust)))
        self.n_updates = 1 if in_test else _N_UPDATES
        self.product_cost = _PRODUCT_COST_IN_TEST if in_test else _PRODUCT_COST
        if design is None:
            terms = [
                Term.of(c, regressor.n_knots, bool(interactions), skip_missing) for c in columns
            ]
            design = partial(SharedDesign, terms, is_one_set=is_one_set)
        self.design = design(responses)

    def path(self, columns: Columns) -> PenaltyPath:
        path = PenaltyPath(self.design.subset(columns), self.product_cost)
        if self.design.interactions and path.design.n_pairs and not path.design.depth:
            return with_promising_products(path, self.fitted_responses)
        return path

    def fit(
        self, columns: Columns, which: int = 0, path: PenaltyPath | None = None, rough: Any = None
    ) -> tuple[PenaltyPath, SplineFit]:
        """Fit one centred response on a set."""
        path = path or self.path(columns)
        return path, fit_response(
            path, which, robust=self.robust[which], n_updates=self.n_updates, rough=rough
        )

    def residuals(self, columns: Columns, which: int = 0) -> Array:
        return self.design.responses[which] - self.fit(columns, which)[1].fitted

    def functions(
        self, columns: Columns, path: PenaltyPath, coefficients: Array, which: int = 0
    ) -> SplineFunctions:
        """Turn coefficients for a centred response into functions on the original scale."""
        coefficients = coefficients.copy()
        coefficients[0] += self.centers[which]
        return SplineFunctions.of(path.design, self.design.varying(columns), coefficients)


def fence(values: Array) -> Array:
    """Pull in miscoded values, such as 99999999, from which no iteration would recover."""
    low, high = np.quantile(values, [0.02, 0.98])
    return values.clip(low - 300 * (high - low), high + 300 * (high - low))


def has_atom(values: Array) -> bool:
    """Tell whether a quarter of the values are equal."""
    ordered, span = np.sort(values), max(len(values) // 4, 1)
    return bool(np.any(ordered[span:] == ordered[:-span]))

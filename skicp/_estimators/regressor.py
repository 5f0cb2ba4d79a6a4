"""NonlinearICP: the causes of a number."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from skicp._compat import Interval, check_arguments
from skicp._data.sample import Array, Label
from skicp._data.targets import read_new_targets
from skicp._estimators.base import BaseICP, score_known
from skicp._estimators.docs import with_shared_docs
from skicp._prediction.rows import predict_intervals
from skicp._runtime.progress import querying
from skicp.independence._base import REGRESSORS
from skicp.regression._residuals import is_additive_model, resolve_regressor

_LEVELS = [Interval(Real, 0, 1, closed="neither")]


@with_shared_docs
class NonlinearICP(RegressorMixin, BaseICP):
    r"""Find the causes of a number, or of one of two classes, from data of several environments.

    Each set of candidates is tested for invariance: that the target, given the set, is
    distributed alike in every environment. The candidates that are in every accepted set are
    causes, with probability at least ``1 - alpha``; :doc:`/guide` has the assumptions.

    A *label* is a column's name if `X` has string column names, else its position. A *set* is
    a tuple of labels in column order. Lists of sets are sorted by size, then by column order.

    Parameters
    ----------
    regressor : estimator, "forest" or None, default=None
        Models the target given a set: for predictions, for bands, and inside a test whose own
        ``regressor`` is None. Any scikit-learn regressor or pipeline, or a raw pyGAM model;
        for two classes also a classifier, whose probabilities are used. None is
        :class:`~skicp.regression.SplineRegressor` for tests and bands, and an average of
        stiff and flexible models for :doc:`predictions </prediction>`.
    {parameters}

    Attributes
    ----------
    {attributes}

    See Also
    --------
    NonlinearICPClassifier : For classes and grades.
    NonlinearICPSurvival : For times until an event.
    InvariantGraph : For the causes of every column.

    Notes
    -----
    With parents :math:`S^*`, the model is :math:`y = f(x_{S^*}, \varepsilon)`, with the same
    :math:`f` and the same law of the noise :math:`\varepsilon` in every environment :math:`e`.
    The estimate is

    .. math:: \hat S = \bigcap \{S : y \perp e \mid x_S \text{ is not rejected}\},

    and :math:`P(\hat S \subseteq S^*) \ge 1 - \alpha`. :doc:`/method` has the test and the
    bands.

    References
    ----------
    Heinze-Deml, Peters and Meinshausen (2018), "Invariant Causal Prediction for Nonlinear
    Models", arXiv 1706.08576.

    Examples
    --------
    >>> from skicp.datasets import make_causal_system
    >>> data = make_causal_system(random_state=0)
    >>> icp = NonlinearICP().fit(data.data, data.target, environment=data.environment)
    >>> set(icp.causal_parents_) <= set(data.parents)
    True
    """

    _parameter_constraints = {"regressor": REGRESSORS, **BaseICP._parameter_constraints}
    _model_parameter, _target = "regressor", "number"

    def __init__(
        self,
        regressor: Any = None,
        test: Any = None,
        alpha: float = 0.05,
        *,
        tolerance: float | str = "auto",
        max_invalid_environments: int = 0,
        missing: str = "raise",
        environment: Any = None,
        groups: Label | None = None,
        time: Label | None = None,
        environment_type: str = "auto",
        max_set_size: int | None = None,
        always_include: Any = None,
        non_descendants: Any = None,
        screening: Any = None,
        screening_fraction: float | None = None,
        prune: bool = False,
        max_sets: int | None = 2**20,
        linear_first: bool = False,
        selection: str | Sequence[str] = "parents",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        memory: Any = None,
        shift_factor: float = 3.0,
    ) -> None:
        self._store(locals())

    def predict(self, X: Any) -> Array:
        """Predict the target from `predictive_set_`.

        That set may hold children of the target, so this is not the result of an intervention.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates. Environment, groups and time columns may be left out.

        Returns
        -------
        ndarray
            The expected target; for two classes, the expected share of the second.
        """
        values = self._predict(X)
        return values[0] if len(values) == 1 else values.T

    def predict_interval(self, X: Any, confidence_level: float = 0.9) -> Array:
        """Return an interval around :meth:`predict` that should hold the target at a new site.

        Its width is a quantile of the errors on held-out environments, each weighted alike. That
        is right for a site like the known ones, and has **no guarantee** for any other. With
        fewer than three environments none can be held out, and you get a warning.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates.
        confidence_level : float, default=0.9
            The share of a new site's rows to cover.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and the upper end.
        """
        owner = type(self).__name__
        check_arguments(
            {"confidence_level": _LEVELS}, {"confidence_level": confidence_level}, owner
        )
        with querying(self, "choice of a model"):
            return predict_intervals(self._predictor(), X, confidence_level, owner, self.n_jobs)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of :meth:`predict`.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates.
        y : array-like
            The true target.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the rows.

        Returns
        -------
        float
            The coefficient of determination.
        """
        predictions = self.predict(X)
        truth = read_new_targets(X, y, self.result_.sample.targets)
        return score_known(r2_score, self.result_, truth, predictions, sample_weight)

    def _resolve_model(self, model: Any) -> Any:
        if is_additive_model(model):
            raise ValueError(
                f"{type(model).__name__} is no model of a number. Use NonlinearICPClassifier or "
                "NonlinearICPSurvival with it."
            )
        return resolve_regressor(model)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        # Invariance, not fit, decides what is used.
        tags.regressor_tags.poor_score = True
        return tags

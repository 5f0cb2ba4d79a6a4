"""NonlinearICP: the causes of a number."""

from typing import Any

from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from skicp._data import Array, Label, read_new_targets
from skicp._estimators.base import BaseICP
from skicp.independence import REGRESSORS
from skicp.regression import resolve_regressor


class NonlinearICP(RegressorMixin, BaseICP):
    """Find the causes of a target from data of several environments.

    Each set of candidates is tested for invariance: that the target, given the set, is
    distributed alike in every environment. The candidates that are in every accepted set are
    causes, with probability at least ``1 - alpha``; :doc:`/guarantee` has the assumptions.

    A *label* is a column's name if `X` has string column names, else its position. A *set* is
    a tuple of labels in column order. Lists of sets are sorted by size, then by column order.

    Parameters
    ----------
    regressor : estimator, "forest" or None, default=None
        Models the target given a set: for predictions, for bands, and inside a test whose own
        ``regressor`` is None. Any scikit-learn regressor or pipeline, or a raw pyGAM model.
        None is :class:`~skicp.regression.SplineRegressor`.
    test : test, str or None, default=None
        A test of :mod:`skicp.independence`, its short name, or any estimator with
        ``fit(X, y, environment=...)`` and ``pvalue_``. None is ``"residual_covariance"``; the
        paper's choice is ``"residual_distribution"``.
    alpha : float, default=0.05
        A set is accepted when its p-value exceeds it.
    environment : label or list of labels, optional
        The columns of `X` that hold the environment, if it is not passed to `fit`.
    groups, time : label, optional
        The columns of `X` that hold these, if they are not passed to `fit`.
    environment_type : {"auto", "discrete", "continuous"}, default="auto"
        How to read the environment; see :ref:`environment-types`.
    max_set_size : int, optional
        Test no larger set. The guarantee then needs the target to have no more parents.
    always_include : label or list of labels, optional
        Known parents, which are in every set.
    screening : int or feature selector, optional
        Search only this many candidates, those most related to the target, or those that the
        selector keeps. The guarantee then needs every parent to be kept.
    screening_fraction : float, optional
        Screen on this share of the rows and test on the rest. By default both use all rows.
    prune : bool, default=False
        Skip supersets of accepted sets. Parents, ancestors and defining sets stay the same.
    max_sets : int or None, default=2**20
        A larger search is refused.
    linear_first : bool, default=False
        Run linear ICP, and `test` only if that rejects every set; each at ``alpha / 2``.
    selection : {"parents", "ancestors", "predictive"}, default="parents"
        What :meth:`transform` keeps.
    n_jobs : int, optional
        Workers, through joblib. They start only if the search would take some seconds.
    random_state : int, RandomState or None, default=None
        Seeds the bootstrap, the screening, and a test or regressor that has no seed itself.
    verbose : int, default=0
        Show a progress bar if positive.
    memory : str, path or joblib.Memory, optional
        Where to keep finished p-values, to resume a search or repeat it at another `alpha`.

    Attributes
    ----------
    causal_parents_ : tuple
        The intersection of the accepted sets; ``()`` if none is accepted.
    accepted_sets_ : list of tuple
        The sets that were tested and accepted.
    set_pvalues_ : dict
        From each tested set to its p-value.
    candidates_ : tuple
        The labels of the candidates: all columns but the environment, groups and time.
    pvalues_ : ndarray of shape (n_candidates,)
        For each candidate, the largest p-value of a tested set without it. It is 0 for those
        in `always_include`, and 1 for all when no set is accepted. Pruning can lower those
        that exceed `alpha`, but not past it.
    model_rejected_ : bool
        Whether every set was rejected. `fit` then warns.
    causal_ancestors_ : tuple
        The union of the minimal accepted sets. Its guarantee is only asymptotic.
    screened_candidates_ : tuple
        The candidates that were searched.
    test_ : estimator
        The test that gave the result, unfitted.
    environment_type_ : str or tuple of str
        ``"discrete"`` or ``"continuous"``; a tuple for several environment columns.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    References
    ----------
    Heinze-Deml, Peters and Meinshausen (2018), "Invariant Causal Prediction for Nonlinear
    Models", arXiv 1706.08576.

    Examples
    --------
    >>> from skicp.datasets import load_fertility_example
    >>> data = load_fertility_example()
    >>> icp = NonlinearICP().fit(data.data, data.target, environment=data.year, groups=data.country)
    >>> icp.causal_parents_
    ('infant_mortality',)
    """

    _parameter_constraints = {"regressor": REGRESSORS, **BaseICP._parameter_constraints}
    _model_parameter = "regressor"

    def __init__(
        self,
        regressor: Any = None,
        test: Any = None,
        alpha: float = 0.05,
        *,
        environment: Any = None,
        groups: Label | None = None,
        time: Label | None = None,
        environment_type: str = "auto",
        max_set_size: int | None = None,
        always_include: Any = None,
        screening: Any = None,
        screening_fraction: float | None = None,
        prune: bool = False,
        max_sets: int | None = 2**20,
        linear_first: bool = False,
        selection: str = "parents",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        memory: Any = None,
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
        return self._predict(X)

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
        return float(r2_score(truth, predictions, sample_weight=sample_weight))

    def _resolve_model(self, model: Any) -> Any:
        return resolve_regressor(model)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        # Invariance, not fit, decides what is used.
        tags.regressor_tags.poor_score = True
        return tags

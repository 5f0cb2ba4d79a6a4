"""NonlinearICPClassifier: the causes of a class or a grade."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags

from skicp._compat import HasMethods
from skicp._data.sample import Array, Label
from skicp._data.targets import read_new_targets, sorted_classes
from skicp._estimators.base import BaseICP, score_known
from skicp._estimators.docs import with_shared_docs
from skicp._search.fit import Fit
from skicp.effects._parts import OfClasses
from skicp.regression import SplineClassifier
from skicp.regression._residuals import is_additive_model, resolve_regressor


@with_shared_docs
class NonlinearICPClassifier(ClassifierMixin, BaseICP):
    r"""Find the causes of a target with two or more classes.

    It works as :class:`NonlinearICP` does. An ordered categorical target is read as grades, so
    that the test looks first for a shift towards higher or lower ones. Effects are on each
    class's probability. See :doc:`/targets`.

    Parameters
    ----------
    estimator : classifier or None, default=None
        Models the target given a set. Any classifier with ``predict_proba``. None is
        :class:`~skicp.regression.SplineClassifier` for tests and bands, and an average of
        stiff and flexible models for :doc:`predictions </prediction>`.
    {parameters}

    Attributes
    ----------
    classes_ : ndarray
        The classes, in the order of the columns of probabilities and effects. As scikit-learn's
        scorers require, they are sorted, also if they are grades.
    {attributes}

    See Also
    --------
    NonlinearICP : For numbers.
    skicp.regression.SplineClassifier : The default model.

    Notes
    -----
    Given the parents :math:`S^*`, each class has the same probability in every environment. The
    default model is

    .. math:: P(y = k \mid x) \propto \exp \sum_{j \in S^*} f_{kj}(x_j),

    and the default test compares its residuals; see :doc:`/method`.

    Examples
    --------
    >>> from skicp.datasets import make_target_scenario
    >>> data = make_target_scenario("three_classes", n_features=1, random_state=0)
    >>> icp = NonlinearICPClassifier().fit(data.data, data.target, environment=data.environment)
    >>> icp.causal_parents_, icp.predict_proba(data.data).shape
    ((0,), (1500, 3))
    """

    _parameter_constraints = {
        "estimator": [HasMethods(["fit"]), None],
        **BaseICP._parameter_constraints,
    }
    _model_parameter, _target = "estimator", "classes"
    classes_: Array

    def __init__(
        self,
        estimator: Any = None,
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

    def predict_proba(self, X: Any) -> Array:
        """Predict each class's probability from `predictive_set_`, which may hold children.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates. Environment, groups and time columns may be left out.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The probabilities, in the order of `classes_`.
        """
        return self._predict(X)[sorted_classes(self.result_.sample.targets[0])[1]].T

    def predict(self, X: Any) -> Array:
        """Predict the likeliest class.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates.

        Returns
        -------
        ndarray of shape (n_samples,)
            The classes.
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of :meth:`predict`.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates.
        y : array-like of shape (n_samples,)
            The true classes. One that `fit` did not see counts as predicted wrongly.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the rows.

        Returns
        -------
        float
            The share of rows that are predicted rightly.
        """
        likeliest, (target,) = self.predict_proba(X).argmax(axis=1), self.result_.sample.targets
        codes, truth = sorted_classes(target)[1][likeliest], read_new_targets(X, y, [target], -1)
        if np.all(truth == -1):
            raise ValueError(f"y has only unseen classes. Use those of fit: {self.classes_[:20]}.")
        return score_known(accuracy_score, self.result_, truth, codes, sample_weight)

    def _resolve_model(self, model: Any) -> Any:
        if model is not None and not hasattr(model, "predict_proba"):
            raise ValueError(
                f"estimator must be a classifier with predict_proba, or None; got {model!r}. "
                "CalibratedClassifierCV gives probabilities to one that has none."
            )
        return SplineClassifier() if model is None else resolve_regressor(model)

    def _effect_model(self, model: Any) -> Any:
        return model if is_additive_model(model) else OfClasses(model)

    def _attributes(self, fit: Fit) -> dict[str, Any]:
        return {**super()._attributes(fit), "classes_": sorted_classes(fit.sample.targets[0])[0]}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True
        return tags

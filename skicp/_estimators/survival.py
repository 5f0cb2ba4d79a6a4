"""NonlinearICPSurvival: the causes of the time until an event."""

from collections.abc import Sequence
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np

from skicp._compat import HasMethods, Interval
from skicp._data.frames import check_indexes_agree
from skicp._data.sample import Array, Label
from skicp._estimators.base import BaseICP
from skicp._estimators.docs import with_shared_docs
from skicp.effects import Effect
from skicp.regression import SplineSurvival
from skicp.regression._survival import concordance


@with_shared_docs
class NonlinearICPSurvival(BaseICP):
    r"""Find the causes of the time until an event, which may be censored.

    It works as :class:`NonlinearICP` does. `y` is a structured array, as in scikit-survival, or
    a table: a boolean or 0/1 event, and a time. Effects are on the chance of surviving past a
    horizon. See :doc:`/targets`.

    Parameters
    ----------
    estimator : SplineSurvival or None, default=None
        The Cox model of the target given a set. None is :class:`~skicp.regression.SplineSurvival`
        for tests and bands, and an average of Cox models for :doc:`predictions </prediction>`.
    {parameters}
    horizon : float or duration, optional
        The time that effects refer to, unless a call names another. It is read at each call, so a
        change needs no new fit.

    Attributes
    ----------
    {attributes}

    See Also
    --------
    NonlinearICP : For numbers.
    skicp.regression.SplineSurvival : The default model.

    Notes
    -----
    Given the parents :math:`S^*`, the hazard is the same in every environment, and censoring is
    independent of the event. The model is

    .. math:: h(t \mid x) = h_0(t) \exp \sum_{j \in S^*} f_j(x_j),

    and the test compares its martingale residuals; see :doc:`/method`.

    Examples
    --------
    >>> from skicp.datasets import make_target_scenario
    >>> data = make_target_scenario("light_censoring", n_features=1, random_state=0)
    >>> icp = NonlinearICPSurvival().fit(data.data, data.target, environment=data.environment)
    >>> icp.causal_parents_
    (0,)
    """

    _parameter_constraints = {
        "estimator": [SplineSurvival, None],
        "horizon": [
            timedelta,
            np.timedelta64,
            HasMethods(["as_py"]),
            Interval(Real, 0, None, closed="left"),
            None,
        ],
        **BaseICP._parameter_constraints,
    }
    _model_parameter, _target = "estimator", "survival"
    horizon: Any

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
        horizon: Any = None,
    ) -> None:
        self._store(locals())

    def predict(self, X: Any) -> Array:
        """Predict a risk score from `predictive_set_`, which may hold children.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates. Environment, groups and time columns may be left out.

        Returns
        -------
        ndarray of shape (n_samples,)
            The log of the relative hazard: a higher value means an earlier event.
        """
        return self._predict(X)[0]

    def score(self, X: Any, y: Any) -> float:
        """Return the concordance of :meth:`predict`.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates.
        y : structured array of shape (n_samples,)
            The events and their times.

        Returns
        -------
        float
            The share of comparable pairs in which the higher risk has its event first.
        """
        check_indexes_agree({"X": X, "y": y})
        return concordance(self.predict(X), y, self.result_.sample.drops_missing)

    def predict_intervention(
        self, X: Any, do: Any = None, *, horizon: Any = None, **options: Any
    ) -> Effect:
        """Estimate the chance of surviving past `horizon` under an intervention, with a band.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The rows to intervene on.
        do : dict or table, optional
            As in :meth:`NonlinearICP.predict_intervention`.
        horizon : float or duration, optional
            A time within the follow-up: a duration if the times were durations, else a number.
            The default is the estimator's.
        **options : dict
            The other arguments of :meth:`NonlinearICP.predict_intervention`.

        Returns
        -------
        Effect
            The chance and its band, at level ``1 - 2 * alpha``.
        """
        return self._effect(X, do, self._options(horizon, options), is_contrast=False)

    def average_causal_effect(
        self, X: Any, do: Any, *, horizon: Any = None, **options: Any
    ) -> Effect:
        """Estimate how an intervention changes the chance of surviving past `horizon`.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The rows as they are.
        do : dict or table
            As in :meth:`NonlinearICP.average_causal_effect`.
        horizon : float or duration, optional
            As in :meth:`predict_intervention`.
        **options : dict
            The other arguments of :meth:`NonlinearICP.average_causal_effect`.

        Returns
        -------
        Effect
            The change and its band, at level ``1 - 2 * alpha``.
        """
        return self._effect(X, do, self._options(horizon, options), is_contrast=True)

    def effect_table(
        self,
        X: Any = None,
        *,
        horizon: Any = None,
        steps: Any = None,
        by: Any = None,
        sample_weight: Any = None,
        scale: str = "difference",
    ) -> Any:
        """Return how a step in each candidate changes the chance of surviving.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features), optional
            The rows to average over; by default those of `fit`.
        horizon : float or duration, optional
            As in :meth:`predict_intervention`.
        steps : list of labels or dict, optional
            The candidates to report, or each one's (from, to).
        by : label or array-like of shape (n_samples,), optional
            The subgroups.
        sample_weight : array-like of shape (n_samples,), optional
            Survey weights.
        scale : {"difference", "ratio"}, default="difference"
            How the two chances are compared.

        Returns
        -------
        data frame
            As from :meth:`NonlinearICP.effect_table`.
        """
        horizon = self.horizon if horizon is None else horizon
        return self._effect_table(X, locals())

    def _options(self, horizon: Any, given: dict[str, Any]) -> dict[str, Any]:
        defaults = BaseICP.predict_intervention.__kwdefaults__ or {}
        if unknown := given.keys() - defaults.keys():
            raise TypeError(f"Unknown argument {min(unknown)!r}. Use horizon or {list(defaults)}.")
        return {**defaults, **given, "horizon": self.horizon if horizon is None else horizon}

    def _resolve_model(self, model: Any) -> Any:
        return SplineSurvival() if model is None else model

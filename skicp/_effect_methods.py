"""The methods of NonlinearICP that predict: with and without an intervention."""

from numbers import Integral
from typing import Any

from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils._param_validation import Interval, StrOptions, validate_parameter_constraints
from sklearn.utils.validation import check_is_fitted

from skicp._intervention import intervene, read_sets
from skicp._sample import Array, Columns, Label
from skicp._search import SearchResult
from skicp._validation import Schema, read_new_targets
from skicp.effects import Effect
from skicp.effects._bands import Query
from skicp.effects._bootstrap import SCHEMES
from skicp.effects._predictor import Predictor, Resampling
from skicp.effects._support import warn_if_outside
from skicp.exceptions import ModelRejectedError
from skicp.sets import union

_OPTIONS: dict[str, list[Any]] = {
    "interval": [StrOptions({"confidence", "prediction"})],
    "simultaneous": ["boolean"],
    "average": ["boolean"],
    "bootstrap": [StrOptions(set(SCHEMES))],
    "n_bootstrap": [Interval(Integral, 20, None, closed="left")],
    "block_length": [Interval(Integral, 1, None, closed="left")],
}


class PredictionMixin(RegressorMixin):
    """Reads what `NonlinearICP.fit` stored."""

    n_jobs: int | None
    _alpha: float
    _predictor: Predictor
    _result: SearchResult
    _schema: Schema

    @property
    def predictive_set_(self) -> tuple[Label, ...]:
        """The accepted set with the lowest held-out error, found when first asked for."""
        return self._result_when_fitted().named(self._predictive_columns())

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
        check_is_fitted(self)
        table = self._schema.read(X, type(self).__name__)
        return self._predictor.predict(self._predictive_columns(), table)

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
        truth = read_new_targets(X, y, self._predictor.sample.targets)
        return float(r2_score(truth, predictions, sample_weight=sample_weight))

    def predict_intervention(
        self,
        X: Any,
        do: Any = None,
        *,
        sets: Any = None,
        interval: str = "confidence",
        simultaneous: bool = False,
        average: bool = False,
        bootstrap: str = "auto",
        n_bootstrap: int = 200,
        block_length: int = 3,
    ) -> Effect:
        """Estimate E[Y | do(X = x)] for each row, with a band.

        All candidates are held at their values, so nothing flows through other columns.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The values that the candidates are set to.
        do : dict, table or None, default=None
            Overwrites columns of `X`. A dict maps a label to a scalar, to one value a row, or
            to a function of the column, as an array. A table replaces all of `X`.
        sets : list of sets, optional
            Use these sets, on your own assumption that one of them is the set of parents. By
            default, all sets that were not rejected; a rejected model then raises.
        interval : {"confidence", "prediction"}, default="confidence"
            Cover the expected target, or a new observation of it.
        simultaneous : bool, default=False
            Cover all rows at once, not each on its own.
        average : bool, default=False
            Return one row: the mean over the given rows, with its own interval.
        bootstrap : {"auto", "wild", "groups", "block"}, default="auto"
            Redraw noise by row, by whole group, or in blocks of time. ``"auto"`` is
            ``"block"`` if `fit` had `time`, else ``"groups"`` if it had `groups`, else
            ``"wild"``.
        n_bootstrap : int, default=200
            The number of bootstrap draws.
        block_length : int, default=3
            The length of a block, in time steps.

        Returns
        -------
        Effect
            The estimate and its band, at level ``1 - 2 * alpha``.
        """
        return self._effect(X, do, sets, locals(), is_contrast=False)

    def average_causal_effect(
        self,
        X: Any,
        do: Any,
        *,
        sets: Any = None,
        interval: str = "confidence",
        simultaneous: bool = False,
        average: bool = False,
        bootstrap: str = "auto",
        n_bootstrap: int = 200,
        block_length: int = 3,
    ) -> Effect:
        """Estimate E[Y | do(X = x̃)] - E[Y | do(X = x)] for each row, with a band.

        The effect is direct: all other candidates are held at their values. Where x̃ equals
        x, the estimate and the confidence band are exactly 0.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The baseline x.
        do : dict or table
            Makes x̃ from x. A dict maps a label to a scalar, to one value a row, or to a
            function of the column, as an array. A table is x̃ itself.
        sets : list of sets, optional
            As in :meth:`predict_intervention`.
        interval : {"confidence", "prediction"}, default="confidence"
            Cover the expected difference, or the difference between two independent new
            observations.
        simultaneous, average, bootstrap, n_bootstrap, block_length
            As in :meth:`predict_intervention`.

        Returns
        -------
        Effect
            The estimate and its band, at level ``1 - 2 * alpha``.
        """
        if do is None:
            raise ValueError("An effect needs an intervention. Pass do={label: value}.")
        return self._effect(X, do, sets, locals(), is_contrast=True)

    def _effect(
        self, X: Any, do: Any, sets: Any, options: dict[str, Any], is_contrast: bool
    ) -> Effect:
        result, owner = self._result_when_fitted(), type(self).__name__
        validate_parameter_constraints(_OPTIONS, options, owner)
        sample, prediction = self._predictor.sample, options["interval"] == "prediction"
        if len(sample.targets) > 1:
            raise ValueError("Effects are for one target. Fit each column of y on its own.")
        if prediction and options["average"]:
            raise ValueError("An average is no observation. Use interval='confidence' with it.")
        if sets is None and not result.accepted:
            raise ModelRejectedError(
                "Every set was rejected, so the data support no model of an intervention. See "
                "summary() for what to try, or pass sets=[...] to assume one."
            )
        chosen = result.not_rejected() if sets is None else read_sets(sets, self._schema)
        baseline = self._schema.read(X, owner)
        table = intervene(X, baseline, do, self._schema, owner)
        query = Query(
            table,
            baseline if is_contrast else None,
            self._alpha,
            prediction,
            options["simultaneous"],
            options["average"],
        )
        changed = tuple(k for k, column in enumerate(table) if column is not baseline[k])
        warn_if_outside(
            [table, baseline] if is_contrast else [table], union(chosen), changed, sample
        )
        resampling = Resampling(
            options["bootstrap"], options["n_bootstrap"], options["block_length"]
        )
        return self._predictor.effect(chosen, query, resampling, self.n_jobs)

    def _result_when_fitted(self) -> SearchResult:
        check_is_fitted(self)
        return self._result

    def _predictive_columns(self) -> Columns:
        return self._predictor.best_set(
            self._result.accepted or [self._result.closest], self.n_jobs
        )

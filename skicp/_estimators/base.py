"""What the estimators of one target share: `fit`, and the attributes that it sets."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skicp._base.estimators import Estimator, accepts_nan, draw_seed, refusing_weights, snapshot
from skicp._base.warning import warn
from skicp._compat import (
    CallbackSupportMixin,
    Constraints,
    HasMethods,
    Interval,
    StrOptions,
    check_parameters,
    with_callbacks,
)
from skicp._data.frames import count_columns
from skicp._data.labels import as_labels
from skicp._data.reading import RawInput, Reading, assemble, read_sample
from skicp._data.sample import Array, Label, Sample
from skicp._data.schema import Schema, candidate_positions
from skicp._data.targets import Expected
from skicp._data.variables import check_finite
from skicp._estimators.mixins import SELECTIONS, InterventionMixin, SelectionMixin, read_selection
from skicp._prediction.choice import Predictor
from skicp._prediction.rows import predict_rows
from skicp._report.diagnostics import assumption_warning, diagnose
from skicp._report.rejection import rejection_warning
from skicp._report.render import Summary
from skicp._report.summary import candidate_frame, summarize
from skicp._runtime.progress import Progress, querying
from skicp._search.fit import Fit, find_invariant_sets, fit_of
from skicp._search.plan import Plan
from skicp.exceptions import AssumptionWarning, ModelRejectedWarning
from skicp.independence._base import COMMON_CONSTRAINTS, TOLERANCES
from skicp.independence._registry import (
    drops_missing,
    inherit,
    instantiate,
    preparable,
    with_tolerance,
)
from skicp.plotting._effect_table import MainPicture
from skicp.plotting._style import illustrated

_LABELS = [str, Integral, "array-like", set, None]
_CHOICE = "choice of a model"
_COUNT = Interval(Integral, 1, None, closed="left")
_SIZE = Interval(Integral, 0, None, closed="left")


class BaseICP(CallbackSupportMixin, InterventionMixin, SelectionMixin, Estimator, ABC):
    """A subclass lists the parameters, and says which kind of target and model it takes."""

    diagnostics_: list[Any]
    environment_type: str
    max_sets: int | None
    missing: str
    model_rejected_: bool
    non_descendants: Any
    prune: bool
    random_state: Any
    result_: Fit
    screening: Any
    test: Any
    tolerance: float | str
    _model_parameter: str
    _predictor_: Predictor
    _target: Expected

    __metadata_request__fit = {"environment": True, "groups": True, "time": True}

    _parameter_constraints: Constraints = {
        "test": [str, HasMethods(["fit"]), None],
        "alpha": [Interval(Real, 0, 1, closed="neither")],
        "tolerance": [*TOLERANCES, StrOptions({"auto"})],
        "max_invalid_environments": [_SIZE],
        "environment": _LABELS,
        "groups": _LABELS,
        "time": _LABELS,
        "max_set_size": [_SIZE, None],
        "always_include": _LABELS,
        "non_descendants": [*_LABELS, callable],
        "screening": [_SIZE, StrOptions({"auto"}), HasMethods(["fit", "get_support"]), None],
        "screening_fraction": [Interval(Real, 0, 1, closed="neither"), None],
        "prune": ["boolean"],
        "max_sets": [_COUNT, None],
        "linear_first": ["boolean"],
        "selection": [StrOptions(set(SELECTIONS)), list, tuple],
        "n_jobs": [Integral, None],
        "shift_factor": [Interval(Real, 1, np.inf, closed="both")],
        "verbose": ["verbose"],
        "memory": [str, os.PathLike, HasMethods(["cache"]), None],
        **COMMON_CONSTRAINTS,
    }

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too.

        A nested parameter of the test or the model can also be set when that is None or a
        name, which is then replaced by the estimator that it stands for.

        Parameters
        ----------
        **params : dict
            The parameters.

        Returns
        -------
        self
            The estimator.
        """
        for name, resolve in (("test", instantiate), (self._model_parameter, self._resolve_model)):
            value = params.get(name, getattr(self, name))
            if isinstance(value, str | None) and any(k.startswith(f"{name}__") for k in params):
                params[name] = resolve(value)
        return super().set_params(**params)

    @refusing_weights
    def fit(
        self, X: Any, y: Any, *, environment: Any = None, groups: Any = None, time: Any = None
    ) -> Self:
        """Test the sets of candidates.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidate causes. A text or categorical column is one candidate.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The target, of the kind that the estimator takes.
        environment : array-like of shape (n_samples,) or (n_samples, n_columns), optional
            The environment of each row, unless the constructor names its column. Without
            any, `time` is the environment; with `non_descendants`, neither is needed.
        groups : array-like of shape (n_samples,), optional
            Rows that share a value are dependent: one country, one patient.
        time : array-like of shape (n_samples,), optional
            Rows that are close in time are dependent; see :doc:`/time_series`.

        Returns
        -------
        self
            The fitted estimator. After an error or an interrupt it is unfitted.
        """
        forget_fit(self)
        check_parameters(self)
        read_selection(self.selection)
        self._fit(X, y, {"environment": environment, "groups": groups, "time": time})
        if self.model_rejected_:
            warn(rejection_warning(self.result_.result), ModelRejectedWarning)
        if diagnostics := diagnose(self.result_):
            warn(assumption_warning(diagnostics), AssumptionWarning)
        return self

    @property
    def defining_sets_(self) -> list[tuple[Label, ...]]:
        """The minimal sets that each hold a parent, found when first asked for.

        There are none when the empty set is accepted, or no set is. Past 10,000 the list is
        cut, with a warning. After screening, it has only those that a fresh screening has checked.
        """
        result = fit_of(self).result
        return [result.named(columns) for columns in result.defining]

    def min_parents(self, labels: Any) -> int:
        """Return a lower confidence bound on how many of some candidates are parents.

        It is their smallest overlap with an accepted set, and holds with probability
        ``1 - alpha`` for all choices at once, also those made after seeing the result
        (arXiv 2401.03834).

        Parameters
        ----------
        labels : label or list of labels
            The candidates.

        Returns
        -------
        int
            The bound. It is 0 if every set was rejected. After screening, it is also 0 unless the
            labels include one of `defining_sets_`.
        """
        fit = fit_of(self)
        return fit.result.min_parents(candidate_positions(labels, fit.schema, "labels"))

    def summary(self) -> Summary:
        """Say in words what was found: the verdict, the effects, the doubts and one next step.

        Returns
        -------
        str
            Text to print, which a notebook shows as tables. Its ``write_html(path)`` writes a
            file to send.
        """
        with querying(self, "effect"):
            summary = summarize(fit_of(self), getattr(self, "horizon", None))
        return illustrated(summary, MainPicture, self, len(self.result_.result.free))

    def to_frame(self) -> Any:
        """Return one row per candidate.

        Returns
        -------
        data frame
            Indexed by candidate, with ``pvalue``, ``robustness`` and ``verdict``. The verdict is
            ``"parent"``, ``"assumed"``, ``"undecided"`` or ``"screened out"``. Without pandas the
            frame is from polars, with a column ``candidate``.
            With `non_descendants`, ``uses_non_descendants`` marks the claims that rest on them,
            and ``confounding`` is the share of the residual variance, of both the parent and the
            target, that a hidden cause must explain to erase such a parent's effect on the mean.
        """
        return candidate_frame(fit_of(self))

    @property
    def predictive_set_(self) -> tuple[Label, ...]:
        """The columns that :meth:`predict` uses, chosen when first asked for.

        It **need not be an accepted set**. The accepted sets compete with all columns, by their
        error on held-out environments plus what `shift_factor` charges a set that is not
        invariant. The first prediction warns if an accepted set loses; see :doc:`/prediction`.
        """
        with querying(self, _CHOICE):
            choice = self._predictor().choice(self.n_jobs)
        return self.result_.result.named(choice.columns)

    @abstractmethod
    def _resolve_model(self, model: Any) -> Any:
        """Return the estimator that the value of the model's parameter stands for."""

    def _effect_model(self, model: Any) -> Any:
        return model

    def _store(self, arguments: dict[str, Any]) -> None:
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    @with_callbacks
    def _fit(self, X: Any, y: Any, passed: dict[str, Any]) -> None:
        plan = replace(self._plan(), for_detector=isinstance(X, RawInput) and X.for_detector)
        sample, schema = self._read(X, y, passed, plan, self._target)
        with Progress(self) as progress:
            fit = find_invariant_sets(sample, schema, plan, progress)
            attributes = self._attributes(fit)
            progress.finish(X=X, y=y, reconstruction_attributes=attributes)
        # In one step, so that an interrupt leaves all of it or none.
        self.__dict__.update(attributes)

    def _read(
        self, X: Any, y: Any, passed: dict[str, Any], plan: Plan, target: Expected
    ) -> tuple[Sample, Schema]:
        """Read the table and its roles, which are `passed` or named by the parameters."""
        if isinstance(X, RawInput):
            # The graph and the detector read their table once, for all of its targets.
            plan.refuse_if_hopeless(len(X.table) - len(X.reserved))
            return assemble(X, [y], False, self._reading(), for_search=True)
        named = {role: as_labels(getattr(self, role)) for role in passed}
        plan.refuse_if_hopeless(count_columns(X) - len(set().union(*named.values())))
        reading = replace(self._reading(), target=target)
        return read_sample(X, y, passed, reading, named=named, for_search=True)

    def _plan(self) -> Plan:
        model = snapshot(getattr(self, self._model_parameter))
        resolved = {
            "screening": snapshot(self.screening),
            "model": self._effect_model(self._resolve_model(model)),
            "averages": model is None,
            "estimates_tolerance": isinstance(self.tolerance, str),
            "test": snapshot(self._test()),
            "seed": draw_seed(self.random_state),
        }
        settings = vars(self) | resolved
        return Plan(**{s.name: settings[s.name] for s in fields(Plan) if s.name in settings})

    def _test(self) -> Any:
        test = inherit(self.test, regressor=getattr(self, self._model_parameter))
        return with_tolerance(test, 0.0 if isinstance(self.tolerance, str) else self.tolerance)

    def _reading(self) -> Reading:
        """Return how input is read. What is left at its default here, the test may settle."""
        test, environment_type = self._test(), self.environment_type
        if environment_type == "auto":
            environment_type = getattr(test, "environment_type", "auto")
        drops = self.missing == "drop" or drops_missing(test)
        allow_nan = accepts_nan(preparable(test)) and not self.linear_first
        missing, needs_environment = "drop" if drops else "raise", self.non_descendants is None
        return Reading(environment_type, allow_nan, missing, self._target, needs_environment)

    def _attributes(self, fit: Fit) -> dict[str, Any]:
        result = fit.result
        return {
            "causal_parents_": result.named(result.parents),
            "causal_ancestors_": result.named(result.ancestors),
            "accepted_sets_": [result.named(columns) for columns in result.accepted],
            "set_pvalues_": {result.named(s): pvalue for s, pvalue in result.pvalues.items()},
            "pvalues_": result.candidate_pvalues(),
            "robustness_": result.robustness(),
            "tolerance_": result.tolerance,
            "min_tolerance_": result.min_tolerance,
            "model_rejected_": result.all_rejected,
            "untested_sets_": [result.named(columns) for columns in result.untested],
            "invalid_environments_": result.invalid_environments,
            "diagnostics_": list(diagnose(fit)),
            "candidates_": fit.sample.labels,
            "screened_candidates_": result.named(result.columns),
            "environment_type_": fit.sample.environment_type,
            "test_": with_tolerance(snapshot(fit.test), result.tolerance),
            "result_": fit,
            "_predictor_": Predictor(fit),
            **fit.schema.attributes(),
        }

    def _predictor(self) -> Predictor:
        check_is_fitted(self)
        return self._predictor_

    def _predict(self, X: Any) -> Array:
        with querying(self, _CHOICE):
            return predict_rows(self._predictor(), X, type(self).__name__, self.n_jobs)

    def __sklearn_is_fitted__(self) -> bool:
        return "result_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.target_tags.required = True
        with suppress(ValueError):
            tags.input_tags.allow_nan = self._reading().takes_missing
        return tags


def score_known(
    metric: Callable[..., Any], fit: Fit, truth: Array, predictions: Array, weights: Any
) -> float:
    """Apply a metric; with missing="drop", to the rows that have a target."""
    if len(truth) != len(predictions):
        raise ValueError(f"X has {len(predictions)} rows and y has {len(truth)}. Pass one per row.")
    check_finite(truth, "y", allow_nan=fit.sample.drops_missing)
    known = ~np.isnan(truth).any(axis=1)
    weights = None if weights is None else np.asarray(weights)[known]
    return float(metric(truth[known], predictions[known], sample_weight=weights))


def forget_fit(estimator: Any) -> None:
    for name in [name for name in vars(estimator) if name.endswith("_")]:
        delattr(estimator, name)

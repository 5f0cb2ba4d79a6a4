"""A model of any kind, fitted to any set, with its held-out residuals and bootstrap refits."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from skicp._base.warning import paced
from skicp._data.sample import Array, Column, Columns, Sample, encode, indicators, is_constant
from skicp.effects._bootstrap import Noise, Resampling, noise_chunks, resampled_rows
from skicp.regression._additive import AdditiveModel, Predictors
from skicp.regression._foreign import (
    ClassModel,
    HeldOut,
    checked_predictions,
    fit_on,
    predicts_classes,
)
from skicp.regression._index import Index
from skicp.regression._refits import Refitter
from skicp.regression._regressor import SharedSplines
from skicp.regression._residuals import likelihood_of
from skicp.regression._survival import Cox

# Takes a table of all candidates, and returns one row of values for each of its functions.
Functions = Callable[[Sequence[Column]], Array]

# The best fit has a bias as large as its noise, so bands come from a lighter one.
_LIGHTER_STEPS, _LEAST_DEGREES_OF_FREEDOM = 2, 5.0
# A feature with a heavier penalty passes on a 90,000th of its noise's variance, so draws skip it.
_MOST_PENALTY = 300.0
# As for a number, bands come from a lighter fit than the best one.
_LIGHTER = 4.0


@dataclass(frozen=True)
class Refits:
    """Functions in the order: estimate, centre of the band, then one per bootstrap draw.

    `parts` yields them in pieces. It can be read again only if `n_bytes` is finite. `limits`
    bounds the values; those of a probability also make its draws skewed.
    """

    parts: Any
    residuals: Array
    n_bytes: float
    n_units: int
    limits: tuple[float, float] = (-np.inf, np.inf)
    # With an index, the functions read the table that this gives.
    index: Index | None = None


@dataclass(frozen=True)
class MeanModel:
    """A set's model of what averages are of: a number, or the chance of each class or of survival.

    Arrays have a row for each of those, and a column for each fitted row.
    """

    functions: Sequence[Functions]  # one, or one without each fold
    responses: Array
    residuals: Array
    leave_out: Array  # what leaving out a row, or its group, adds to its residual
    folds: Array | None = None
    fitted: Sequence[Column] = ()  # the set's columns, if there are folds
    index: Index | None = None

    def predict(self, table: Sequence[Column], rows: Array | None) -> Array:
        """Predict a table, whose rows may stem from some fitted `rows`."""
        table = table if self.index is None else self.index(table)
        if self.folds is None:
            return np.atleast_2d(self.functions[0](table)[0].T)
        folds = self.folds[self._likest_rows(table) if rows is None else rows]
        values = np.empty((len(self.responses), len(folds)))
        for fold in np.unique(folds):
            own = [column.take(folds == fold) for column in table]
            values[:, folds == fold] = self.functions[fold](own)[0].T
        return values

    def _likest_rows(self, table: Sequence[Column]) -> Array:
        """Recognise fitted rows by their finest column, lest a model that saw one predict it."""
        asked = {column.label: column.values for column in table}
        varying = [c for c in self.fitted if not is_constant(asked[c.label])]
        if not varying:
            return np.arange(len(table[0].values)) % self.responses.shape[1]
        finest = max(varying, key=lambda column: len(np.unique(column.values)))
        order = np.argsort(finest.values)
        return order.take(np.searchsorted(finest.values[order], asked[finest.label]), mode="clip")


class Models(ABC):
    """One kind of model, prepared on a sample for all sets of its candidates."""

    sample: Sample

    @abstractmethod
    def predictor(self, columns: Columns, which: int = 0) -> Functions: ...

    @abstractmethod
    def held_out_residuals(self, columns: Columns, which: int = 0) -> Array: ...

    @abstractmethod
    def refits(self, columns: Columns, resampling: Resampling, budget: float) -> Refits: ...

    @abstractmethod
    def mean_model(self, columns: Columns, horizon: float | None) -> MeanModel: ...

    def index_for(self, columns: Columns) -> Index | None:
        """Return the index that a set's model lacks. A user's model is not second-guessed."""
        return None


class _KeepsLast:
    """A set's fit is asked for several times in a row. Unlike `lru_cache`, this can be pickled."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.last = function, dict[tuple[Any, ...], Any]()

    def __call__(self, *arguments: Any) -> Any:
        if (value := self.last.get(arguments)) is None:
            value = self.function(*arguments)
            self.last = {arguments: value}
        return value


class SplineModels(Models):
    """All sets from one design. A linear smoother refits by one matrix product."""

    def __init__(self, regressor: Any, sample: Sample, seed: int) -> None:
        self.sample, self.seed = sample, seed
        self.splines = SharedSplines(regressor, sample.candidates, sample.y.T)
        self.groups = sample.clusters
        self._noise: Noise | None = None
        self._fit = _KeepsLast(self.splines.fit)

    def predictor(self, columns: Columns, which: int = 0) -> Functions:
        path, fit = self._fit(columns, which)
        function = self.splines.functions(columns, path, fit.coefficients, which)
        return function.faded(path.design, fit.smoother)

    def held_out_residuals(self, columns: Columns, which: int = 0) -> Array:
        path, fit = self._fit(columns, which)
        residuals = path.design.responses[which] - fit.fitted
        return Refitter(path.design, fit.smoother).leave_out_residuals(residuals, self.groups)

    def index_for(self, columns: Columns) -> Index | None:
        return Index.if_needed(self.sample, columns, self._residuals(columns)[None])

    def mean_model(self, columns: Columns, horizon: float | None) -> MeanModel:
        own = self._residuals(columns)[None]
        if self.groups is None:
            leave_out = _mean_leave_out(own, self._fit(columns, 0)[1].smoother.degrees_of_freedom)
        else:
            leave_out = self.held_out_residuals(columns) - own
        return MeanModel([self.predictor(columns)], self.sample.y.T, own, leave_out)

    def _residuals(self, columns: Columns) -> Array:
        path, fit = self._fit(columns, 0)
        return path.design.responses[0] - fit.fitted

    def refits(self, columns: Columns, resampling: Resampling, budget: float) -> Refits:
        path, fit = self._fit(columns, 0)
        design, light = (
            path.design,
            path.lighter(fit.smoother, _LIGHTER_STEPS, _LEAST_DEGREES_OF_FREEDOM),
        )
        center = light.solve(design.project(fit.response[None], light.width))
        fitted = design.expand(center)[0]
        if (noise := self._noise) is None or noise.resampling != resampling:
            noise = self._noise = Noise(resampling, self.sample, self.seed)
        scheme = noise.scheme.suited_to(fit.response - fitted)
        refitter = Refitter(design, light, _MOST_PENALTY)
        groups = scheme.units if resampling.scheme == "series" else self.groups
        residuals = refitter.leave_out_residuals(fit.response - fitted, groups)
        # The smoother is linear, so a refit to the fit plus noise is the sum of two refits.
        smoothed_again = light.solve(design.gram[: light.width, : light.width] @ center)
        draws = [
            smoothed_again + refitter.coefficients(chunk)
            for chunk in noise.chunks(scheme, residuals.astype(refitter.dtype))
        ]
        coefficients = np.hstack([fit.coefficients, center, *draws])
        unclipped = residuals + design.responses[0] - fit.response
        # Only the estimate is faded. The draws swing, so the band is wide where data lack.
        functions = self.splines.functions(columns, path, coefficients).faded(design, fit.smoother)
        return Refits(
            [functions], unclipped, coefficients.nbytes + unclipped.nbytes, scheme.n_units
        )


@dataclass(frozen=True)
class _Probabilities:
    """`n_classes` counts those that the fitted rows lack, too; it is 0 for survival."""

    predictors: Predictors
    transform: Callable[[Array], Array]
    present: Array
    n_classes: int

    def __call__(self, table: Sequence[Column]) -> Array:
        values = self.transform(self.predictors(table))
        if len(self.present) >= self.n_classes:
            return values
        complete = np.zeros((*values.shape[:2], self.n_classes))
        complete[..., self.present] = values
        return complete


class LikelihoodModels(Models):
    """The additive models of classes and survival, whose refits are one Newton step."""

    def __init__(self, model: AdditiveModel, sample: Sample, seed: int) -> None:
        self.sample, self.seed = sample, seed
        self.likelihood = likelihood_of(sample.targets[0], sample.durations)
        self.shared = model.prepare(sample.candidates, self.likelihood, sample.n_rows)
        self._fit = _KeepsLast(self.shared.fit)

    def predictor(self, columns: Columns, which: int = 0) -> Functions:
        """Return the classes' probabilities, or a survival target's risk score."""
        coefficients = self._fit(columns).coefficients[None]
        if self.sample.durations is not None:
            return self.shared.functions(columns, coefficients).splines
        return self._probabilities(columns, coefficients)

    def held_out_residuals(self, columns: Columns, which: int = 0) -> Array:
        """These models are rigid enough for their own residuals to serve."""
        residuals = self._fit(columns).state.residuals
        return residuals[min(which, len(residuals) - 1)]

    def index_for(self, columns: Columns) -> Index | None:
        return Index.if_needed(self.sample, columns, self._fit(columns).state.residuals)

    def mean_model(self, columns: Columns, horizon: float | None) -> MeanModel:
        fit, target = self._fit(columns), self.sample.targets[0]
        if isinstance(self.likelihood, Cox):
            assert horizon is not None
            coefficients, survived = self.likelihood.at_horizon(fit, horizon)
            responses = survived[None]
        else:
            coefficients, responses = fit.coefficients, _class_indicators(target)
        function = self._probabilities(columns, coefficients[None])
        residuals = responses - function(self.sample.candidates or (target,))[0].T
        leave_out = _mean_leave_out(residuals, fit.degrees_of_freedom.mean(axis=0).sum())
        return MeanModel([function], responses, residuals, leave_out)

    def refits(self, columns: Columns, resampling: Resampling, budget: float) -> Refits:
        best, light = self._fit(columns), self.shared.fit(columns, _LIGHTER)
        estimate, center = (
            self.likelihood.linearise(fit, resampling.horizon) for fit in (best, light)
        )
        residuals = light.state.residuals[-1]
        scheme = resampling.scheme_for(self.sample).suited_to(residuals)
        rng, draws = np.random.default_rng([self.seed, 4]), []
        for signs in noise_chunks(scheme, np.ones(len(residuals)), resampling.n_draws, self.seed):
            # The prior's noise stands for the bias of smoothing.
            prior = rng.normal(size=(len(signs), *light.coefficients.shape)) * np.sqrt(
                light.penalty
            )
            draws.append(center.coefficients + center.shifts(signs, prior))
        coefficients = np.concatenate([[estimate.coefficients, center.coefficients], *draws])
        functions = self._probabilities(columns, coefficients)
        return Refits([functions], residuals[:0], coefficients.nbytes, scheme.n_units, (0.0, 1.0))

    def _probabilities(self, columns: Columns, coefficients: Array) -> _Probabilities:
        target, predictors = self.sample.targets[0], self.shared.functions(columns, coefficients)
        present = np.unique(target.values).astype(int)
        return _Probabilities(
            predictors, self.likelihood.probabilities, present, len(target.levels or ())
        )


@dataclass(frozen=True)
class _Fitted:
    model: Any
    members: Columns
    copies: int = 1

    def __call__(self, table: Sequence[Column]) -> Array:
        X = encode([table[member] for member in self.members], len(table[0].values))
        values = checked_predictions(self.model.predict(X))
        values = values if isinstance(self.model, ClassModel) else values.ravel()
        return np.repeat(values[None], self.copies, axis=0)


class RefittedModels(Models):
    """Any regressor of the target's mean, cloned and fitted for each set and each draw."""

    def __init__(self, model: Any, sample: Sample, seed: int) -> None:
        self.model, self.sample, self.seed = model, sample, seed
        self.held_out = HeldOut(model, sample, sample.clusters, seed)

    def predictor(self, columns: Columns, which: int = 0) -> _Fitted:
        return self._fit(columns, self.sample.targets[which].values)

    def held_out_residuals(self, columns: Columns, which: int = 0) -> Array:
        return self.held_out.residuals(columns, which)

    def refits(self, columns: Columns, resampling: Resampling, budget: float) -> Refits:
        base, residuals = self.predictor(columns), self.held_out_residuals(columns)
        scheme = resampling.scheme_for(self.sample).suited_to(residuals)
        y, limits, n_draws = self.sample.targets[0].values, self._limits(), resampling.n_draws

        def parts() -> Iterator[Functions]:
            yield _Fitted(base.model, base.members, copies=2)
            if np.isfinite(limits[0]):
                # New noise would give values that a model of counts, amounts or classes refuses.
                for rows in paced(resampled_rows(scheme, n_draws, self.seed), n_draws):
                    yield self._fit(columns, y, rows)
                return
            fitted = base(self.sample.candidates or self.sample.targets)[0]
            chunks = noise_chunks(scheme, residuals, n_draws, self.seed)
            for noise in paced(chain.from_iterable(chunks), n_draws):
                yield self._fit(columns, fitted + noise)

        # Hundreds of forests can fill the memory; those are used one at a time, and dropped.
        n_bytes = _size_of(base.model) * (n_draws + 1)
        if n_bytes > budget:
            return Refits(parts(), residuals, np.inf, scheme.n_units, limits)
        return Refits(list(parts()), residuals, n_bytes, scheme.n_units, limits)

    def mean_model(self, columns: Columns, horizon: float | None) -> MeanModel:
        folds, sample = np.unique(self.held_out.folds, return_inverse=True)[1], self.sample
        y, responses = sample.targets[0].values, self._responses()
        functions = [self._fit(columns, y, folds != fold) for fold in range(folds.max() + 1)]
        model = MeanModel(
            functions, responses, responses, 0 * responses, folds, sample.select(columns)
        )
        predictions = model.predict(sample.candidates or sample.targets, np.arange(sample.n_rows))
        return replace(model, residuals=responses - predictions)

    def _responses(self) -> Array:
        return self.sample.y.T

    def _limits(self) -> tuple[float, float]:
        y = self.sample.targets[0].values
        if predicts_classes(self.model):
            return y.min(), y.max()
        return 0.0 if y.min() >= 0 else -np.inf, np.inf

    def _fit(self, columns: Columns, y: Array, rows: Any = slice(None)) -> _Fitted:
        model = self._fit_model(self.sample.matrix(columns)[rows], y[rows])
        return _Fitted(model, self.sample.varying(columns))

    def _fit_model(self, X: Array, y: Array) -> Any:
        return fit_on(self.model, X, y, self.seed)


class RefittedClassModels(RefittedModels):
    """Models of each class's probability."""

    def held_out_residuals(self, columns: Columns, which: int = 0) -> Array:
        return self.held_out.class_residuals(columns)[
            which if len(self.sample.targets[0].levels or ()) > 2 else -1
        ]

    def _responses(self) -> Array:
        return _class_indicators(self.sample.targets[0])

    def _limits(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _fit_model(self, X: Array, y: Array) -> Any:
        return ClassModel(self.model, X, y, len(self.sample.targets[0].levels or ()), self.seed)


def _mean_leave_out(residuals: Array, degrees_of_freedom: float) -> Array:
    """Return what leaving out a row of the mean leverage adds to its residual."""
    leverage = min(degrees_of_freedom / residuals.shape[1], 0.9)
    return residuals * leverage / (1 - leverage)


def _class_indicators(target: Column) -> Array:
    return indicators(target.values, len(target.levels or ()))


def _size_of(model: Any) -> float:
    try:
        return len(pickle.dumps(model))
    except (pickle.PicklingError, AttributeError, TypeError):
        return np.inf

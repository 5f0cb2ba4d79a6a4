"""Any regressor or classifier, cloned and fitted for each set and each draw."""

import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from skicp._base import paced
from skicp._data import Array, Column, Columns, Sample, encode
from skicp.effects._bootstrap import Resampling, noise_chunks, resampled_rows
from skicp.effects._models import Functions, Models, Refits
from skicp.regression import (
    ClassModel,
    HeldOut,
    checked_predictions,
    fit_on,
    likelihood_of,
    predicts_classes,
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
    """Models of the target's mean."""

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

    def explained(self, columns: Columns) -> float:
        null = likelihood_of(self.sample.targets[0], None).null_state.residuals
        return float(1 - np.mean(self.held_out.class_residuals(columns) ** 2) / np.mean(null**2))

    def _limits(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _fit_model(self, X: Array, y: Array) -> Any:
        return ClassModel(self.model, X, y, len(self.sample.targets[0].levels or ()), self.seed)


def _size_of(model: Any) -> float:
    try:
        return len(pickle.dumps(model))
    except (pickle.PicklingError, AttributeError, TypeError):
        return np.inf

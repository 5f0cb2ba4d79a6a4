"""Predictions and bands from the sets of a search, fitted when they are first needed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from skicp._base import one_blas_thread
from skicp._data import Array, Column, Columns, Sample
from skicp._search import SetRunner, SetTask
from skicp.effects._bands import Band, Query, set_band
from skicp.effects._bootstrap import Scheme, make_scheme
from skicp.effects._models import Functions, Refits, prepare_models
from skicp.effects._result import Effect
from skicp.sets import minimal_sets

_CACHE_BYTES = 300e6


@dataclass(frozen=True)
class Resampling:
    scheme: str
    n_draws: int
    block_length: int


class Predictor:
    """Holds the training sample, and keeps what it has fitted for later calls."""

    def __init__(self, regressor: Any, sample: Sample, seed: int) -> None:
        self.regressor, self.sample, self.seed = regressor, sample, seed
        self._best: Columns | None = None
        self._functions: dict[Columns, list[Functions]] = {}
        self._refits: dict[tuple[Resampling, Columns], Refits] = {}

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "_refits": {}}
        state.pop("models", None)
        return state

    @cached_property
    def models(self) -> Any:
        with one_blas_thread():
            return prepare_models(self.regressor, self.sample, self.seed)

    def best_set(self, sets: Sequence[Columns], n_jobs: int | None) -> Columns:
        """Return the set with the lowest held-out error; on a tie, the first."""
        if self._best is None and len(sets) > 1:
            score = partial(_held_out_error, self.models, self.sample.y.var(axis=0))
            self._best = min(sets, key=self._map(score, sets, n_jobs).__getitem__)
        return sets[0] if self._best is None else self._best

    def predict(self, columns: Columns, table: Sequence[Column]) -> Array:
        with one_blas_thread():
            if columns not in self._functions:
                targets = range(len(self.sample.targets))
                self._functions[columns] = [self.models.predictor(columns, k) for k in targets]
            values = np.vstack([function(table) for function in self._functions[columns]])
        return values[0] if len(values) == 1 else values.T

    def effect(
        self, sets: Sequence[Columns], query: Query, resampling: Resampling, n_jobs: int | None
    ) -> Effect:
        bands = self._bands(sets, query, resampling, n_jobs)
        lower, upper = (bands[sets[0]][side].copy() for side in (1, 2))
        for _, low, high in bands.values():
            np.minimum(lower, low, out=lower)
            np.maximum(upper, high, out=upper)
        estimate = np.mean([bands[columns][0] for columns in minimal_sets(sets)], axis=0)
        labels = self.sample.labels
        per_set = {
            tuple(labels[column] for column in columns): Effect(*bands[columns], 1 - query.alpha)
            for columns in sets
        }
        return Effect(estimate, lower, upper, max(1 - 2 * query.alpha, 0.0), per_set)

    def _bands(
        self, sets: Sequence[Columns], query: Query, resampling: Resampling, n_jobs: int | None
    ) -> dict[Columns, Band]:
        scheme = make_scheme(resampling.scheme, self.sample, resampling.block_length)
        bands, missing = {}, []
        with one_blas_thread():
            for columns in sets:
                if query.is_zero(columns):
                    bands[columns] = query.zero_band()
                elif refits := self._refits.get((resampling, columns)):
                    bands[columns] = set_band(query, columns, refits, scheme.n_units, self.sample)
                else:
                    missing.append(columns)
        if missing:
            room = _CACHE_BYTES - sum(refits.n_bytes for refits in self._refits.values())
            job = _BandJob(
                self.models,
                self.sample,
                query,
                scheme,
                resampling.n_draws,
                self.seed,
                room / len(missing),
            )
            for columns, (bands[columns], kept) in self._map(job, missing, n_jobs).items():
                if kept is not None:
                    self._refits[resampling, columns] = kept
        return bands

    def _map(
        self, function: Callable[[Columns], Any], sets: Sequence[Columns], n_jobs: int | None
    ) -> dict[Columns, Any]:
        with SetRunner(SetTask(function, self.sample.labels), len(sets), n_jobs) as runner:
            return {columns: result for batch in runner.run(sets) for columns, result in batch}


@dataclass(frozen=True)
class _BandJob:
    """Bootstrap one set. The refits come back too if they fit in `budget` bytes."""

    models: Any
    sample: Sample
    query: Query
    scheme: Scheme
    n_draws: int
    seed: int
    budget: float

    def __call__(self, columns: Columns) -> tuple[Band, Refits | None]:
        refits = self.models.refits(columns, self.scheme, self.n_draws, self.seed, self.budget)
        band = set_band(self.query, columns, refits, self.scheme.n_units, self.sample)
        return band, refits if refits.n_bytes <= self.budget else None


def _held_out_error(models: Any, variances: Array, columns: Columns) -> float:
    errors = [np.mean(models.held_out_residuals(columns, k) ** 2) for k in range(len(variances))]
    # Rounded, so that a column that adds nothing does not win by floating-point noise.
    return float(np.float32(np.sum(errors / variances)))

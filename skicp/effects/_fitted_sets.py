"""Bands and shares explained for the sets of a fit, whose models are fitted when first needed."""

import copy
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from skicp._base.threads import one_blas_thread
from skicp._data.folds import environment_folds
from skicp._data.sample import MIN_ROWS, Array, Columns, Label, Sample
from skicp._runtime.clock import Workload
from skicp._runtime.progress import counted
from skicp._runtime.workers import SetRunner
from skicp._search.fit import Fit
from skicp.effects._bands import Band, Query, set_band
from skicp.effects._bootstrap import Resampling
from skicp.effects._indices import Indices
from skicp.effects._instrumental import instrumental_band
from skicp.effects._models import (
    LikelihoodModels,
    Models,
    Refits,
    RefittedClassModels,
    RefittedModels,
    SplineModels,
)
from skicp.independence._registry import offers
from skicp.regression._residuals import is_additive_model, is_spline

_CACHE_BYTES = 300e6


@dataclass(frozen=True)
class Part:
    """The rows that some sets use. `kept` are the candidates that `sample` has."""

    sample: Sample
    kept: Columns
    model: Any
    seed: int

    @cached_property
    def models(self) -> Models:
        kind: Callable[[Any, Sample, int], Models] = RefittedModels
        if is_spline(self.model):
            kind = SplineModels
        elif is_additive_model(self.model):
            kind = LikelihoodModels
        elif isinstance(self.model, OfClasses):
            return RefittedClassModels(self.model.classifier, self.sample, self.seed)
        with one_blas_thread():
            return kind(self.model, self.sample, self.seed)

    @cached_property
    def splits(self) -> list[tuple["Part", Array]]:
        """For each fold that can be held out: the other rows, and a mask of its own."""
        folds = environment_folds(self.sample).of_row
        pairs = [(self.sample.take(folds != k), folds == k) for k in set(folds)]
        return [
            (replace(self, sample=train), test)
            for train, test in pairs
            if train.n_rows >= MIN_ROWS // 2 and train.target_varies
        ]

    def refits(
        self, columns: Columns, moved: Columns | None, resampling: Resampling, budget: float
    ) -> Refits:
        """Bootstrap a set's model, with index curves for the `moved` columns if those are given."""
        inner = self.inner(columns)
        indices = None if moved is None else Indices.fitted(self.sample, inner, self.inner(moved))
        if indices is None:
            return self.models.refits(inner, resampling, budget)
        sample = replace(self.sample, candidates=tuple(indices(self.sample.candidates)))
        everything = tuple(range(len(sample.candidates)))
        models = Part(sample, everything, self.model, self.seed).models
        return replace(models.refits(everything, resampling, budget), indices=indices)

    def inner(self, columns: Columns) -> Columns:
        return tuple(map(self.kept.index, columns))


PartFunction = Callable[[Part | None, Columns], Any]
# The environments that each set leaves out.
LeftOut = dict[Columns, tuple[Any, ...]]


@dataclass(frozen=True)
class OfClasses:
    """Marks a classifier that models each class's probability, and not a mean."""

    classifier: Any


class Parts:
    """Gives each set its rows. Sets that use the same ones share their preparation."""

    def __init__(self, fit: Fit) -> None:
        self.sample, self.model = fit.sample, fit.plan.model
        # Without a seed of the user's, the same data still give the same report.
        self.seed = 0 if fit.plan.random_state is None else fit.plan.seed
        self.whole = self.sample.complete_columns(fit.result.space.columns)
        self._shared: dict[tuple[Any, ...], Part] = {}

    def __call__(self, columns: Columns, without: tuple[Any, ...]) -> Part | None:
        """Return None if too few rows are left for a model."""
        is_shared = set(columns) <= set(self.whole)
        if is_shared and without in self._shared:
            return self._shared[without]
        rows, kept = self.sample.usable_rows(columns, without), self.whole if is_shared else columns
        sample = self.sample.only(kept).take(rows) if rows.sum() >= MIN_ROWS else None
        if sample is None or not sample.target_varies:
            return None
        part = Part(sample, kept, self.model, self.seed)
        return self._shared.setdefault(without, part) if is_shared else part


class FittedSets:
    """Keeps what it has fitted for later calls."""

    def __init__(self, fit: Fit) -> None:
        self.parts, self.result, self.sample = Parts(fit), fit.result, fit.sample
        self.has_instruments = offers(fit.test).effects == "instruments"
        self._explained: dict[Columns, float] = {}
        self._refits: dict[tuple[Any, ...], Refits] = {}
        self._needs_indices: dict[tuple[Any, ...], bool] = {}

    def __getstate__(self) -> dict[str, Any]:
        parts = copy.copy(self.parts)
        parts._shared = {}
        return {**vars(self), "parts": parts, "_refits": {}}

    def part(self, columns: Columns) -> Part | None:
        return self.parts(columns, self.result.left_out_by(columns))

    def explained(self, sets: Sequence[Columns], n_jobs: int | None = 1) -> list[float]:
        """Return the share of the target that each set explains on new rows, or NaN."""
        new = [columns for columns in sets if columns not in self._explained]
        self._explained.update(self.map(_explained, new, n_jobs))
        return [self._explained[columns] for columns in sets]

    def best_set(
        self, sets: Sequence[Columns], n_jobs: int | None, column_cost: float = 0.0
    ) -> Columns:
        """Return the set that predicts best; on a tie, the first. Each column costs some R²."""
        if len(sets) == 1:
            return sets[0]
        costs = 1 + column_cost * np.array([len(columns) for columns in sets])
        # Rounded, so that a column that adds nothing does not win by floating-point noise.
        errors = (costs - np.array(self.explained(sets, n_jobs))).astype(np.float32)
        return sets[int(np.argmin(np.nan_to_num(errors, nan=np.inf)))]

    def bands(
        self, sets: Sequence[Columns], query: Query, resampling: Resampling, n_jobs: int | None
    ) -> dict[Columns, Band]:
        """A set's band is the union over the choices of environments with which it passes."""
        bands = {s: query.constant_band(0.0, 0.0, 0.0) for s in sets if query.is_zero(s)}
        choices = {s: self.result.choices_of(s) for s in sets if s not in bands}
        for rank in range(max(map(len, choices.values()), default=0)):
            left_out = {s: own[rank] for s, own in choices.items() if rank < len(own)}
            for columns, band in self._bands(left_out, query, resampling, n_jobs).items():
                estimate, lower, upper = bands.get(columns, band)
                bands[columns] = estimate, np.minimum(lower, band[1]), np.maximum(upper, band[2])
        return bands

    def _bands(
        self, left_out: LeftOut, query: Query, resampling: Resampling, n_jobs: int | None
    ) -> dict[Columns, Band]:
        if self.has_instruments:
            controls = self.result.named(self.result.space.fixed)
            return self._map(partial(_by_instruments, query, controls), left_out, n_jobs)
        with one_blas_thread():
            moved = {s: self._indexed_for(s, left_out[s], query.moved) for s in left_out}
        keys = {s: (resampling, s, without, moved[s]) for s, without in left_out.items()}
        missing = {s: without for s, without in left_out.items() if keys[s] not in self._refits}
        room = _CACHE_BYTES - sum(refits.n_bytes for refits in self._refits.values())
        job = _BandJob(query, resampling, moved, room / max(len(missing), 1))
        with one_blas_thread():
            bands = {
                s: job(self.parts(s, left_out[s]), s, self._refits[keys[s]])[0]
                for s in left_out.keys() - missing.keys()
            }
        for columns, (bands[columns], kept) in self._map(job, missing, n_jobs).items():
            if kept is not None:
                self._refits[keys[columns]] = kept
        return bands

    def _indexed_for(
        self, columns: Columns, without: tuple[Any, ...], moved: Columns
    ) -> Columns | None:
        """Return a set's moved columns if its band needs index curves, and else None."""
        own = tuple(k for k in moved if k in columns)
        if (key := (columns, without, own)) not in self._needs_indices:
            part = self.parts(columns, without) if len(columns) > len(own) + 1 else None
            self._needs_indices[key] = part is not None and part.models.needs_indices(
                part.inner(columns), part.inner(own)
            )
        return own if self._needs_indices[key] else None

    def map(self, function: PartFunction, sets: Sequence[Columns], n_jobs: int | None) -> Any:
        """Call a function of a set's rows and the set, on workers if that pays."""
        return self._map(function, {s: self.result.left_out_by(s) for s in sets}, n_jobs)

    def _map(
        self, function: PartFunction, left_out: LeftOut, n_jobs: int | None
    ) -> dict[Columns, Any]:
        some = {columns: without for columns, without in left_out.items() if without}
        task = partial(_on_part, function, self.parts, some)
        with closing(SetRunner(task, self.sample.labels, n_jobs)) as runner:
            batches = counted(runner.run(list(left_out), Workload(len(left_out))), len(left_out))
            return {s: result for batch in batches for s, result in batch}


@dataclass(frozen=True)
class _BandJob:
    """Bootstrap one set. The refits come back too if they fit in `budget` bytes."""

    query: Query
    resampling: Resampling
    indexed_for: dict[Columns, Columns | None]
    budget: float

    def __call__(
        self, part: Part | None, columns: Columns, refits: Refits | None = None
    ) -> tuple[Band, Refits | None]:
        query, horizon = self.query, self.resampling.horizon
        if part is None or not (horizon is None or part.sample.follows_up_to(horizon)):
            is_chance = bool(query.shape) or horizon is not None
            limits = query.within((0, 1) if is_chance else (-np.inf, np.inf))
            return query.constant_band(np.nan, *limits), None
        if refits is None:
            refits = part.refits(columns, self.indexed_for[columns], self.resampling, self.budget)
        return self._band(part, columns, refits), refits if refits.n_bytes <= self.budget else None

    def _band(self, part: Part, columns: Columns, refits: Refits) -> Band:
        """A row that lacks one of the set's values gets NaN, unless its effect must be 0."""
        query = self.query
        rows = query.complete_rows(columns if part.sample.drops_missing else ())
        known = partial(
            set_band, query.part(part.kept, rows), part.inner(columns), refits, part.sample
        )
        if rows.all() or query.average:
            return known()
        band = query.constant_band(np.nan, np.nan, np.nan)
        if not query.prediction:
            for side in band:
                side[~query.moved_rows(columns)] = 0.0
        if rows.any():
            for side, values in zip(band, known(), strict=True):
                side[rows] = values
        return band


def _by_instruments(
    query: Query, controls: Sequence[Label], part: Part | None, columns: Columns
) -> Band:
    if part is None:
        return query.constant_band(np.nan, -np.inf, np.inf)
    return instrumental_band(query.part(part.kept), part.inner(columns), part.sample, controls)


def _on_part(function: PartFunction, parts: Parts, left_out: LeftOut, columns: Columns) -> Any:
    return function(parts(columns, left_out.get(columns, ())), columns)


def _explained(part: Part | None, columns: Columns) -> float:
    return np.nan if part is None else part.models.explained(part.inner(columns))


def fitted_sets(fit: Fit) -> FittedSets:
    if fit.derived.fitted_sets is None:
        fit.derived.fitted_sets = FittedSets(fit)
    return fit.derived.fitted_sets


def models_probabilities(model: Any) -> bool:
    return is_additive_model(model) or isinstance(model, OfClasses)

"""The rows that each set uses, and its models on them, which are fitted when first needed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from skicp._base.threads import one_blas_thread
from skicp._data.folds import environment_folds
from skicp._data.sample import MIN_ROWS, Array, Columns, Sample
from skicp._search.fit import Fit
from skicp.effects._bootstrap import Resampling
from skicp.effects._models import (
    LikelihoodModels,
    MeanModel,
    Models,
    Refits,
    RefittedClassModels,
    RefittedModels,
    SplineModels,
)
from skicp.effects._within import WithinEnvironments
from skicp.regression._index import Index
from skicp.regression._residuals import is_additive_model, is_spline

# A model of means holds a few numbers for each row, or a user's fitted models.
_MOST_KEPT_MODELS = 8


@dataclass(frozen=True)
class Part:
    """Some sets' `rows`, as a mask of the fit's. `kept` are the candidates that `sample` has."""

    sample: Sample
    kept: Columns
    rows: Array
    model: Any
    seed: int
    # Whether the environments may have offsets, which effects must then be free of.
    has_offsets: bool = False
    _mean_models: dict[Any, MeanModel] = field(default_factory=dict, init=False, repr=False)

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

    def refits(self, columns: Columns, resampling: Resampling, budget: float) -> Refits:
        models, read, index = self._with_any_index(columns)
        return replace(models.refits(read, resampling, budget), index=index)

    def mean_model(self, columns: Columns, horizon: float | None) -> MeanModel:
        if (found := self._mean_models.get((columns, horizon))) is None:
            models, read, index = self._with_any_index(columns)
            found = replace(models.mean_model(read, horizon), index=index)
            if len(self._mean_models) >= _MOST_KEPT_MODELS:
                self._mean_models.clear()
            self._mean_models[columns, horizon] = found
        return found

    def within(self, columns: Columns, horizon: float | None) -> WithinEnvironments | None:
        """Return what corrects a set's answers for the offsets, if it needs that."""
        if not (self.has_offsets and self.sample.varying(inner := self.inner(columns))):
            return None
        return WithinEnvironments(self.sample, inner, self.mean_model(columns, horizon))

    def reaches(self, horizon: float | None) -> bool:
        return horizon is None or self.sample.follows_up_to(horizon)

    def inner(self, columns: Columns) -> Columns:
        return tuple(map(self.kept.index, columns))

    def _with_any_index(self, columns: Columns) -> tuple[Models, Columns, Index | None]:
        """Return a set's models and the columns that they read, with an index if it needs one."""
        inner = self.inner(columns)
        if (index := self.models.index_for(inner)) is None:
            return self.models, inner, None
        sample = replace(self.sample, candidates=tuple(index(self.sample.candidates)))
        return replace(self, sample=sample).models, tuple(range(len(sample.candidates))), index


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
        self.has_offsets = fit.result.tolerance > 0 and bool(fit.sample.environments)
        self.whole = self.sample.complete_columns(fit.result.columns)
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
        part = Part(sample, kept, rows, self.model, self.seed, self.has_offsets)
        return self._shared.setdefault(without, part) if is_shared else part


def models_probabilities(model: Any) -> bool:
    return is_additive_model(model) or isinstance(model, OfClasses)

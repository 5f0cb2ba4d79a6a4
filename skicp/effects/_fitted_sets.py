"""Bands and averages for the sets of a fit, whose models are fitted when first needed."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skicp._base.memo import once_per_object
from skicp._base.threads import one_blas_thread
from skicp._data.sample import Array, Columns, Label
from skicp._runtime.clock import Workload
from skicp._runtime.progress import counted
from skicp._runtime.workers import SetRunner
from skicp._search.fit import Fit
from skicp._search.space import by_size
from skicp.effects._averages import AverageJob, Averages
from skicp.effects._bands import Band, Query, set_band
from skicp.effects._bootstrap import Resampling
from skicp.effects._instrumental import instrumental_band
from skicp.effects._models import Refits
from skicp.effects._parts import Part, Parts
from skicp.independence._registry import offers

_CACHE_BYTES = 300e6


PartFunction = Callable[[Part | None, Columns], Any]
# The environments that each set leaves out.
LeftOut = dict[Columns, tuple[Any, ...]]


class FittedSets:
    """Keeps what it has fitted for later calls."""

    def __init__(self, fit: Fit) -> None:
        self.parts, self.result, self.sample = Parts(fit), fit.result, fit.sample
        self.has_instruments = offers(fit.test).effects == "instruments"
        self._refits: dict[tuple[Any, ...], Refits] = {}

    def part(self, columns: Columns) -> Part | None:
        return self.parts(columns, self.result.left_out_by(columns))

    def bands(
        self, sets: Sequence[Columns], query: Query, resampling: Resampling, n_jobs: int | None
    ) -> dict[Columns, Band]:
        """A set's band is the union over the choices of environments with which it passes."""
        bands = {s: query.constant_band(0.0, 0.0, 0.0) for s in sets if query.is_zero(s)}
        for left_out in self._choices([s for s in sets if s not in bands]):
            for columns, band in self._bands(left_out, query, resampling, n_jobs).items():
                estimate, lower, upper = bands.get(columns, band)
                bands[columns] = estimate, np.minimum(lower, band[1]), np.maximum(upper, band[2])
        return bands

    def averages(self, job: AverageJob, n_jobs: int | None) -> list[dict[Columns, Averages]]:
        """Return, for each contrast, each set's averages, united over the same choices."""
        found: list[dict[Columns, Averages]] = [{} for _ in job.contrasts]
        sets = by_size({columns for contrast in job.contrasts for columns in contrast.sets})
        for left_out in self._choices(sets):
            for columns, answers in self._map(job, left_out, n_jobs).items():
                for position, new in answers.items():
                    known = found[position].get(columns)
                    found[position][columns] = new if known is None else known.united(new)
        return found

    def _choices(self, sets: Sequence[Columns]) -> Iterator[LeftOut]:
        """Yield each set's best choice of environments to leave out, then its next, and so on."""
        choices = {columns: self.result.choices_of(columns) for columns in sets}
        for rank in range(max(map(len, choices.values()), default=0)):
            yield {s: own[rank] for s, own in choices.items() if rank < len(own)}

    def _bands(
        self, left_out: LeftOut, query: Query, resampling: Resampling, n_jobs: int | None
    ) -> dict[Columns, Band]:
        if self.has_instruments:
            controls = self.result.named(self.result.space.fixed)
            return self._map(partial(_by_instruments, query, controls), left_out, n_jobs)
        keys = {s: (resampling, s, without) for s, without in left_out.items()}
        missing = {s: without for s, without in left_out.items() if keys[s] not in self._refits}
        room = _CACHE_BYTES - sum(refits.n_bytes for refits in self._refits.values())
        job = _BandJob(query, resampling, room / max(len(missing), 1))
        with one_blas_thread():
            bands = {
                s: job(self.parts(s, left_out[s]), s, self._refits[keys[s]])[0]
                for s in left_out.keys() - missing.keys()
            }
        for columns, (bands[columns], kept) in self._map(job, missing, n_jobs).items():
            if kept is not None:
                self._refits[keys[columns]] = kept
        return bands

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
    budget: float

    def __call__(
        self, part: Part | None, columns: Columns, refits: Refits | None = None
    ) -> tuple[Band, Refits | None]:
        query, horizon = self.query, self.resampling.horizon
        if part is None or not part.reaches(horizon):
            is_chance = bool(query.shape) or horizon is not None
            limits = query.within((0, 1) if is_chance else (-np.inf, np.inf))
            return query.constant_band(np.nan, *limits), None
        if refits is None:
            refits = part.refits(columns, self.resampling, self.budget)
        return self._band(part, columns, refits), refits if refits.n_bytes <= self.budget else None

    def _band(self, part: Part, columns: Columns, refits: Refits) -> Band:
        """A row that lacks one of the set's values gets NaN, unless its effect must be 0."""
        query = self.query
        rows = query.complete_rows(columns if part.sample.drops_missing else ())
        asked, corrections = query.part(part.kept, rows), self._corrections(part, columns)
        known = partial(set_band, asked, part.inner(columns), refits, part.sample, corrections)
        if rows.all():
            return known()
        band = query.constant_band(np.nan, np.nan, np.nan)
        if not query.prediction:
            for side in band:
                side[~query.moved_rows(columns)] = 0.0
        if rows.any():
            for side, values in zip(band, known(), strict=True):
                side[rows] = values
        return band

    def _corrections(self, part: Part, columns: Columns) -> Callable[..., Array] | None:
        if (within := part.within(columns, self.resampling.horizon)) is None:
            return None
        scheme = self.resampling.scheme_for(part.sample).suited_to(within.residuals[-1])
        n_draws = self.resampling.n_draws
        return partial(within.corrections, scheme=scheme, n_draws=n_draws, seed=part.seed)


def _by_instruments(
    query: Query, controls: Sequence[Label], part: Part | None, columns: Columns
) -> Band:
    if part is None:
        return query.constant_band(np.nan, -np.inf, np.inf)
    return instrumental_band(query.part(part.kept), part.inner(columns), part.sample, controls)


def _on_part(function: PartFunction, parts: Parts, left_out: LeftOut, columns: Columns) -> Any:
    return function(parts(columns, left_out.get(columns, ())), columns)


@once_per_object
def fitted_sets(fit: Fit) -> FittedSets:
    return FittedSets(fit)

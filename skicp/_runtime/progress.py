"""Report progress: on a bar, to scikit-learn's callbacks, and by a warning if a job is long."""

import sys
from collections.abc import Iterable, Iterator, Sized
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Self, TypeVar

from tqdm.auto import tqdm

from skicp._base.warning import warning_of_a_long_wait
from skicp._compat import callback_context, has_progress_callback

_MOST_STEPS = 100
_QUERY_TITLE: ContextVar[str | None] = ContextVar("query_title", default=None)
Batch = TypeVar("Batch", bound=Sized)
_WORKERS = "set n_jobs=-1"
_QUERIES = {
    "effect": "pass fewer sets in sets=[...], lower n_bootstrap, or use the default model",
    "placebo check": "lower n_draws, or pass a part of the rows",
    "choice of a model": "fit with prune=True or fewer candidates, or use the default model",
}


class Progress:
    """Counts the finished work of one fit. Without an estimator it reports to no one.

    A callback's request to stop is ignored: half a search has no error guarantee.
    """

    def __init__(self, estimator: Any = None, unit: str = "set") -> None:
        self._estimator, self._unit = estimator, unit
        self._bar: Any = None
        self._context: Any = None
        self._total = self._done = self._n_steps = self._n_reported = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def begin(self, total: int) -> None:
        estimator, self._total = self._estimator, total
        if estimator is None:
            return
        if estimator.verbose > 0 and not has_progress_callback(estimator):
            name = type(estimator).__name__
            self._bar = tqdm(total=total, desc=name, unit=self._unit, file=sys.stdout)
        self._n_steps = min(total, _MOST_STEPS)
        self._context = callback_context(estimator, self._n_steps)
        if self._context is not None:
            self._context.call_on_fit_task_begin(estimator=estimator)

    def advance(self, count: int) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        while self._context and self._n_reported < self._done * self._n_steps // self._total:
            step = self._context.subcontext(task_name=f"{self._unit}s")
            step.call_on_fit_task_begin(estimator=self._estimator)
            step.call_on_fit_task_end(estimator=self._estimator)
            self._n_reported += 1

    def finish(self, **fitted: Any) -> None:
        """Count skipped work as done, and hand `fitted` to the callbacks."""
        self.advance(self._total - self._done)
        if self._context is not None:
            self._context.call_on_fit_task_end(estimator=self._estimator, **fitted)


@contextmanager
def showing_progress(title: str | None) -> Iterator[None]:
    """Give the work of a query on a fitted estimator a bar, if it has a title."""
    token = _QUERY_TITLE.set(title)
    try:
        yield
    finally:
        _QUERY_TITLE.reset(token)


def counted(batches: Iterable[Batch], total: int, unit: str = "set") -> Iterator[Batch]:
    """Pass on batches of finished sets, and count them on the query's bar."""
    title = _QUERY_TITLE.get()
    if not (title and total):
        yield from batches
        return
    with tqdm(total=total, desc=title, unit=unit, file=sys.stdout) as bar:
        for batch in batches:
            bar.update(len(batch))
            yield batch


def searching(plan: Any, shortcut: str) -> AbstractContextManager[None]:
    return warning_of_a_long_wait("The search", _advice(plan, shortcut))


def searching_a_table(estimator: Any) -> AbstractContextManager[None]:
    ways = "pass fewer targets, or an estimator with a smaller screening"
    return warning_of_a_long_wait("The searches", _advice(estimator, ways))


@contextmanager
def querying(estimator: Any, job: str) -> Iterator[None]:
    title = job.capitalize() if estimator.verbose > 0 else None
    advice = _advice(estimator, _QUERIES[job])
    with warning_of_a_long_wait(f"The {job}", advice), showing_progress(title):
        yield


def _advice(settings: Any, ways: str) -> str:
    return ways if settings.n_jobs not in (None, 1) else f"{ways}; or {_WORKERS}"

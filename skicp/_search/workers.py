"""Run one task on many sets: here while that is quick, then in batches through joblib."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, Self

from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from skicp._base import one_blas_thread
from skicp._compat import stop_workers
from skicp._data import Columns, Label
from skicp.exceptions import SetEvaluationError

# About twice what it takes to start a worker and import scikit-learn there.
_WORTH_WORKERS_SECONDS = 2.5
_BATCH_SECONDS = 0.4
_BATCHES_PER_WORKER = 8
_SHARED_ARRAY_BYTES = "256K"


class SetTask:
    """A function of a set, whose failures name the set."""

    def __init__(self, function: Callable[[Columns], Any], labels: Sequence[Label]) -> None:
        self.function, self.labels = function, labels

    def __call__(self, batch: Sequence[Columns]) -> list[tuple[Columns, Any]]:
        with one_blas_thread():
            return [(columns, self._apply(columns)) for columns in batch]

    def _apply(self, columns: Columns) -> Any:
        try:
            return self.function(columns)
        except Exception as error:
            labels = tuple(self.labels[column] for column in columns)
            raise SetEvaluationError(
                f"Failed on the set {labels}, which counts as neither accepted nor rejected. "
                f"{type(error).__name__}: {error}"
            ) from error


class SetRunner:
    """A context in which `run` may be called many times on the same workers."""

    def __init__(self, task: SetTask, n_sets: int, n_jobs: int | None) -> None:
        self._task, self._n_left, self._n_jobs = task, n_sets, n_jobs
        self._n_workers = effective_n_jobs(n_jobs) if n_jobs != 1 else 1
        self._client = getattr(get_active_backend()[0], "client", None) if n_jobs != 1 else None
        self._seconds_per_set = 0.0
        self._n_timed = 0
        self._parallel: Parallel | None = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        # Worker threads each restore the limit that they found, so it must be set out here too.
        self._stack.enter_context(one_blas_thread())
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        with self._stack:
            if self._parallel is not None and kind is KeyboardInterrupt:
                stop_workers(self._parallel)

    def run(self, sets: Sequence[Columns]) -> Iterator[list[tuple[Columns, Any]]]:
        """Yield batches of (set, result) as they finish."""
        done = 0
        while done < len(sets) and not self._needs_workers(len(sets) - done):
            batch = sets[done : done + min(self._batch_size(), 1 + self._n_timed // 2)]
            start = time.perf_counter()
            results = self._task(batch)
            self._seconds_per_set = (time.perf_counter() - start) / len(batch)
            done, self._n_timed = done + len(batch), self._n_timed + len(batch)
            self._n_left -= len(batch)
            yield results
        if done < len(sets):
            # Not `yield from`: the workers' output is closed on exit, after any abort.
            for results in self._dispatch(sets[done:]):
                yield results

    def _needs_workers(self, n_waiting: int) -> bool:
        if self._client is not None:
            return True
        is_long = self._seconds_per_set * self._n_left > _WORTH_WORKERS_SECONDS
        return self._n_workers > 1 and n_waiting > 1 and (is_long or self._parallel is not None)

    def _batch_size(self) -> int:
        return max(1, int(_BATCH_SECONDS / max(self._seconds_per_set, 1e-3)))

    def _dispatch(self, sets: Sequence[Columns]) -> Iterator[list[tuple[Columns, Any]]]:
        if self._parallel is None:
            self._start_workers()
        assert self._parallel is not None
        fair_share = -(-len(sets) // (_BATCHES_PER_WORKER * self._n_workers))
        size = min(self._batch_size(), fair_share)
        batches = (sets[start : start + size] for start in range(0, len(sets), size))
        outputs = self._parallel(delayed(_call)(self._remote, batch) for batch in batches)
        self._stack.callback(_close_quietly, outputs)
        return outputs

    def _start_workers(self) -> None:
        self._remote: Callable[..., Any] = self._task
        if self._client is not None:
            from skicp._search.cluster import resident

            self._remote = self._stack.enter_context(resident(self._client, self._task))
        streams = getattr(get_active_backend()[0], "supports_return_generator", False)
        self._parallel = self._stack.enter_context(
            Parallel(
                self._n_jobs,
                return_as="generator" if streams else "list",
                batch_size=1,
                max_nbytes=_SHARED_ARRAY_BYTES,
            )
        )


def _call(task: Callable[..., Any], batch: Sequence[Columns]) -> Any:
    return task(batch)


def _close_quietly(outputs: Any) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*tasks.*(not used|cancelled)")
        getattr(outputs, "close", lambda: None)()

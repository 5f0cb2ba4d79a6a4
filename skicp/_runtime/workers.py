"""Run one task on many sets: here while that is quick, then in batches through joblib."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from typing import Any, Self

from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from skicp._base.threads import one_blas_thread
from skicp._compat import stop_workers
from skicp._data.sample import Columns, Label
from skicp._runtime.clock import Clock, Workload
from skicp.exceptions import SetEvaluationError

# About twice what it takes to start a worker and import scikit-learn there.
_WORTH_WORKERS_SECONDS = 2.5
_BATCH_SECONDS = 0.4
_BATCHES_PER_WORKER = 8
_SHARED_ARRAY_BYTES = "256K"


class _Task:
    """A function of a set, whose failures name the set."""

    def __init__(
        self, function: Callable[[Columns], Any], labels: Sequence[Label], noun: str
    ) -> None:
        self.function, self.labels, self.noun = function, labels, noun

    def __call__(self, batch: Sequence[Columns]) -> list[tuple[Columns, Any]]:
        with one_blas_thread():
            return [(columns, self._apply(columns)) for columns in batch]

    def _apply(self, columns: Columns) -> Any:
        try:
            return self.function(columns)
        except Exception as error:
            raise SetEvaluationError(
                f"Failed on the {self.noun} {self._named(columns)}, which counts as neither "
                f"accepted nor rejected. {type(error).__name__}: {error}"
            ) from error

    def died(self, batch: Sequence[Columns]) -> SetEvaluationError:
        shown = ", ".join(str(self._named(columns)) for columns in batch[:5])
        if len(batch) > 5:
            shown += " or a later one"
        return SetEvaluationError(
            f"A worker was killed while on the {self.noun}(s) {shown}. It ran out of memory, or "
            "the test or the regressor crashed it. Give workers more memory, or fit with n_jobs=1 "
            "to see the crash."
        )

    def _named(self, columns: Columns) -> tuple[Label, ...]:
        return tuple(self.labels[column] for column in columns)


class SetRunner:
    """Calls a function on sets. `run` may be called many times, on the same workers.

    It counts finished sets off the `workload`. `noun` says in errors what a set stands for.
    """

    def __init__(
        self,
        function: Callable[[Columns], Any],
        labels: Sequence[Label],
        workload: Workload,
        n_jobs: int | None,
        noun: str = "set",
    ) -> None:
        self._task, self._workload, self._n_jobs = _Task(function, labels, noun), workload, n_jobs
        self._client = getattr(get_active_backend()[0], "client", None) if n_jobs != 1 else None
        if self._client is None:
            self._n_workers = effective_n_jobs(n_jobs) if n_jobs != 1 else 1
        else:
            self._n_workers = max(sum(self._client.nthreads().values()), 1)
        self._resident: str | None = None
        self._parallel: Parallel | None = None
        self._stack = ExitStack()
        self._clock = Clock(self._task, workload, self._n_workers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        with self._stack:
            if self._parallel is not None and kind is KeyboardInterrupt:
                stop_workers(self._parallel)

    def run(self, sets: Sequence[Columns]) -> Iterator[list[tuple[Columns, Any]]]:
        """Yield batches of (set, result) as they finish."""
        done, clock = 0, self._clock
        while done < len(sets) and not self._needs_workers(len(sets) - done):
            batch = sets[done : done + min(self._batch_size(), 1 + clock.n_timed // 2)]
            with clock.timing(len(batch)):
                results = self._task(batch)
            done += len(batch)
            self._workload.n_left -= len(batch)
            yield results
            clock.foresee(sets)
        if done < len(sets):
            clock.foresee(sets, now=True)
            last = None
            for results in self._dispatch(sets[done:]):
                self._workload.n_left -= len(results)
                yield results
                # The wait for the first batch is mostly the workers' start.
                if last is not None:
                    clock.add_from_workers(len(results), time.perf_counter() - last)
                    clock.foresee(())
                last = time.perf_counter()

    def _needs_workers(self, n_waiting: int) -> bool:
        if self._client is not None:
            return True
        is_long = self._clock.latest * self._workload.n_left > _WORTH_WORKERS_SECONDS
        return self._n_workers > 1 and n_waiting > 1 and (is_long or self._parallel is not None)

    def _batch_size(self) -> int:
        return max(1, int(_BATCH_SECONDS / max(self._clock.latest, 1e-3)))

    def _dispatch(self, sets: Sequence[Columns]) -> Iterator[list[tuple[Columns, Any]]]:
        fair_share = -(-len(sets) // (_BATCHES_PER_WORKER * self._n_workers))
        size = min(self._batch_size(), fair_share)
        batches = [sets[start : start + size] for start in range(0, len(sets), size)]
        outputs = self._on_joblib(batches) if self._client is None else self._on_cluster(batches)
        self._stack.callback(_close_quietly, outputs)
        return outputs

    def _on_cluster(self, batches: list[Sequence[Columns]]) -> Iterator[Any]:
        from skicp._runtime.cluster import resident, run_batches

        if self._resident is None:
            self._resident = self._stack.enter_context(resident(self._client, self._task))
        return run_batches(self._client, self._resident, batches, self._task.died)

    def _on_joblib(self, batches: list[Sequence[Columns]]) -> Iterator[Any]:
        if self._parallel is None:
            # From threadpoolctl 3.8 on, a worker thread cannot set the process's limit itself.
            self._stack.enter_context(one_blas_thread())
            streams = getattr(get_active_backend()[0], "supports_return_generator", False)
            self._parallel = self._stack.enter_context(
                Parallel(
                    self._n_jobs,
                    return_as="generator" if streams else "list",
                    batch_size=1,
                    max_nbytes=_SHARED_ARRAY_BYTES,
                )
            )
        return self._collect(self._parallel, batches)

    def _collect(self, parallel: Parallel, batches: list[Sequence[Columns]]) -> Iterator[Any]:
        n_finished = 0
        try:
            for results in parallel(delayed(_call)(self._task, batch) for batch in batches):
                yield results
                n_finished += 1
        except BrokenExecutor as error:
            raise self._task.died([s for batch in batches[n_finished:] for s in batch]) from error


def _call(task: _Task, batch: Sequence[Columns]) -> Any:
    return task(batch)


def _close_quietly(outputs: Any) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*tasks.*(not used|cancelled)")
        getattr(outputs, "close", lambda: None)()

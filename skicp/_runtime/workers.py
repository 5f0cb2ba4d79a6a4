"""Run one task on many sets: here while that is quick, then in batches through joblib."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from skicp._base.threads import one_blas_thread
from skicp._data.sample import Columns, Label
from skicp._runtime.clock import Clock, Workload
from skicp.exceptions import SetEvaluationError

# About twice what it takes to start a worker and import scikit-learn there.
_WORTH_WORKERS_SECONDS = 2.5
# Short enough for progress and the cache, and long beside the cost of sending a batch.
_BATCH_SECONDS = 0.4
# Sets differ in cost, so each worker gets several batches to even that out.
_BATCHES_PER_WORKER = 8
# Larger arrays reach joblib's workers as memory maps, and not as copies.
_SHARED_ARRAY_BYTES = "256K"

Results = list[tuple[Columns, Any]]


class SetRunner:
    """Calls a function on sets. `run` may be called many times, and `close` frees the workers.

    `noun` says in errors what a set stands for.
    """

    def __init__(
        self,
        function: Callable[[Columns], Any],
        labels: Sequence[Label],
        n_jobs: int | None,
        noun: str = "set",
    ) -> None:
        self._task = partial(_apply, function, labels, noun)
        self._labels, self._noun, self._n_jobs = labels, noun, n_jobs
        self._joblib_backend = get_active_backend()[0]
        self._client = getattr(self._joblib_backend, "client", None) if n_jobs != 1 else None
        if self._client is None:
            self._n_workers = effective_n_jobs(n_jobs)
        else:
            self._n_workers = max(sum(self._client.nthreads().values()), 1)
        self._clock = Clock(self._task, self._n_workers)
        self._stack = ExitStack()
        self._workers: Any = None

    def close(self) -> None:
        self._stack.close()

    def run(self, sets: Sequence[Columns], workload: Workload) -> Iterator[Results]:
        """Yield batches of (set, result) as they finish, and count them off the `workload`."""
        done, clock = 0, self._clock
        # Work here while that is quick. The batches grow as the time of a set becomes known.
        while done < len(sets) and not self._needs_workers(len(sets) - done, workload):
            batch = sets[done : done + min(self._batch_size(), 1 + clock.n_timed // 2)]
            with clock.timing(len(batch), workload):
                results = self._task(batch)
            done += len(batch)
            workload.n_left -= len(batch)
            yield results
            clock.foresee(sets, workload)
        if done == len(sets):
            return
        clock.foresee(sets, workload, now=True)
        last = None
        for results in self._dispatch(sets[done:]):
            workload.n_left -= len(results)
            yield results
            # The wait for the first batch is mostly the workers' start.
            if last is not None:
                clock.add_from_workers(len(results), time.perf_counter() - last)
                clock.foresee((), workload)
            last = time.perf_counter()

    def _needs_workers(self, n_waiting: int, workload: Workload) -> bool:
        if self._client is not None:
            return True
        is_long = self._clock.latest * workload.n_left > _WORTH_WORKERS_SECONDS
        return self._n_workers > 1 and n_waiting > 1 and (is_long or self._workers is not None)

    def _batch_size(self) -> int:
        return max(1, int(_BATCH_SECONDS / max(self._clock.latest, 1e-3)))

    def _dispatch(self, sets: Sequence[Columns]) -> Iterator[Results]:
        fair_share = -(-len(sets) // (_BATCHES_PER_WORKER * self._n_workers))
        size = min(self._batch_size(), fair_share)
        batches = [sets[start : start + size] for start in range(0, len(sets), size)]
        outputs = self._on_joblib(batches) if self._client is None else self._on_cluster(batches)
        self._stack.callback(outputs.close)
        return outputs

    def _on_joblib(self, batches: list[Sequence[Columns]]) -> Generator[Results, None, None]:
        if self._workers is None:
            streams = self._joblib_backend.supports_return_generator
            self._workers = Parallel(
                self._n_jobs,
                return_as="generator" if streams else "list",
                batch_size=1,
                max_nbytes=_SHARED_ARRAY_BYTES,
            )
        n_finished = 0
        # From threadpoolctl 3.8 on, a worker thread cannot set the process's limit itself.
        with one_blas_thread():
            try:
                for results in self._workers(delayed(self._task)(batch) for batch in batches):
                    yield results
                    n_finished += 1
            except BrokenExecutor as error:
                raise self._died([s for batch in batches[n_finished:] for s in batch]) from error

    def _on_cluster(self, batches: list[Sequence[Columns]]) -> Generator[Results, None, None]:
        from skicp._runtime.cluster import resident, run_batches

        if self._workers is None:
            self._workers = self._stack.enter_context(resident(self._client, self._task))
        # A fit that is itself a task, as in cross_validate, gives up its thread while it waits.
        with self._joblib_backend.retrieval_context():
            yield from run_batches(self._client, self._workers, batches, self._died)

    def _died(self, batch: Sequence[Columns]) -> SetEvaluationError:
        shown = ", ".join(str(tuple(self._labels[k] for k in columns)) for columns in batch[:5])
        if len(batch) > 5:
            shown += " or a later one"
        return SetEvaluationError(
            f"A worker was killed while on the {self._noun}(s) {shown}. It ran out of memory, or "
            "the test or the regressor crashed it. Give workers more memory, or fit with n_jobs=1 "
            "to see the crash."
        )


def _apply(
    function: Callable[[Columns], Any], labels: Sequence[Label], noun: str, batch: Sequence[Columns]
) -> Results:
    """Call a function on each set, and name the set if it fails."""
    results = []
    with one_blas_thread():
        for columns in batch:
            try:
                results.append((columns, function(columns)))
            except Exception as error:
                raise SetEvaluationError(
                    f"Failed on the {noun} {tuple(labels[k] for k in columns)}, which counts as "
                    f"neither accepted nor rejected. {type(error).__name__}: {error}"
                ) from error
    return results

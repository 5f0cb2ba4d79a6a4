"""Run batches on a Dask cluster, whose workers each get the data once.

All other work goes through joblib. Its Dask backend waits for ever once a task has killed its
workers, as one that runs out of memory does; `benchmarks/scale.py cluster` measures that.
"""

import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from distributed import KilledWorker, WorkerPlugin, wait

from skicp._base.warning import stack_level
from skicp.exceptions import LongWaitWarning

_TASKS: dict[str, Callable[..., Any]] = {}
_POLL_SECONDS = 1
# A queue may take hours to start the first worker, so the wait is announced and not cut short.
_SECONDS_WITHOUT_WORKERS = 3
# How long a cluster that has lost every worker gets to start another.
_PATIENCE_SECONDS = 30


class _Resident(WorkerPlugin):
    def __init__(self, name: str, task: Callable[..., Any]) -> None:
        self.name, self.task = name, task

    def setup(self, worker: Any) -> None:
        _TASKS[self.name] = self.task

    def teardown(self, worker: Any) -> None:
        _TASKS.pop(self.name, None)


@contextmanager
def resident(client: Any, task: Callable[..., Any]) -> Iterator[str]:
    """Keep `task` on every worker, and yield its name there.

    Scattered data die with the worker that holds them. A plugin is sent once to each worker,
    and to any that joins or restarts later.
    """
    name = f"skicp-{uuid.uuid4().hex}"
    client.register_plugin(_Resident(name, task))
    try:
        yield name
    finally:
        # A worker that is restarting has nothing to tear down.
        with suppress(OSError, ValueError):
            client.unregister_worker_plugin(name)


def run_batches(
    client: Any, name: str, batches: Sequence[Any], died: Callable[[Any], Exception]
) -> Iterator[Any]:
    """Yield the batches' results as they finish. `died` makes the error for a deadly batch."""
    waiting = {client.submit(_run, name, batch, pure=False): batch for batch in batches}
    try:
        _wait_for_a_worker(client)
        last_seen = time.monotonic()
        while waiting:
            with suppress(TimeoutError):
                wait(list(waiting), _POLL_SECONDS, return_when="FIRST_COMPLETED")
            finished = [future for future in waiting if future.done()]
            for future in finished:
                batch = waiting.pop(future)
                try:
                    yield future.result()
                except KilledWorker as error:
                    raise died(batch) from error
            if finished or client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > _PATIENCE_SECONDS:
                raise died(next(iter(waiting.values())))
    finally:
        client.cancel(list(waiting))


def _wait_for_a_worker(client: Any) -> None:
    """The batches are submitted by now, so a cluster that scales with demand starts a worker."""
    with suppress(TimeoutError):
        client.wait_for_workers(1, timeout=_SECONDS_WITHOUT_WORKERS)
        return
    message = (
        "The Dask cluster has no worker, and the work waits until one joins. Start one, as with "
        "cluster.scale(2), or set n_jobs=1 to work on this machine."
    )
    warnings.warn(message, LongWaitWarning, stacklevel=stack_level())
    client.wait_for_workers(1)


def _run(name: str, batch: Any) -> Any:
    return _TASKS[name](batch)

"""Keep a task's data on every worker of a Dask cluster, for the length of one search."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from distributed import WorkerPlugin

_TASKS: dict[str, Callable[..., Any]] = {}


class _Resident(WorkerPlugin):
    def __init__(self, name: str, task: Callable[..., Any]) -> None:
        self.name, self.task = name, task

    def setup(self, worker: Any) -> None:
        _TASKS[self.name] = self.task

    def teardown(self, worker: Any) -> None:
        _TASKS.pop(self.name, None)


@contextmanager
def resident(client: Any, task: Callable[..., Any]) -> Iterator[Callable[..., Any]]:
    """Yield a light stand-in for `task`.

    Scattered data die with the worker that holds them. A plugin is sent once to each worker,
    and to any that joins or restarts later.
    """
    name = f"skicp-{uuid.uuid4().hex}"
    client.register_plugin(_Resident(name, task))
    try:
        yield partial(_run, name)
    finally:
        client.unregister_worker_plugin(name)


def _run(name: str, batch: Any) -> Any:
    return _TASKS[name](batch)

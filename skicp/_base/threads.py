"""One BLAS thread while skicp works, however many of the user's threads call it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _Callers:
    """How many calls are inside, and what restores the limits that the first one found."""

    lock = threading.Lock()
    count = 0
    first_limits: Any = None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threads slow down small matrices, and would make rounding depend on `n_jobs`.

    The limit is the whole process's. A later caller finds it at 1 already, so only the last to
    leave may restore it, and to what the first one found.
    """
    with _Callers.lock:
        limits = _thread_pools().limit(limits=1, user_api="blas")
        if not _Callers.count:
            _Callers.first_limits = limits
        _Callers.count += 1
    try:
        yield
    finally:
        with _Callers.lock:
            _Callers.count -= 1
            # threadpoolctl counts the limits that are open, so each must be closed.
            if limits is not _Callers.first_limits:
                limits.restore_original_limits()
            if not _Callers.count:
                _Callers.first_limits.restore_original_limits()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()

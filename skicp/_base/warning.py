"""Warnings that point at the user's own line, and the one that says early that a job will be long.

For that one, each loop foresees its own time, and tells the loop above.
"""

import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from skicp.exceptions import LongWaitWarning

Collected = list[tuple[type[Warning], str]]


_COLLECTED: ContextVar[Collected | None] = ContextVar("collected", default=None)
T = TypeVar("T")

LONG_SECONDS = 60.0
# Shorter timings are mostly start-up.
SECONDS_TO_JUDGE = 1.0
# A later step may turn out far longer than the one that was warned of.
_WORTH_REPEATING = 5.0
_LISTENER: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)


@contextmanager
def collected_warnings() -> Iterator[Collected]:
    """Hold back this thread's calls of `warn`. `warnings.catch_warnings` is unsafe on threads."""
    collected: Collected = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    if (collected := _COLLECTED.get()) is None:
        warnings.warn(message, category, stacklevel=stack_level())
    else:
        collected.append((category, message))


def stack_level() -> int:
    """Return the `stacklevel` at which the caller's warning names the line that called skicp."""
    packages = [
        frame.f_globals.get("__name__", "").partition(".")[0]
        for frame, _ in traceback.walk_stack(sys._getframe(1))
    ]
    # Other libraries' frames lie between ours, so start from the outermost of ours.
    level = len(packages) - packages[::-1].index("skicp")
    # Pipelines, searches and wrappers of methods only pass the call on.
    while level < len(packages) - 1 and packages[level] in ("sklearn", "joblib", "functools"):
        level += 1
    return level + 1


def listener() -> Callable[[float], None] | None:
    """Return who wants to know how many more seconds the work at hand will take."""
    return _LISTENER.get()


@contextmanager
def listening(callback: Callable[[float], None] | None) -> Iterator[None]:
    token = _LISTENER.set(callback)
    try:
        yield
    finally:
        _LISTENER.reset(token)


@contextmanager
def warning_of_a_long_wait(job: str, advice: str) -> Iterator[None]:
    least = LONG_SECONDS

    def hear(seconds: float) -> None:
        nonlocal least
        if seconds > least:
            least = _WORTH_REPEATING * seconds
            message = f"{job} will take about {in_words(seconds)} more. To shorten it, {advice}."
            # Never held back, as it would then come after the wait.
            warnings.warn(message, LongWaitWarning, stacklevel=stack_level())

    with listening(listener() or hear):
        yield


def paced(steps: Iterable[T], count: int) -> Iterator[T]:
    """Yield `count` steps of about equal cost, and foresee the rest from those that are done."""
    start = time.perf_counter()
    for n_done, step in enumerate(steps, 1):
        yield step
        elapsed = time.perf_counter() - start
        if elapsed > SECONDS_TO_JUDGE and (tell := listener()):
            tell(elapsed / n_done * (count - n_done))


def in_words(seconds: float) -> str:
    for unit, length in (
        ("years", 365.25 * 86400),
        ("days", 86400),
        ("hours", 3600),
        ("minutes", 60),
    ):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"

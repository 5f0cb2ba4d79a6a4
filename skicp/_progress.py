"""Report a search's progress through scikit-learn's callbacks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sklearn.callback import ProgressBar

_MOST_STEPS = 100


@contextmanager
def progress_bar(estimator: Any, wanted: bool) -> Iterator[None]:
    """Add a ProgressBar to the estimator's callbacks for one fit, unless it has one."""
    callbacks = list(getattr(estimator, "_skl_callbacks", []))
    if not wanted or any(isinstance(callback, ProgressBar) for callback in callbacks):
        yield
        return
    try:
        bar = ProgressBar()
    except ImportError as error:
        raise ImportError("verbose=1 needs the package rich: pip install rich") from error
    estimator.set_callbacks(*callbacks, bar)
    try:
        yield
    finally:
        estimator.set_callbacks(*callbacks)


@contextmanager
def reporting(estimator: Any, n_sets: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number of finished sets.

    A callback's request to stop is ignored: half a search has no error guarantee.
    """
    n_steps, n_reported = min(n_sets, _MOST_STEPS), 0
    context = estimator._init_callback_context(max_subtasks=n_steps)
    context.call_on_fit_task_begin(estimator=estimator)

    def report(n_finished: int) -> None:
        nonlocal n_reported
        while n_reported < n_finished * n_steps // n_sets:
            step = context.subcontext(task_name="sets")
            step.call_on_fit_task_begin(estimator=estimator)
            step.call_on_fit_task_end(estimator=estimator)
            n_reported += 1

    yield report
    report(n_sets)
    context.call_on_fit_task_end(estimator=estimator)

"""What each kind of job says when it is going to be long."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from skicp._base import warning_of_a_long_wait
from skicp._runtime import showing_progress

_WORKERS = "set n_jobs=-1"
_QUERIES = {
    "effect": "pass fewer sets in sets=[...], lower n_bootstrap, or use the default model",
    "choice of a model": "fit with prune=True or fewer candidates, or use the default model",
}


def searching(estimator: Any) -> AbstractContextManager[None]:
    ways = ["set prune=True"] if not estimator.prune else []
    ways += ["keep fewer candidates with screening", "limit max_set_size"]
    return warning_of_a_long_wait("The search", _advice(estimator, ", ".join(ways)))


def searching_a_table(estimator: Any) -> AbstractContextManager[None]:
    ways = "pass fewer targets, or an estimator with a smaller screening"
    return warning_of_a_long_wait("The searches", _advice(estimator, ways))


@contextmanager
def querying(estimator: Any, job: str) -> Iterator[None]:
    title = job.capitalize() if estimator.verbose > 0 else None
    advice = _advice(estimator, _QUERIES[job])
    with warning_of_a_long_wait(f"The {job}", advice), showing_progress(title):
        yield


def _advice(estimator: Any, ways: str) -> str:
    return ways if estimator.n_jobs not in (None, 1) else f"{_WORKERS}, {ways}"

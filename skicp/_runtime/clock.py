"""Time the sets of a run, and foresee how long the rest will take."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from skicp._base.warning import SECONDS_TO_JUDGE, listener, listening
from skicp._data.sample import Columns
from skicp.exceptions import SetEvaluationError

# With this many sets left, timing one more costs next to nothing.
_WORTH_A_PROBE = 100
# Measured for the default test, on a million rows and 8 candidates.
_SETS_PER_PREPARATION = 130


@dataclass
class Workload:
    """About how many sets are still to come, and one of the usual size, if that is known."""

    n_left: float
    typical: Columns | None = None


class Clock:
    """Times the sets of one runner, and tells whoever listens. Small sets come first."""

    def __init__(self, task: Callable[[Sequence[Columns]], object], n_workers: int) -> None:
        self.task, self.n_workers = task, n_workers
        self.tell = listener()
        self.n_timed, self.seconds = 0, 0.0
        # The time per set of the latest batch in this process, and that of a typical set.
        self.latest = self._of_typical = 0.0

    @contextmanager
    def timing(self, n_sets: int, workload: Workload) -> Iterator[None]:
        """Time some sets in this process. One that is long may foresee its own time."""
        tell, start = self.tell, time.perf_counter()

        def hear(seconds_left: float) -> None:
            assert tell is not None
            spent = self.seconds + time.perf_counter() - start + seconds_left
            n_later = max(workload.n_left - n_sets, 0)
            tell(seconds_left + spent / (self.n_timed + n_sets) * n_later / self.n_workers)

        with listening(tell and hear):
            yield
        seconds = time.perf_counter() - start
        self.latest = seconds / n_sets
        self.n_timed, self.seconds = self.n_timed + n_sets, self.seconds + seconds

    def add_from_workers(self, n_sets: int, seconds: float) -> None:
        self.n_timed += n_sets
        self.seconds += seconds * self.n_workers

    def foresee(self, waiting: Sequence[Columns], workload: Workload, *, now: bool = False) -> None:
        """Tell the listener how long the rest will take, once enough has been timed."""
        if self.tell is None or not self.n_timed or not (now or self.seconds > SECONDS_TO_JUDGE):
            return
        if waiting and not self._of_typical and workload.n_left >= _WORTH_A_PROBE:
            # If the set is needed, its failure is reported then.
            with self.timing(1, workload), suppress(SetEvaluationError):
                self.task([workload.typical or waiting[len(waiting) // 2]])
            self._of_typical = self.latest
        per_set = max(self.seconds / self.n_timed, self._of_typical)
        self.tell(per_set * max(workload.n_left, 0) / self.n_workers)


@contextmanager
def preparing_for(n_sets: float) -> Iterator[None]:
    """Add the time of the sets to that which a long preparation foresees for itself."""
    tell, start = listener(), time.perf_counter()

    def hear(seconds_left: float) -> None:
        whole = time.perf_counter() - start + seconds_left
        if tell:
            tell(seconds_left + whole * n_sets / _SETS_PER_PREPARATION)

    with listening(hear):
        yield

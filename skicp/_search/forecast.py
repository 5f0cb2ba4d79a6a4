"""Foresee how long the rest of a run of sets will take."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from skicp._base import SECONDS_TO_JUDGE, listener, listening
from skicp._data import Columns
from skicp._search.space import SearchSpace
from skicp.exceptions import SetEvaluationError

# With this many sets left, timing one more costs next to nothing.
_WORTH_A_PROBE = 100
# Measured for the default test, on a million rows and 8 candidates.
_SETS_PER_PREPARATION = 130


class Outlook:
    """About how many sets a search will still test, and one of the usual size."""

    def __init__(self, space: SearchSpace, n_choices: int, only: list[Columns] | None) -> None:
        self.space, self.n_done = space, 0
        # Held columns are left out of few sets.
        n_sets = len(only) if only else space.n_sets / (len(space.held) + 1) + len(space.held)
        self.n_expected: float = n_choices * n_sets
        size = min(space.most_free, len(space.varied) // 2)
        usual = tuple(sorted(space.smallest + space.varied[:size]))
        self.typical = only[len(only) // 2] if only else usual

    def skip_supersets_of(self, columns: Columns) -> None:
        if not self.space.held:
            self.n_expected *= 1 - 0.5 ** (len(columns) - len(self.space.smallest))

    @property
    def n_left(self) -> float:
        return max(self.n_expected - self.n_done, 0)


class Forecast:
    """Times the sets of one runner, and tells whoever listens. Small sets come first."""

    def __init__(
        self,
        task: Callable[[Sequence[Columns]], object],
        n_sets: int,
        n_workers: int,
        outlook: Outlook | None,
    ) -> None:
        self.task, self.n_sets, self.n_workers, self.outlook = task, n_sets, n_workers, outlook
        self.tell = listener()
        self.n_timed, self.seconds, self.seconds_of_typical = 0, 0.0, 0.0

    @contextmanager
    def timing(self, n_sets: int) -> Iterator[None]:
        """Time some sets in this process. One that is long may foresee its own time."""
        start = time.perf_counter()

        def hear(seconds_left: float) -> None:
            spent = self.seconds + time.perf_counter() - start + seconds_left
            n_later = max(self._n_left() - n_sets, 0)
            self._say(seconds_left + spent / (self.n_timed + n_sets) * n_later / self.n_workers)

        with listening(self.tell and hear):
            yield
        self.n_timed += n_sets
        self.seconds += time.perf_counter() - start

    def add_from_workers(self, n_sets: int, seconds: float) -> None:
        self.n_timed += n_sets
        self.seconds += seconds * self.n_workers

    def update(self, waiting: Sequence[Columns], *, now: bool = False) -> None:
        if self.tell is None or not self.n_timed or not (now or self.seconds > SECONDS_TO_JUDGE):
            return
        if waiting and not self.seconds_of_typical and self._n_left() >= _WORTH_A_PROBE:
            self._probe(self.outlook.typical if self.outlook else waiting[len(waiting) // 2])
        per_set = max(self.seconds / self.n_timed, self.seconds_of_typical)
        self._say(per_set * self._n_left() / self.n_workers)

    def _probe(self, columns: Columns) -> None:
        start = time.perf_counter()
        # If the set is needed, its failure is reported then.
        with suppress(SetEvaluationError), self.timing(1):
            self.task([columns])
        self.seconds_of_typical = time.perf_counter() - start

    def _n_left(self) -> float:
        return self.outlook.n_left if self.outlook else self.n_sets - self.n_timed

    def _say(self, seconds: float) -> None:
        if self.tell:
            self.tell(seconds)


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

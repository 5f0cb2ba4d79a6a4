"""Run a test on one choice of rows, through the cache and the workers."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from skicp._base.threads import one_blas_thread
from skicp._base.warning import collected_warnings
from skicp._data.sample import Columns, Label, Sample, UntestableError
from skicp._runtime.cache import VerdictCache
from skicp._runtime.clock import Workload
from skicp._runtime.workers import SetRunner
from skicp._search.space import Choice
from skicp.independence._prepared import PreparedTest, Untestable, Verdict, testable_part
from skicp.independence._registry import preparable

Verdicts = list[tuple[Columns, Verdict]]

# Preparing takes some 100 bytes for each row and column.
_MOST_PREPARED_VALUES = 2 * 10**7
# What is spent on single sets is gone, and the next round may be the last.
_PATIENCE = 3
# Fewer second looks do not repay sending the data to the workers again.
_FEWEST_FOR_WORKERS = 32
# A verdict takes about 1.5 kB. Further ones are computed again if they are needed again.
_MOST_REMEMBERED = 2**16


@dataclass
class Evaluator:
    """Gives the test's verdicts on sets. `close` frees its workers.

    Sets are positions among all `labels`, of which `sample` has only the `columns`. An evaluator
    shares what it has `remembered` with those on parts of its rows, which a `name` tells apart.
    """

    test: Any
    sample: Sample
    columns: Columns
    labels: tuple[Label, ...]
    n_jobs: int | None = 1
    cache: VerdictCache | None = None
    prepared: PreparedTest | None = None
    name: tuple[Any, ...] = ()
    remembered: dict[tuple[Any, Columns], Verdict] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._runner: SetRunner | None = None
        self._stored: dict[bool, dict[Columns, Verdict]] = {}
        self._spent = 0

    def close(self) -> None:
        if self._runner is not None:
            self._runner.close()
        self._runner = None

    def on(self, part: Sample, name: Any) -> "Evaluator":
        """Return the evaluator on some of the rows, which `name` stands for in the cache."""
        cache = self.cache and self.cache.part(name)
        return replace(self, sample=part, cache=cache, prepared=None, name=(*self.name, name))

    def without(self, environments: Choice) -> "Evaluator":
        try:
            part = testable_part(self.sample, self.sample.usable_rows((), environments))
        except UntestableError as error:
            return replace(self, cache=None, prepared=Untestable(str(error)), remembered={})
        return self.on(part, environments)

    def verdicts(self, sets: list[Columns], twice: bool, workload: Workload) -> Iterator[Verdicts]:
        """Yield the verdicts in batches as they finish; with `twice`, after a second look.

        A search at an estimated tolerance asks for the same sets again, so verdicts are remembered.
        """
        known = {
            columns: verdict
            for columns in sets
            if (verdict := self.remembered.get((self.name, columns)))
            and not (twice and verdict.awaits_second_look)
        }
        workload.n_left -= len(known)
        yield list(known.items())
        for batch in self._new_verdicts([s for s in sets if s not in known], twice, workload):
            if twice or len(self.remembered) < _MOST_REMEMBERED:
                self.remembered.update({(self.name, s): verdict for s, verdict in batch})
            yield batch

    def _new_verdicts(
        self, sets: list[Columns], twice: bool, workload: Workload
    ) -> Iterator[Verdicts]:
        cache = self.cache.part("twice") if self.cache and twice else self.cache
        if twice not in self._stored:
            self._stored[twice] = cache.load() if cache else {}
        stored = self._stored[twice]
        yield [(columns, stored[columns]) for columns in sets if columns in stored]
        new = [columns for columns in sets if columns not in stored]
        workload.n_left -= len(sets) - len(new)
        if self.prepared is None and self._sharing_pays(new):
            self.close()
            self.prepared = self.prepare(self.columns, is_one_set=False)
        for batch in self._second_looks(new, workload) if twice else self._looks(new, workload):
            if cache:
                cache.save(batch)
            yield batch

    def prepare(self, members: Columns, is_one_set: bool = True) -> PreparedTest:
        """Prepare the test for a set, or for its subsets too. The whole sample had the warnings."""
        if self.prepared is not None:
            return self.prepared
        sample = self.sample.only([self.columns.index(column) for column in members])
        sample = replace(sample, is_one_set=is_one_set)
        try:
            with one_blas_thread(), collected_warnings():
                return preparable(self.test).prepare(sample).at_positions(members)
        except UntestableError as error:
            return Untestable(str(error))

    def look_alone(self, columns: Columns, twice: bool) -> Verdict:
        return self.prepare(columns).look(columns, twice)

    def _looks(self, sets: list[Columns], workload: Workload) -> Iterator[Verdicts]:
        # The rounds of a pruned search share their workers, which get the data once.
        self._runner = self._runner or self._new_runner(False, self.n_jobs)
        return self._runner.run(sets, workload)

    def _second_looks(self, sets: list[Columns], workload: Workload) -> Iterator[Verdicts]:
        n_jobs = self.n_jobs if len(sets) >= _FEWEST_FOR_WORKERS else 1
        with closing(self._new_runner(True, n_jobs)) as runner:
            yield from runner.run(sets, workload)

    def _new_runner(self, twice: bool, n_jobs: int | None) -> SetRunner:
        # Workers get only what they need: the prepared test, or else the bare rows.
        bare = Evaluator(self.test, self.sample, self.columns, self.labels)
        look = self.prepared.look if self.prepared else bare.look_alone
        return SetRunner(partial(checked_look, look, twice), self.labels, n_jobs)

    def _sharing_pays(self, sets: list[Columns]) -> bool:
        """Tell whether to prepare all columns at once, and no longer each set on its own."""
        # Most of a preparation is the Gram matrix, whose cost grows as the square of the columns.
        n_columns, cost = len(self.columns), sum(len(columns) ** 2 for columns in sets)
        self._spent += cost
        pays = cost > n_columns**2 or self._spent > _PATIENCE * n_columns**2
        return pays and self.sample.n_rows * n_columns <= _MOST_PREPARED_VALUES


def checked_look(
    look: Callable[[Columns, bool], Verdict], twice: bool, columns: Columns
) -> Verdict:
    verdict = look(columns, twice)
    if not 0 <= verdict.pvalue <= 1:
        raise ValueError(f"The test gave the p-value {verdict.pvalue}; it must give one in [0, 1].")
    return verdict._replace(pvalue=float(verdict.pvalue))

"""Where the verdicts on sets come from: the cache, or a test on some rows."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

from skicp._base.common import collected_warnings
from skicp._base.threads import one_blas_thread
from skicp._data.sample import Columns, Label, Sample, UntestableError
from skicp._runtime.cache import VerdictCache
from skicp._runtime.clock import Workload
from skicp._runtime.workers import SetRunner
from skicp.independence._prepared import PreparedTest, Untestable, Verdict, testable_part
from skicp.independence._registry import preparable

Batch = list[tuple[Columns, Verdict]]

# Preparing takes some 100 bytes for each row and column.
_MOST_PREPARED_VALUES = 2 * 10**7
# What is spent is gone, and the next round may be the last.
_PATIENCE = 3


class Tester(Protocol):
    def __call__(self, sets: list[Columns], /) -> Iterator[Batch]:
        """Yield the verdicts, in batches as they finish."""


@dataclass(frozen=True)
class Rows:
    """A test and the rows to run it on. Of all `labels`, `sample` has only the `columns`."""

    test: Any
    sample: Sample
    columns: Columns
    labels: tuple[Label, ...]
    cache: VerdictCache | None = None

    @classmethod
    def of(cls, test: Any, sample: Sample, columns: Columns) -> "Rows":
        return cls(test, sample.only(columns), columns, sample.labels)

    def part(self, sample: Sample, name: Any) -> "Rows":
        return replace(self, sample=sample, cache=self.cache and self.cache.part(name))

    def without(self, environments: tuple[Any, ...]) -> "Rows":
        """Leave out some environments, or raise if too little is left to test."""
        kept = self.sample.usable_rows((), environments)
        return self.part(testable_part(self.sample, kept), environments)

    def prepare(self, members: Columns) -> PreparedTest:
        """Prepare the test without the warnings that the whole sample has had."""
        sample = self.sample.only([self.columns.index(column) for column in members])
        try:
            with one_blas_thread(), collected_warnings():
                return preparable(self.test).prepare(sample).at_positions(members)
        except UntestableError as error:
            return Untestable(str(error))

    def evaluate_alone(self, columns: Columns) -> Verdict:
        return self.prepare(columns).evaluate(columns)


class SetTester:
    """Gives the verdicts on some rows: from the cache, or else from the test.

    Without a `prepared` test it prepares each set on its own, until preparing all columns at once
    would have cost less. Its workers end with `stack`.
    """

    def __init__(
        self,
        rows: Rows,
        prepared: PreparedTest | None,
        workload: Workload | None,
        n_jobs: int | None,
        stack: ExitStack,
    ) -> None:
        self.rows, self.n_jobs, self.stack = rows, n_jobs, stack
        # Without a workload of the whole search, only the sets of each call count.
        self.workload, self.sees_all = workload or Workload(0), workload is not None
        self.stored = rows.cache.load() if rows.cache else {}
        self.is_prepared, self.spent = prepared is not None, 0
        self.runner = self._runner(prepared.evaluate if prepared else rows.evaluate_alone)

    def __call__(self, sets: list[Columns]) -> Iterator[Batch]:
        new = [columns for columns in sets if columns not in self.stored]
        if self.sees_all:
            self.workload.n_left -= len(sets) - len(new)
        else:
            self.workload.n_left = len(new)
        yield [(columns, self.stored[columns]) for columns in sets if columns in self.stored]
        if not self.is_prepared and self._sharing_pays(new):
            self.is_prepared = True
            self.runner = self._runner(self.rows.prepare(self.rows.columns).evaluate)
        for batch in self.runner.run(new):
            if self.rows.cache:
                self.rows.cache.save(batch)
            yield batch

    def _sharing_pays(self, sets: list[Columns]) -> bool:
        # Most of a preparation is the Gram matrix, whose cost grows as the square of the columns.
        n_columns, cost = len(self.rows.columns), sum(len(columns) ** 2 for columns in sets)
        self.spent += cost
        pays = cost > n_columns**2 or self.spent > _PATIENCE * n_columns**2
        return pays and self.rows.sample.n_rows * n_columns <= _MOST_PREPARED_VALUES

    def _runner(self, evaluate: Callable[[Columns], Verdict]) -> SetRunner:
        task = partial(_checked, evaluate)
        runner = SetRunner(task, self.rows.labels, self.workload, self.n_jobs)
        return self.stack.enter_context(runner)


def _checked(evaluate: Callable[[Columns], Verdict], columns: Columns) -> Verdict:
    verdict = evaluate(columns)
    if not 0 <= verdict.pvalue <= 1:
        raise ValueError(f"The test gave the p-value {verdict.pvalue}; it must give one in [0, 1].")
    return verdict._replace(pvalue=float(verdict.pvalue))

"""Where the verdicts on sets come from: the cache, or a test on some rows."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

from skicp._base import collected_warnings, one_blas_thread
from skicp._data import Columns, Label, Sample, UntestableError
from skicp._search.cache import VerdictCache
from skicp._search.forecast import Outlook
from skicp._search.workers import SetRunner, SetTask
from skicp.independence import PreparedTest, Untestable, Verdict, preparable, testable_part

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


class CachedTester:
    """Runs `evaluate` on the sets that the cache lacks. Its workers end with `stack`."""

    def __init__(
        self,
        evaluate: Callable[[Columns], Verdict],
        rows: Rows,
        n_expected: int,
        n_jobs: int | None,
        stack: ExitStack,
        outlook: Outlook | None,
    ) -> None:
        self.cache, self.stored = rows.cache, rows.cache.load() if rows.cache else {}
        task = SetTask(partial(_checked, evaluate), rows.labels)
        self.runner = stack.enter_context(
            SetRunner(task, n_expected - len(self.stored), n_jobs, outlook)
        )

    def __call__(self, sets: list[Columns]) -> Iterator[Batch]:
        yield [(columns, self.stored[columns]) for columns in sets if columns in self.stored]
        for batch in self.runner.run([columns for columns in sets if columns not in self.stored]):
            if self.cache:
                self.cache.save(batch)
            yield batch


class FrugalTester:
    """Prepares each set on its own, until preparing all columns at once would have cost less."""

    def __init__(self, rows: Rows, n_jobs: int | None, outlook: Outlook | None) -> None:
        self.rows, self.n_jobs = rows, n_jobs
        self.stored = rows.cache.load().keys() if rows.cache else ()
        self.spent, self.outlook = 0, outlook
        self.shared: PreparedTest | None = None

    def __call__(self, sets: list[Columns]) -> Iterator[Batch]:
        # Most of a preparation is the Gram matrix, whose cost grows as the square of the columns.
        rows = self.rows
        cost = sum(len(columns) ** 2 for columns in sets if columns not in self.stored)
        cost_of_all = len(rows.columns) ** 2
        self.spent += cost
        pays = cost > cost_of_all or self.spent > _PATIENCE * cost_of_all
        fits = rows.sample.n_rows * len(rows.columns) <= _MOST_PREPARED_VALUES
        if self.shared is None and pays and fits:
            self.shared = rows.prepare(rows.columns)
        evaluate = self.shared.evaluate if self.shared else rows.evaluate_alone
        with ExitStack() as stack:
            yield from CachedTester(evaluate, rows, len(sets), self.n_jobs, stack, self.outlook)(
                sets
            )


def _checked(evaluate: Callable[[Columns], Verdict], columns: Columns) -> Verdict:
    verdict = evaluate(columns)
    if not 0 <= verdict.pvalue <= 1:
        raise ValueError(f"The test gave the p-value {verdict.pvalue}; it must give one in [0, 1].")
    return verdict._replace(pvalue=float(verdict.pvalue))

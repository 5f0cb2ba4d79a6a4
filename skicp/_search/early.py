"""Reject hopeless sets on a few rows, so that only contenders see them all."""

from collections.abc import Callable, Iterator, Sequence

from skicp._data.folds import subsample
from skicp._data.sample import Columns, is_constant
from skicp._search.testers import Batch, Rows, SetTester
from skicp.independence._prepared import Verdict

# Each subsample's share of the level, which at 0.05 makes 1e-4.
LEVEL_SHARE = 0.002
# On fewer rows a set costs about as much, and few are rejected.
FIRST_SIZE = 2000
# Each subsample has this many times the rows of the last, and all rows at least as many again.
GROWTH = 6
# With fewer rows or sets, preparing several times costs more than it saves.
_FEWEST_ROWS, _FEWEST_SETS = 20_000, 8


def pays(n_rows: int, n_sets: int) -> bool:
    return n_rows >= _FEWEST_ROWS and n_sets >= _FEWEST_SETS


def subsamples(rows: Rows) -> list[Rows]:
    found, size = [], FIRST_SIZE
    while GROWTH * size <= rows.sample.n_rows:
        part = subsample(rows.sample, size)
        if part is not None and not any(is_constant(e.values) for e in part.environments):
            found.append(rows.part(part, size))
        size *= GROWTH
    return found


class EarlyRejection:
    """Tests a set on ever more rows, and joins the tests by Bonferroni's rule.

    `level_of` gives the level at which the search will judge a set's p-value.
    """

    def __init__(
        self,
        early: Sequence[SetTester],
        last: SetTester,
        level_of: Callable[[Columns], float],
    ) -> None:
        self.early, self.last, self.level_of = early, last, level_of

    def __call__(self, sets: list[Columns]) -> Iterator[Batch]:
        for tester in self.early:
            n_rows, contenders = tester.rows.sample.n_rows, []
            for batch in tester(sets):
                rejected = []
                for columns, verdict in batch:
                    # The evidence keeps its own level, at which it bounds the violation.
                    verdict = verdict._replace(pvalue=verdict.pvalue / LEVEL_SHARE, n_rows=n_rows)
                    if verdict.pvalue <= self.level_of(columns):
                        rejected.append((columns, verdict))
                    else:
                        contenders.append(columns)
                yield rejected
            sets = contenders
        for batch in self.last(sets):
            yield [(columns, self._on_all_rows(verdict)) for columns, verdict in batch]

    def _on_all_rows(self, verdict: Verdict) -> Verdict:
        share = 1 - len(self.early) * LEVEL_SHARE
        return verdict._replace(pvalue=min(verdict.pvalue / share, 1.0))

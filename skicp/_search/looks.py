"""A look: a test on one choice of rows.

Every set gets a *quick* look, and the few that decide an answer get a *full* one. A quick look
saves time in two ways: it leaves out the test's second look, and on a long table it uses a
subsample. A full look can undo a quick one's rejection, but never its acceptance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

from skicp._base.threads import one_blas_thread
from skicp._base.warning import collected_warnings
from skicp._data.folds import subsample
from skicp._data.sample import Columns, Label, Sample, UntestableError, is_constant
from skicp._runtime.cache import VerdictCache
from skicp._runtime.clock import Workload
from skicp._runtime.workers import SetRunner
from skicp._search.space import Choice
from skicp.independence._prepared import PreparedTest, Untestable, Verdict, testable_part
from skicp.independence._registry import preparable

Verdicts = list[tuple[Columns, Verdict]]

# Each subsample's share of the level, which at 0.05 makes 1e-4.
SUBSAMPLE_SHARE = 0.002
# On fewer rows a set costs about as much, and few are rejected.
FIRST_SIZE = 2000
# Each subsample has this many times the rows of the last, and all rows at least as many again.
_GROWTH = 6
# Preparing takes some 100 bytes for each row and column.
_MOST_PREPARED_VALUES = 2 * 10**7
# What is spent on single sets is gone, and the next round may be the last.
_PATIENCE = 3


@dataclass
class Look:
    """Gives the verdicts on sets: from the cache, or else from the test. Its workers end on exit.

    Sets are positions among all `labels`, of which `sample` has only the `columns`. P-values get
    the `share` of the level. `n_rows` is 0 unless `sample` is a subsample. Without a `workload`
    of the whole search, the wait is foreseen for the sets at hand. With `twice`, the test takes
    its second look.
    """

    test: Any
    sample: Sample
    columns: Columns
    labels: tuple[Label, ...]
    n_jobs: int | None = 1
    cache: VerdictCache | None = None
    workload: Workload | None = None
    prepared: PreparedTest | None = None
    left_out: Choice = ()
    share: float = 1.0
    n_rows: int = 0
    twice: bool = False

    def __post_init__(self) -> None:
        self._runner: SetRunner | None = None
        self._spent = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if self._runner is not None:
            self._runner.close()

    def without(self, environments: Choice) -> "Look":
        """Return the look that leaves out some environments."""
        try:
            part = testable_part(self.sample, self.sample.usable_rows((), environments))
        except UntestableError as error:
            return replace(self, left_out=environments, cache=None, prepared=Untestable(str(error)))
        return replace(self._on(part, environments), left_out=environments)

    def with_second_look(self) -> "Look":
        """Few sets get one, so the data are not sent to workers again."""
        cache = self.cache and self.cache.part("twice")
        return replace(self, twice=True, cache=cache, workload=None, n_jobs=1)

    def after_subsamples(self) -> list["Look"]:
        """Return quick looks at ever more rows, and then this one, which all share the level."""
        if isinstance(self.prepared, Untestable):
            return [self]
        looks, size = [], FIRST_SIZE
        while _GROWTH * size <= self.sample.n_rows:
            part = subsample(self.sample, size)
            if part is not None and not any(is_constant(e.values) for e in part.environments):
                looks.append(
                    replace(self._on(part, size), share=SUBSAMPLE_SHARE, n_rows=part.n_rows)
                )
            size *= _GROWTH
        # By Bonferroni's rule, all rows get what the subsamples leave.
        looks.append(replace(self, share=1 - len(looks) * SUBSAMPLE_SHARE))
        # Only the first look sees every set of the search.
        return looks[:1] + [replace(look, workload=None) for look in looks[1:]]

    def verdicts(self, sets: list[Columns]) -> Iterator[Verdicts]:
        """Yield the verdicts on some sets, in batches as they finish."""
        new = [columns for columns in sets if columns not in self._stored]
        yield [(columns, self._stored[columns]) for columns in sets if columns in self._stored]
        workload = self.workload or Workload(len(sets))
        workload.n_left -= len(sets) - len(new)
        if self.prepared is None and self._sharing_pays(new):
            self.__exit__()
            self.prepared, self._runner = self.prepare(self.columns, is_one_set=False), None
        if self._runner is None:
            # Workers get only what they need: the prepared test, or else the bare rows.
            bare = Look(self.test, self.sample, self.columns, self.labels)
            look = self.prepared.look if self.prepared else bare.look_alone
            self._runner = SetRunner(
                partial(checked_look, look, self.twice), self.labels, self.n_jobs
            )
        for batch in self._runner.run(new, workload):
            if self.cache:
                self.cache.save(batch)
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

    def _on(self, part: Sample, name: Any) -> "Look":
        cache = self.cache and self.cache.part(name)
        return replace(self, sample=part, cache=cache, prepared=None)

    @cached_property
    def _stored(self) -> dict[Columns, Verdict]:
        return self.cache.load() if self.cache else {}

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

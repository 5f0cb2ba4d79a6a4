"""Run any test on the rows that are complete for each set."""

from collections.abc import Callable
from typing import Any

from skicp._data import MIN_ROWS, Array, Columns, Sample, UntestableError, is_constant
from skicp.independence._base.prepared import Finding, PreparedTest, Untestable, Verdict

# From one set's sample, its columns in the whole sample and the mask of its rows, to a test.
PartPreparer = Callable[[Sample, Columns, Array], PreparedTest]


class OnCompleteRows(PreparedTest):
    """Sets without missing values share one preparation. Each other set gets its own."""

    def __init__(
        self, sample: Sample, prepare: PartPreparer, check_support: Callable[[Sample], Any]
    ) -> None:
        self.sample, self.prepare, self.check_support = sample, prepare, check_support
        whole = sample.complete_columns(range(len(sample.candidates)))
        prepared = prepare(sample.only(whole), whole, sample.usable_rows(whole))
        self.whole, self.smallest_pvalue = prepared.at_positions(whole), prepared.smallest_pvalue

    def evaluate(self, columns: Columns) -> Verdict:
        test, members = self._test_for(columns)
        return test.evaluate(members)

    def explain(self, columns: Columns) -> list[Finding]:
        test, members = self._test_for(columns)
        return test.explain(members)

    def _test_for(self, columns: Columns) -> tuple[PreparedTest, Columns]:
        rows = self.sample.usable_rows(columns)
        if rows.all():
            return self.whole, columns
        try:
            part = testable_part(self.sample.only(columns), rows)
            self.check_support(part)
        except UntestableError as error:
            return Untestable(str(error)), ()
        varying = part.varying(range(len(columns)))
        prepared = self.prepare(part.only(varying), tuple(columns[k] for k in varying), rows)
        return prepared, tuple(range(len(varying)))


def testable_part(sample: Sample, rows: Array) -> Sample:
    """Keep some rows, unless they are too few or too alike to reject anything."""
    if empty := [column.label for column in sample.candidates if column.is_empty]:
        raise UntestableError(f"Column {empty[0]!r} is empty. Remove it.")
    if rows.sum() < MIN_ROWS + 2 * len(sample.candidates):
        raise UntestableError("Too few rows are left.")
    part = sample.take(rows)
    if any(is_constant(environment.values) for environment in part.environments):
        raise UntestableError("Only one environment is left.")
    if not part.target_varies:
        raise UntestableError("The target does not vary in the rows that are left.")
    return part

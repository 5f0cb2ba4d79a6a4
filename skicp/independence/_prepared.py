"""A test that is ready to evaluate sets, what it returns, and the wrappers that serve any test."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skicp._base.warning import warn
from skicp._data.sample import MIN_ROWS, Array, Columns, Label, Sample, UntestableError, is_constant
from skicp.exceptions import LowPowerWarning
from skicp.independence._evidence import Evidence


@dataclass(frozen=True)
class Finding:
    """One way in which the target, given a set, may differ between environments.

    Attributes
    ----------
    aspect : {"location", "scale", "slope", "shape"}
        What differs.
    pvalue : float
        The p-value of this aspect alone, with no correction for the others.
    environment : object
        The environment that stands out most; None if the environment is continuous.
    column : label or None
        For a slope, the candidate whose slope differs.
    environment_column, target : label
        Which environment column and which target, when there are several.

    See Also
    --------
    ResidualCovarianceTest : Lists its findings in ``findings_``.
    """

    aspect: str
    pvalue: float
    environment: Any
    column: Label | None
    environment_column: Label
    target: Label


class Verdict(NamedTuple):
    """The outcome of a test on one set.

    `evidence` gives the p-value at any tolerance, if the test has one. `explained` and
    `determined` are the shares of the target and of the environment that the set explains.
    `untested` is the reason why the set, or a part of its null, could not be tested; a p-value
    below 1 is then that of the other parts. With known non-descendants, `environment_pvalue` is
    what the environments alone would have given.
    """

    pvalue: float
    statistic: float
    evidence: Evidence | None = None
    explained: float = np.nan
    determined: float = np.nan
    untested: str = ""
    environment_pvalue: float = np.nan

    def at_share(self, share: float) -> "Verdict":
        """Return this verdict for a test that gets only a share of the level."""
        evidence = self.evidence and self.evidence.at_share(share)
        return self._replace(pvalue=min(self.pvalue / share, 1.0), evidence=evidence)


USUAL_ALPHA = 0.05
NO_EVIDENCE = Verdict(1.0, 0.0)


def bonferroni(verdicts: Iterable[Verdict]) -> Verdict:
    """Return the most significant verdict, corrected for having picked it."""
    verdicts = list(verdicts)
    # NaN sorts first, so that a failure is never hidden behind another verdict.
    best = min(verdicts, key=lambda verdict: (verdict.pvalue == verdict.pvalue, verdict.pvalue))
    return Verdict(min(best.pvalue * len(verdicts), 1.0), best.statistic)


class PreparedTest(ABC):
    """A test with all the work done that does not depend on the set."""

    smallest_pvalue = 0.0
    notes: tuple[str, ...] = ()
    # What a gross change would give, if the independent units are so few that this was tried.
    best_case = 0.0

    @abstractmethod
    def evaluate(self, columns: Columns) -> Verdict:
        """Test one set. The result may depend on nothing but that set's columns."""

    def explain(self, columns: Columns) -> list[Finding]:
        """Say what differs between environments, the strongest evidence first."""
        return []

    def pvalue(self, columns: Columns) -> float:
        return self.evaluate(columns).pvalue

    def at_positions(self, positions: Columns) -> "PreparedTest":
        """Return this test for callers that number its candidates as in `positions`."""
        is_same = positions == tuple(range(len(positions)))
        return self if is_same else _Renumbered(self, positions)

    def check_can_reject(self, alpha: float, has_groups: bool) -> None:
        if self.best_case > alpha:
            unit, fix = ("groups", "Use finer groups") if has_groups else ("rows", "Collect more")
            message = (
                f"With so few {unit} this test can never reject at alpha={alpha:g}: even a gross "
                f"change gives p={self.best_case:.2g}. {fix}, or use another test."
            )
            if has_groups and self.best_case > USUAL_ALPHA:
                raise UntestableError(message)
            warn(message, LowPowerWarning)
        if self.smallest_pvalue > alpha:
            warn(
                f"The smallest p-value that these null draws can give is "
                f"{self.smallest_pvalue:.3g}, so no set can be rejected at alpha={alpha:g}. "
                "Raise n_draws.",
                LowPowerWarning,
            )


class _Renumbered(PreparedTest):
    def __init__(self, test: PreparedTest, positions: Columns) -> None:
        self.test, self.notes = test, test.notes
        self.inner = {position: k for k, position in enumerate(positions)}

    def evaluate(self, columns: Columns) -> Verdict:
        return self.test.evaluate(tuple(self.inner[column] for column in columns))

    def explain(self, columns: Columns) -> list[Finding]:
        return self.test.explain(tuple(self.inner[column] for column in columns))


@dataclass
class Untestable(PreparedTest):
    """Stands in where the rows could never reject a set."""

    reason: str

    def evaluate(self, columns: Columns) -> Verdict:
        return NO_EVIDENCE._replace(untested=self.reason)


class LevelShares(NamedTuple):
    environments: float
    each_known: float


def level_shares(has_environment: bool, n_lacking: int) -> LevelShares:
    """Give half of the level to the environments, and half to the known columns not in a set."""
    of_environments = 0.0 if not has_environment else 0.5 if n_lacking else 1.0
    return LevelShares(of_environments, (1 - of_environments) / max(n_lacking, 1))


class AgainstKnown(PreparedTest):
    """Joins one test of the environments and one for each known column, by Bonferroni's rule.

    For a set that lacks a known non-descendant, that column is one more environment.
    """

    def __init__(
        self,
        labels: Sequence[Label],
        of_environments: PreparedTest | None,
        of_known: dict[Label, PreparedTest],
    ) -> None:
        self.labels, self.of_environments, self.of_known = labels, of_environments, of_known
        parts = self._parts(())
        self.notes = of_environments.notes if of_environments else ()
        self.smallest_pvalue = min(
            (test.smallest_pvalue / share for test, share in parts), default=0
        )
        self.best_case = min((test.best_case for test, _ in parts), default=0)

    def evaluate(self, columns: Columns) -> Verdict:
        parts = self._parts(columns)
        verdicts = [test.evaluate(columns) for test, _ in parts]
        scaled = [
            verdict._replace(pvalue=min(verdict.pvalue / share, 1.0), evidence=None)
            for verdict, (_, share) in zip(verdicts, parts, strict=True)
        ]
        # NaN sorts first, so that a failure is never hidden behind another verdict.
        best = min(scaled, key=lambda v: (v.pvalue == v.pvalue, v.pvalue), default=NO_EVIDENCE)
        return best._replace(
            untested=next((verdict.untested for verdict in verdicts if verdict.untested), ""),
            environment_pvalue=verdicts[0].pvalue if self.of_environments else 1.0,
        )

    def explain(self, columns: Columns) -> list[Finding]:
        findings = [found for test, _ in self._parts(columns) for found in test.explain(columns)]
        return sorted(findings, key=lambda finding: finding.pvalue)

    def _parts(self, columns: Columns) -> list[tuple[PreparedTest, float]]:
        held = {self.labels[column] for column in columns}
        lacking = [test for label, test in self.of_known.items() if label not in held]
        shares = level_shares(self.of_environments is not None, len(lacking))
        first = [(self.of_environments, shares.environments)] if self.of_environments else []
        return first + [(test, shares.each_known) for test in lacking]


# From one set's sample, its columns in the whole sample and the mask of its rows, to a test.
PartPreparer = Callable[[Sample, Columns, Array], PreparedTest]


class OnCompleteRows(PreparedTest):
    """Runs a test on the rows that are complete for each set.

    Sets without missing values share one preparation. Each other set gets its own.
    """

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

"""A test that is ready to evaluate sets, what it returns, and the wrappers that serve any test."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skicp._base.warning import warn
from skicp._data.sample import MIN_ROWS, Array, Columns, Label, Sample, UntestableError, is_constant
from skicp.exceptions import LowPowerWarning
from skicp.independence._evidence import Evidence, environment_pvalue, set_pvalue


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
    what the environments alone would have given. `awaits_second_look` says that the test has one,
    which could only raise the p-value. `first_pvalue` is from before that look, and NaN without it.
    `kept` is the share that it has left of the strongest statistic.
    """

    pvalue: float
    statistic: float
    evidence: Evidence | None = None
    explained: float = np.nan
    determined: float = np.nan
    untested: str = ""
    environment_pvalue: float = np.nan
    awaits_second_look: bool = False
    first_pvalue: float = np.nan
    kept: float = 1.0

    def at_share(self, share: float) -> "Verdict":
        """Return this verdict for a test that gets only a share of the level."""
        return self._replace(
            pvalue=min(self.pvalue / share, 1.0),
            evidence=self.evidence and self.evidence.at_share(share),
            first_pvalue=self.first_pvalue / share,
        )

    def allowing_offsets(self, tolerance: float) -> "Verdict":
        """Return this verdict, of a test without a tolerance, at one for offsets alone."""
        if self.evidence is None:
            return self
        evidence, first, of_environments = self.evidence.against_offsets(), np.nan, np.nan
        if not np.isnan(self.first_pvalue):
            first = set_pvalue(evidence.undiscounted(), tolerance)
        if not np.isnan(self.environment_pvalue):
            of_environments = environment_pvalue(evidence, tolerance)
        # The tail with a tolerance is an approximation, which must not undercut the exact one.
        pvalue = max(set_pvalue(evidence, tolerance), self.pvalue)
        return self._replace(pvalue=pvalue, first_pvalue=first, environment_pvalue=of_environments)


USUAL_ALPHA = 0.05
NO_EVIDENCE = Verdict(1.0, 0.0)


def bonferroni(verdicts: Iterable[Verdict]) -> Verdict:
    """Return the most significant verdict, corrected for having picked it."""
    verdicts = list(verdicts)
    # NaN sorts first, so that a failure is never hidden behind another verdict.
    best = min(verdicts, key=lambda verdict: (verdict.pvalue == verdict.pvalue, verdict.pvalue))
    return Verdict(min(best.pvalue * len(verdicts), 1.0), best.statistic)


def least_of(verdicts: Sequence[Verdict], shares: Iterable[float]) -> Verdict:
    """Return the verdict that is most significant at its share of the level."""
    scaled = [verdict.at_share(share) for verdict, share in zip(verdicts, shares, strict=True)]
    # NaN sorts first, so that a failure is never hidden behind another verdict.
    best = min(scaled, key=lambda v: (v.pvalue == v.pvalue, v.pvalue), default=NO_EVIDENCE)
    firsts = [verdict.first_pvalue for verdict in scaled]
    return best._replace(
        awaits_second_look=any(verdict.awaits_second_look for verdict in verdicts),
        first_pvalue=float(np.fmin.reduce(firsts, initial=np.nan)),
        kept=min((verdict.kept for verdict in verdicts), default=1.0),
    )


class PreparedTest(ABC):
    """A test with all the work done that does not depend on the set."""

    smallest_pvalue = 0.0
    notes: tuple[str, ...] = ()
    # What a gross change would give, if the independent units are so few that this was tried.
    best_case = 0.0

    @abstractmethod
    def evaluate(self, columns: Columns) -> Verdict:
        """Test one set. The result may depend on nothing but that set's columns."""

    def look(self, columns: Columns, twice: bool) -> Verdict:
        """Test one set, with or without a second look. Most tests have none."""
        return self.evaluate(columns)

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


class PreparedWithTwoLooks(PreparedTest):
    """A test that has a second look, or passes the wish for one on to the tests that it wraps."""

    @abstractmethod
    def look(self, columns: Columns, twice: bool) -> Verdict: ...

    def evaluate(self, columns: Columns) -> Verdict:
        return self.look(columns, twice=True)


class _Renumbered(PreparedWithTwoLooks):
    def __init__(self, test: PreparedTest, positions: Columns) -> None:
        self.test, self.notes = test, test.notes
        self.inner = {position: k for k, position in enumerate(positions)}

    def look(self, columns: Columns, twice: bool) -> Verdict:
        return self.test.look(tuple(self.inner[column] for column in columns), twice)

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


class AgainstKnown(PreparedWithTwoLooks):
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

    def look(self, columns: Columns, twice: bool) -> Verdict:
        parts = self._parts(columns)
        verdicts = [test.look(columns, twice) for test, _ in parts]
        return least_of(verdicts, (share for _, share in parts))._replace(
            evidence=None,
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


class OnCompleteRows(PreparedWithTwoLooks):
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

    def look(self, columns: Columns, twice: bool) -> Verdict:
        test, members = self._test_for(columns)
        return test.look(members, twice)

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

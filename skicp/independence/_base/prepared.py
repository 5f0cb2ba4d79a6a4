"""A test that is ready to evaluate sets, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skicp._base import warn
from skicp._data import Columns, Label, UntestableError
from skicp.exceptions import LowPowerWarning
from skicp.independence._base.evidence import Evidence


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
    what the environments alone would have given. `n_rows` is 0, unless a subsample sufficed.
    """

    pvalue: float
    statistic: float
    evidence: Evidence | None = None
    explained: float = np.nan
    determined: float = np.nan
    untested: str = ""
    environment_pvalue: float = np.nan
    n_rows: int = 0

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
            warn(message, LowPowerWarning, stacklevel=4)
        if self.smallest_pvalue > alpha:
            warn(
                f"The smallest p-value that these null draws can give is "
                f"{self.smallest_pvalue:.3g}, so no set can be rejected at alpha={alpha:g}. "
                "Raise n_draws.",
                LowPowerWarning,
                stacklevel=4,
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

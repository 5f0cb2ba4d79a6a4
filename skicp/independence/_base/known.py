"""Known non-descendants: for a set that lacks one, it is one more environment."""

from collections.abc import Sequence
from typing import NamedTuple

from skicp._data import Columns, Label
from skicp.independence._base.prepared import NO_EVIDENCE, Finding, PreparedTest, Verdict


class LevelShares(NamedTuple):
    environments: float
    each_known: float


def level_shares(has_environment: bool, n_lacking: int) -> LevelShares:
    """Give half of the level to the environments, and half to the known columns not in a set."""
    of_environments = 0.0 if not has_environment else 0.5 if n_lacking else 1.0
    return LevelShares(of_environments, (1 - of_environments) / max(n_lacking, 1))


class AgainstKnown(PreparedTest):
    """Joins one test of the environments and one for each known column, by Bonferroni's rule."""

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

"""The diagnostics, the table and the summary of a search for changed mechanisms."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skicp._base.threads import one_blas_thread
from skicp._base.warning import collected_warnings
from skicp._changes.description import Change
from skicp._changes.result import EXPLAINED, NOT_MOVED, UNDECIDED, ChangeFit
from skicp._data.building import to_indexed_frame
from skicp._data.sample import Column, Label, Sample, UntestableError
from skicp._report.diagnostics import Diagnostic, alerts, join_diagnostics
from skicp._report.render import (
    Block,
    Heading,
    Headline,
    Summary,
    braces,
    listed,
    one_line,
    short_table,
)
from skicp._search.fit import Fit
from skicp.independence._registry import preparable

_MOST_ROWS, _N_SUSPECTS = 20, 3
# In standard deviations of the noise. Bounded scores gain next to nothing from a larger shift.
_GROSS_SHIFT = 5.0


@dataclass(frozen=True)
class ChangeReport:
    """`changes` describes the flagged variables, where that was possible."""

    found: ChangeFit
    changes: Mapping[Label, Change]
    diagnostics: Sequence[Diagnostic]
    reference: str  # in words


def change_diagnostics(found: ChangeFit, too_small: Sequence[str]) -> list[Diagnostic]:
    diagnostics = [Diagnostic("small_environment", message) for message in too_small]
    diagnostics += _awkward_columns(found)
    for target, reason in found.skipped.items():
        if found.gaps_changed(target):
            continue
        diagnostics.append(
            Diagnostic("skipped_target", f"Target {target} was not fitted. {reason}")
        )
    # A column that tells the periods apart must go first. Other signs may be of its making.
    clear = {
        target: fit.diagnostics
        for target, fit in found.fits.items()
        if not found.tracing.masked.get(target)
    }
    diagnostics += [one for one in join_diagnostics(clear) if one.subject != "claim"]
    return list(dict.fromkeys(diagnostics))


def _set_aside_warning(reason: str, label: Label, pair: str) -> tuple[str, str]:
    if reason == "target":
        return "copied_column", (
            f"{pair} are copies of each other, so a change cannot be traced to either. Drop one of "
            "the two, and keep the other."
        )
    if reason == "environment":
        return "copied_environment", (
            f"{label} repeats the environment, so it was not allowed to explain other columns. "
            "Drop it."
        )
    return "empty_column", (
        f"{label} is empty in all environments but one, so it was not allowed to explain other "
        "columns. If it is a cause of theirs, it is a hidden one."
    )


def _awkward_columns(found: ChangeFit) -> Iterator[Diagnostic]:
    for target, fit in found.fits.items():
        for label, reason in fit.schema.set_aside.items():
            pair = " and ".join(sorted(map(str, (target, label))))
            yield Diagnostic(*_set_aside_warning(reason, label, pair))
    for columns in dict.fromkeys(filter(None, found.tracing.masked.values())):
        undecided = [target for target, own in found.tracing.masked.items() if own == columns]
        yield Diagnostic(
            "separating_column",
            f"The values of {listed(columns)} tell the environments apart, so they would explain "
            f"any change, and what changed in {listed(undecided)} is undecided. If one is an ID, "
            "a timestamp or a renamed label, drop it. If it is a real cause, only rows in which "
            "its values overlap can settle this.",
        )


def change_frame(report: ChangeReport) -> Any:
    found, targets = report.found, report.found.targets
    changes = [report.changes.get(target) for target in targets]
    columns: dict[str, list[Any]] = {
        "verdict": [found.verdict_on(target) for target in targets],
        "pvalue": [found.pvalue(target) for target in targets],
        "score": [found.score(target) for target in targets],
        "aspect": [change and change.aspect for change in changes],
        "column": [change and change.column for change in changes],
        "environment": [change and change.environment for change in changes],
        "size": [change.size if change else np.nan for change in changes],
        "of_class": [change and change.of_class for change in changes],
        "given": [_given(report, target) for target in targets],
        "plain_size": [change.plain_size if change else np.nan for change in changes],
        "rank": [found.ranking.index(target) + 1 for target in targets],
        "lower": [change.lower if change else np.nan for change in changes],
        "upper": [change.upper if change else np.nan for change in changes],
    }
    if all(level is None for level in columns["of_class"]):
        del columns["of_class"]
    return to_indexed_frame("variable", targets, columns)


def _given(report: ChangeReport, target: Label) -> tuple[Label, ...]:
    found = report.found
    if found.verdict_on(target) == EXPLAINED:
        return found.explained[target].labels
    return report.changes[target].given if target in report.changes else ()


def summarize_changes(report: ChangeReport) -> Summary:
    found = report.found
    blocks: list[Block] = [_verdict(report), *alerts(report.diagnostics)]
    header = ("Changed", "Given its causes", "On its own", "In", "Score", "Adjusted p-value")
    blocks += short_table(header, [_row(report, target) for target in found.changed], _MOST_ROWS)
    groups = [(braces(group),) for group in found.groups]
    blocks += short_table(("Changed groups: each holds a changed variable",), groups, _MOST_ROWS)
    if found.unexplained:
        blocks.append(
            f"Look at these too: {listed(found.unexplained, _MOST_ROWS)}. They moved, and the data "
            "do not decide whether they changed or only followed."
        )
    explained = [_explained_row(report, target) for target in found.with_verdict(EXPLAINED)]
    blocks += short_table(("Moved, but explained", "By", "p-value"), explained, _MOST_ROWS)
    untested = [t for t in found.with_verdict(UNDECIDED) if t not in found.unexplained]
    for title, labels in (("Not moved", found.with_verdict(NOT_MOVED)), ("Undecided", untested)):
        if labels:
            blocks.append(f"{title}: {listed(labels, _MOST_ROWS)}.")
    blocks += [
        f"Where to look first, a guess with no guarantee: {listed(found.ranking[:_N_SUSPECTS])}.",
        f"Sizes and that guess are measured from {report.reference}.",
        "Not flagged does not mean unchanged: a small change can be missed. And a hidden cause "
        "that changed flags all its children.",
        Heading("Details"),
        f"{len(found.fits):,} of {len(found.targets):,} variables were tested, each at alpha="
        f"{found.alpha / found.n_searches:.2g}, so the chance of any wrong flag or group "
        f"is at most {found.alpha:g}, if no cause is hidden. A score is the least tolerance at "
        "which a variable would not be flagged. What changed is a description with no guarantee, "
        f"given the columns that to_frame() lists. Its interval is at {1 - found.alpha:.0%}.",
    ]
    return Summary.of(blocks + [f"Note: {note}" for note in found.notes])


def _verdict(report: ChangeReport) -> Headline:
    found = report.found
    if found.changed or found.groups:
        groups = [f"some of {braces(group)}" for group in found.groups]
        return one_line("Changed mechanisms: ", [*found.changed, *groups])
    if found.tracing.explanations or found.tracing.masked:
        return Headline("Some variables moved, but no change could be traced to one of them.")
    if len(found.with_verdict(UNDECIDED)) == len(found.targets):
        return Headline("No conclusion: no variable could be tested.")
    return Headline("No change was found.")


def _row(report: ChangeReport, target: Label) -> tuple[str, ...]:
    change, score = report.changes.get(target), report.found.score(target)
    return (
        str(target),
        change.with_interval() if change else "",
        change.plainly() if change else "",
        str(change.environment) if change else "",
        "" if np.isnan(score) else f"{score:.3f}",
        f"{report.found.pvalue(target):.2g}",
    )


def _explained_row(report: ChangeReport, target: Label) -> tuple[str, ...]:
    pvalue = report.found.explained[target].pvalue
    remark = " (only just)" if pvalue <= report.found.alpha else ""
    return str(target), braces(_given(report, target)), f"{pvalue:.2g}{remark}"


def too_small_environments(fit: Fit) -> Iterator[str]:
    """Shift pure noise in one environment, and see whether the fit's own test notices."""
    sample = fit.tested
    for column in sample.environments:
        if column.levels is None:
            continue
        sizes = np.bincount(column.values)
        by_size = np.argsort(sizes, kind="stable").tolist()
        count = bisect_left(by_size, True, key=lambda level: _is_seen(fit, column, level))
        if names := [f"{column.levels[k]} ({sizes[k]:,} rows)" for k in by_size[:count]]:
            yield (
                f"Too small to show a change: environment {listed(names, 5)}. Even a shift of "
                f"{_GROSS_SHIFT:g} standard deviations there would not be flagged. Collect more "
                "rows, merge environments, or pass fewer targets."
            )


def _is_seen(fit: Fit, column: Column, level: int) -> bool:
    noise = np.random.default_rng(0).normal(size=fit.tested.n_rows)
    shifted = Column("y", noise + _GROSS_SHIFT * (column.values == level))
    probe: Sample = replace(fit.tested, candidates=(), targets=(shifted,))
    with one_blas_thread(), collected_warnings():
        try:
            return preparable(fit.test).prepare(probe).pvalue(()) <= fit.result.alpha
        except UntestableError:
            return False

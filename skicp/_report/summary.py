"""`summary()`: what a search found, in words and tables."""

import warnings
from collections.abc import Sequence

from skicp import sets
from skicp._data import Columns, Sample
from skicp._report.render import Summary, Table
from skicp._search import Fit, SearchResult
from skicp.exceptions import TruncationWarning
from skicp.independence import Finding

_MOST_SETS = 8
_MOST_CANDIDATES = 30
_ASPECTS = {"location": "mean", "scale": "spread", "shape": "shape of distribution"}


def rejection_warning(result: SearchResult) -> str:
    return (
        f"Every set was rejected at alpha={result.alpha:g}, so these data support no conclusion "
        f"about the causes. The closest set was {_braces(result, result.closest)}. See summary()."
    )


def summarize(fit: Fit) -> Summary:
    result = fit.result
    blocks: list[str | Table] = [_heading(result, fit)]
    if result.accepted:
        blocks += [_conclusion(result), _candidate_table(result), *_defining_sets(result)]
        blocks += [_set_table(result, "Smallest accepted sets", result.minimal)]
    else:
        ranked = sorted(result.pvalues, key=lambda columns: -result.pvalues[columns])
        blocks += [*_rejection(result, fit), _set_table(result, "Closest sets", ranked)]
    return Summary.of(blocks + [f"Note: {note}" for note in _notes(result, fit)])


def _heading(result: SearchResult, fit: Fit) -> str:
    sample = fit.tested
    parts = [f"{sample.n_rows:,} rows"]
    parts += [
        "a continuous environment"
        if column.levels is None
        else f"{len(column.levels)} environments"
        for column in sample.environments
    ]
    if sample.groups is not None:
        parts.append(f"{sample.groups.max() + 1:,} groups")
    skipped = result.space.n_sets - len(result.pvalues)
    return (
        f"{type(fit.test).__name__} at alpha={result.alpha:g} on {', '.join(parts)}: "
        f"{len(result.accepted):,} of {len(result.pvalues):,} sets accepted"
        + (f", and {skipped:,} supersets of those skipped." if skipped else ".")
    )


def _conclusion(result: SearchResult) -> str:
    fixed = result.space.fixed
    if result.minimal == [fixed]:
        which = "The set in always_include" if fixed else "The empty set"
        return (
            f"{which} is accepted: the environments do not move the target enough to learn "
            "from. This is no evidence against any candidate. Look for environments that differ "
            "more in the candidates, or collect more rows."
        )
    found = tuple(column for column in sets.intersection(result.minimal) if column not in fixed)
    if not found:
        return (
            "No single cause is identified, because the accepted sets share no candidate. The "
            "defining sets below still say where causes lie."
        )
    return (
        f"Causal parents: {', '.join(map(str, result.named(found)))}. Other candidates may be "
        "causes too; these data do not decide."
    )


def _candidate_table(result: SearchResult) -> Table:
    pvalues, space = result.candidate_pvalues(), result.space
    searched = sorted(space.columns, key=lambda column: (pvalues[column], column))
    table: Table = [("Candidate", "p-value", "Verdict")]
    for column in searched[:_MOST_CANDIDATES]:
        verdict = "parent" if pvalues[column] <= result.alpha else "undecided"
        cells = ("", "assumed") if column in space.fixed else (f"{pvalues[column]:.2g}", verdict)
        table.append((str(result.labels[column]), *cells))
    if len(searched) > _MOST_CANDIDATES:
        table.append((f"and {len(searched) - _MOST_CANDIDATES:,} more", "", ""))
    return table


def _defining_sets(result: SearchResult) -> list[Table]:
    with warnings.catch_warnings():
        # The table's last row says that it was cut.
        warnings.simplefilter("ignore", TruncationWarning)
        smallest = sets.defining_sets(result.minimal, limit=_MOST_SETS + 1)
    if all(len(columns) == 1 for columns in smallest):
        return []
    table: Table = [("Defining sets: each holds at least one parent",)]
    table += [(_braces(result, columns),) for columns in smallest[:_MOST_SETS]]
    return [table + [("and more, in defining_sets_",)] * (len(smallest) > _MOST_SETS)]


def _set_table(result: SearchResult, title: str, listed: Sequence[Columns]) -> Table:
    table: Table = [(title, "p-value")]
    table += [(_braces(result, s), f"{result.pvalues[s]:.2g}") for s in listed[:_MOST_SETS]]
    if len(listed) > _MOST_SETS:
        table.append((f"and {len(listed) - _MOST_SETS:,} more", ""))
    return table


def _rejection(result: SearchResult, fit: Fit) -> list[str]:
    closest = (
        f"The closest set was {_braces(result, result.closest)}, with "
        f"p={result.pvalues[result.closest]:.2g}."
    )
    strong = [finding for finding in fit.findings if finding.pvalue <= result.alpha]
    if described := [_describe(f, fit.tested) for f in strong[:3] or fit.findings[:1]]:
        closest += f" Given it, what differs most is {'; then '.join(described)}."
    advice = [
        "add candidates that may be missing",
        "drop or change environments that act on the target itself",
    ]
    if fit.tested.groups is None:
        advice.append("pass groups if rows are dependent")
    advice.append("use a more flexible regressor")
    if type(fit.test).__name__ != "ResidualCovarianceTest":
        advice.append("use the default test, which assumes less")
    return [
        "Every set was rejected, so these data support no conclusion about the causes, for or "
        "against. An assumption fails: a cause is not among the candidates, the environment "
        "acts on the target directly, or the test does not suit the data.",
        closest,
        f"What to try: {'; '.join(advice)}.",
    ]


def _describe(finding: Finding, sample: Sample) -> str:
    what = _ASPECTS.get(finding.aspect, f"slope in {finding.column}")
    if finding.aspect in ("location", "scale"):
        what = f"{finding.aspect} ({what})"
    whose = f"target {finding.target}" if len(sample.targets) > 1 else "the target"
    name = finding.environment_column if len(sample.environments) > 1 else "environment"
    where = (
        f"along the {name}" if finding.environment is None else f"in {name} {finding.environment}"
    )
    return f"{whose}'s {what} {where} (p={finding.pvalue:.2g})"


def _notes(result: SearchResult, fit: Fit) -> list[str]:
    notes, space = list(fit.notes), result.space
    for column in sets.union(result.minimal):
        if column not in space.fixed and fit.tested.separates_environments(column):
            notes.append(
                f"{result.labels[column]} determines the environment, so a set that holds it "
                "leaves nothing to compare and can pass untested. Claims about it rest only on "
                "the rejection of other sets, which a failed assumption would also bring about."
            )
    if space.most_free < len(space.free):
        notes.append(
            f"max_set_size={fit.plan.max_set_size} left larger sets untested. If the target has "
            "more parents than that, the guarantee does not hold."
        )
    if fit.plan.screening is not None:
        rows = f"{fit.sample.n_rows - fit.tested.n_rows:,} other rows"
        if fit.plan.screening_fraction is None:
            rows = "the tested rows, which can bias the tests (screening_fraction avoids that)"
        notes.append(
            f"Screening kept {len(space.columns)} of {len(result.labels):,} "
            f"candidates, using {rows}. If it dropped a parent, the guarantee does not hold."
        )
    if fit.plan.linear_first:
        notes.append(
            "Linear ICP accepted a set, so no nonlinear test was run. The guarantee holds only "
            "if the target is linear in its parents."
            if type(fit.test).__name__ == "LinearTest"
            else "Linear ICP rejected every set, so this test was run; each had half of alpha."
        )
    if fit.tested.time is not None and fit.tested.groups is None:
        notes.append(
            "time serves the bootstrap only, and the test treated rows as independent. If the "
            "noise is autocorrelated, pass long stretches of time as groups."
        )
    return notes


def _braces(result: SearchResult, columns: Columns) -> str:
    return "{" + ", ".join(map(str, result.named(columns))) + "}"

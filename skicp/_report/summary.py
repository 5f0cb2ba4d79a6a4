"""`summary()`: what a search found, in words and tables."""

import warnings
from collections.abc import Sequence

import numpy as np

from skicp import sets
from skicp._data import Columns
from skicp._report.diagnostics import diagnose
from skicp._report.guess import likely_set
from skicp._report.notes import notes_on
from skicp._report.prediction import describe_prediction
from skicp._report.rejection import explain_rejection
from skicp._report.render import Summary, Table, braces, listed, rest_row, show_times
from skicp._report.rows import find_breaks
from skicp._search import Fit, SearchResult
from skicp.effects import set_residuals
from skicp.exceptions import TruncationWarning
from skicp.independence import tolerance_of

_MOST_SETS = 8
_MOST_CANDIDATES = 30


def summarize(fit: Fit) -> Summary:
    result = fit.result
    blocks: list[str | Table] = [_heading(result, fit)]
    blocks += [f"Warning: {found.message}" for found in diagnose(fit)]
    if result.accepted:
        blocks += [_conclusion(result), *_invalid_environments(result), _candidate_table(result)]
        title = "Accepted sets" if _rows_differ(fit) else "Smallest accepted sets"
        shown = result.accepted if _rows_differ(fit) else result.minimal
        blocks += [*_defining_sets(result), _set_table(fit, title, shown)]
    else:
        blocks += [*explain_rejection(fit), _set_table(fit, "Closest sets", result.ranked)]
        blocks += [_candidate_table(result)] * result.has_violations
    blocks += [*_guess(fit), *_breaks(fit), describe_prediction(fit)]
    return Summary.of(blocks + [f"Note: {note}" for note in notes_on(fit)])


def _heading(result: SearchResult, fit: Fit) -> str:
    sample = fit.tested
    parts = [f"{sample.n_rows:,} rows"]
    parts += [
        ("time as the environment" if sample.over_time else "a continuous environment")
        if column.levels is None
        else f"{len(column.levels)} environments"
        for column in sample.environments
    ]
    if sample.groups is not None:
        parts.append(f"{sample.n_groups:,} groups")
    if sample.series is not None:
        parts.append(f"{sample.series.n_steps:,} steps of time")
    tolerance = f" and tolerance={tolerance_of(fit.test):g}" if tolerance_of(fit.test) else ""
    skipped = result.space.n_sets - len(result.pvalues)
    return (
        f"{type(fit.test).__name__} at alpha={result.alpha:g}{tolerance} on "
        f"{', '.join(parts)}: "
        f"{len(result.accepted):,} of {len(result.pvalues):,} sets accepted"
        + (f", and {skipped:,} supersets of those skipped." if skipped else ".")
    )


def _conclusion(result: SearchResult) -> str:
    fixed = result.space.fixed
    if result.minimal == [fixed] and result.outcomes[fixed].untested:
        return "Nothing can be concluded, because even the smallest set could not be tested."
    if result.minimal == [fixed]:
        which = "The set in always_include" if fixed else "The empty set"
        return (
            f"{which} is accepted: the environments do not move the target enough to learn "
            "from. This is no evidence against any candidate. Look for environments that differ "
            "more in the candidates, or collect more rows."
        )
    found = result.found
    if not found:
        return (
            "No single cause is identified, because the accepted sets share no candidate. The "
            "defining sets below still say where causes lie."
        )
    return (
        f"Causal parents: {', '.join(map(str, result.named(found)))}. Other candidates may be "
        "causes too; these data do not decide."
    )


def _invalid_environments(result: SearchResult) -> list[str]:
    if not result.invalid_environments:
        return []
    return [
        f"Invalid environments: {listed(result.invalid_environments)}. Every accepted set passes "
        "only without them, so they seem to act on the target itself."
    ]


def _candidate_table(result: SearchResult) -> Table:
    pvalues, robustness, space = result.candidate_pvalues(), result.robustness(), result.space
    searched = sorted(space.columns, key=lambda k: (-np.nan_to_num(robustness[k]), pvalues[k], k))
    table: Table = [("Candidate", "p-value", "Verdict", "Robustness")]
    for column in searched[:_MOST_CANDIDATES]:
        verdict = "parent" if column in result.found else "undecided"
        cells = (f"{pvalues[column]:.2g}", verdict, f"{robustness[column]:.3f}")
        table.append(
            (str(result.labels[column]), *(("", "assumed", "") if column in space.fixed else cells))
        )
    table += rest_row(len(searched) - _MOST_CANDIDATES, len(table[0]))
    if not result.accepted:
        return [(row[0], row[3]) for row in table]
    return table if result.has_violations else [row[:3] for row in table]


def _defining_sets(result: SearchResult) -> list[Table]:
    with warnings.catch_warnings():
        # The table's last row says that it was cut.
        warnings.simplefilter("ignore", TruncationWarning)
        smallest = sets.defining_sets(result.minimal, limit=_MOST_SETS + 1)
    if all(len(columns) == 1 for columns in smallest):
        return []
    table: Table = [("Defining sets: each holds at least one parent",)]
    table += [(braces(result.named(columns)),) for columns in smallest[:_MOST_SETS]]
    return [table + [("and more, in defining_sets_",)] * (len(smallest) > _MOST_SETS)]


def _rows_differ(fit: Fit) -> bool:
    return fit.sample.drops_missing and not fit.tested.usable_rows(fit.result.space.columns).all()


def _set_table(fit: Fit, title: str, sets: Sequence[Columns]) -> Table:
    result, most = fit.result, _MOST_SETS * (4 if _rows_differ(fit) and fit.result.accepted else 1)
    outcomes = {columns: result.outcomes[columns] for columns in sets[:most]}
    cells = {
        title: [braces(result.named(columns)) for columns in outcomes],
        "p-value": ["untested" if o.untested else f"{o.pvalue:.2g}" for o in outcomes.values()],
    }
    if result.has_violations:
        cells["Violation"] = [_number(o.violation, 3) for o in outcomes.values()]
        cells["R²"] = [_number(max(o.explained, 0), 2) for o in outcomes.values()]
    if fit.sample.drops_missing:
        cells["Rows"] = [
            f"{fit.tested.usable_rows(s, o.without).sum():,}" for s, o in outcomes.items()
        ]
    if fit.plan.max_invalid_environments:
        cells["Without"] = [listed(o.without) for o in outcomes.values()]
    rest = rest_row(len(sets) - most, len(cells))
    return [tuple(cells), *zip(*cells.values(), strict=True), *rest]


def _number(value: float, decimals: int) -> str:
    return "" if np.isnan(value) else f"{value:.{decimals}f}"


def _guess(fit: Fit) -> list[str]:
    result, guess = fit.result, likely_set(fit, fit.plan.n_jobs)
    if not guess or guess == result.parents:
        return []
    return [f"Best guess, with no guarantee: {braces(result.named(guess))}."]


def _breaks(fit: Fit) -> list[Table]:
    """Date the changes that the smallest and the closest rejected sets show."""
    result = fit.result
    rejected = [columns for columns in result.ranked if result.pvalues[columns] <= result.alpha]
    if not fit.sample.over_time or not rejected:
        return []
    table: Table = [("Rejected sets", "Break at about")]
    for columns in dict.fromkeys([min(rejected, key=len), *rejected[:3]]):
        residuals, sample = set_residuals(fit, columns)
        assert sample.time is not None
        rows = np.array(find_breaks(residuals, sample.time.values), dtype=int)
        dates = show_times(sample.time, rows) if len(rows) else []
        table.append((braces(result.named(columns)), ", ".join(dates)))
    return [table]

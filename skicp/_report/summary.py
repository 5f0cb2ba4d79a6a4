"""`summary()`: what a search found, in words and tables."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from skicp import sets
from skicp._base.warning import collected_warnings
from skicp._data.building import to_indexed_frame
from skicp._data.sample import Columns
from skicp._report.confounding import confounding
from skicp._report.diagnostics import alerts, diagnose
from skicp._report.instruments import describe_first_stages
from skicp._report.notes import limits_of_the_guarantee, notes_on
from skicp._report.offsets import describe_offsets, two_environments
from skicp._report.rejection import describe_breaks, explain_rejection, ways_out
from skicp._report.render import (
    Block,
    Heading,
    Headline,
    Summary,
    Table,
    braces,
    listed,
    one_line,
    rest_row,
)
from skicp._report.sizes import describe_sizes, target_name
from skicp._report.stability import describe_stability, naming_earlier_columns, shows_stability
from skicp._search.fit import Fit
from skicp._search.result import SearchResult
from skicp.independence._registry import offers

_MOST_SETS = 5
# Parents are always listed, and others until the table has this many rows.
_MOST_CANDIDATES = 10
_HEED_THE_WARNING = "Deal with the first warning above, as it can change the answer."


def summarize(fit: Fit, horizon: Any = None) -> Summary:
    """The verdict, the effects, the doubts and one next step. All else is detail."""
    result, diagnostics = fit.result, diagnose(fit)
    verdict, meaning, usual_step = _conclusion(fit)
    findings: list[Block] = []
    doubts: list[Block] = [*alerts(diagnostics), *_unchecked(fit), *describe_first_stages(fit)]
    details: list[Block] = [_heading(result, fit)]
    if result.accepted:
        findings += _if_possible("The effects", describe_sizes, fit, horizon)
        (details if result.found else findings).extend(_defining_sets(result))
        doubts += _if_possible("The strength of confounding", _reliance, fit)
        doubts += [*_invalid_environments(result), *describe_offsets(fit)]
        details.append(_candidate_table(result))
    doubts += filter(None, [meaning, two_environments(fit), *limits_of_the_guarantee(fit)])
    steps: list[Block] = [_HEED_THE_WARNING] if diagnostics else []
    if result.all_rejected:
        doubts += _if_possible("The reasons", explain_rejection, fit)
        steps += _if_possible("A way out", ways_out, fit)
    steps, code = steps or [usual_step], list[Block]()
    if shows_stability(fit):
        findings += _if_possible("The stability table", describe_stability, fit)
        if causal_step := naming_earlier_columns(fit):
            advice, *code = causal_step
            steps[: bool(diagnostics)] = [
                f"{_HEED_THE_WARNING} {advice}" if diagnostics else advice
            ]
    next_step, *other_steps = steps
    details += other_steps
    details += [*_set_tables(fit), *_if_possible("The breaks", describe_breaks, fit)]
    details += [f"Note: {note}" for note in notes_on(fit)]
    return Summary.of(
        [
            verdict,
            *findings,
            *doubts,
            f"Next step: {next_step}",
            *code,
            Heading("Details"),
            *details,
        ]
    )


def _if_possible(part: str, describe: Callable[..., Sequence[Block]], *given: Any) -> list[Block]:
    """These parts fit models, which may be the user's own. The verdict stands without them."""
    try:
        return list(describe(*given))
    except Exception as error:
        return [f"{part} cannot be given. {error}"]


def candidate_frame(fit: Fit) -> Any:
    result = fit.result
    positions = range(len(result.labels))
    columns = {
        "pvalue": result.candidate_pvalues(),
        "robustness": result.robustness(),
        "verdict": [result.verdict_on(k) for k in positions],
    }
    if fit.plan.non_descendants is not None:
        columns["uses_non_descendants"] = [k in result.by_knowledge for k in positions]
        columns["confounding"] = confounding(fit)
    return to_indexed_frame("candidate", result.labels, columns)


def _heading(result: SearchResult, fit: Fit) -> str:
    sample = fit.tested
    parts = [f"{sample.n_rows:,} rows"]
    parts += [
        ("time as the environment" if sample.over_time else "a continuous environment")
        if column.levels is None
        else f"{len(column.levels)} environments"
        for column in sample.environments
    ]
    if result.space.known:
        parts.append(f"{len(result.space.known)} known non-descendant(s)")
    if sample.groups is not None:
        parts.append(f"{sample.n_groups:,} groups")
    if sample.series is not None:
        parts.append(f"{sample.series.n_steps:,} steps of time")
    tolerance = f" and tolerance={result.tolerance:.3g}" if result.tolerance else ""
    counts = f"{len(result.accepted):,} of {result.n_tested:,} tested sets accepted"
    if result.untested:
        counts += f"; {len(result.untested):,} could not be tested"
    if skipped := result.space.n_sets - len(result.pvalues) + len(result.beyond_the_space):
        counts += f"; {skipped:,} skipped by pruning"
    return (
        f"{type(fit.test).__name__} at alpha={result.alpha:g}{tolerance} on "
        f"{', '.join(parts)}: {counts}."
    )


def _conclusion(fit: Fit) -> tuple[Headline, str, str]:
    """Return the verdict, what it does and does not mean, and what to do about it."""
    result = fit.result
    fixed, nothing = result.space.fixed, "Nothing can be concluded for or against any candidate."
    complete = "Add rows in which the candidates are complete, from every environment."
    if result.all_rejected:
        return Headline("No conclusion: every set was rejected."), "", ""
    if not result.accepted:
        return (
            Headline("No conclusion: no set that could be tested was accepted."),
            f"{nothing} The set of parents may be among the untested sets, or an assumption fails.",
            complete,
        )
    if result.found:
        names = [str(label) for label in result.named(result.found)]
        meaning = "Other candidates may be causes too; these data do not decide."
        are_left = len(result.parents) < len(result.labels)
        return one_line("Causal parents: ", names), meaning if are_left else "", _check(fit)
    if result.minimal != [fixed] and result.checked is not None and not _checked_claims(result):
        return (
            Headline("No cause is identified: different sets of candidates pass."),
            "Some of the candidates are causes, but after screening these data cannot say which.",
            "Drop the candidates that you can rule out as causes, so that all sets can be tested.",
        )
    if result.minimal != [fixed]:
        return (
            Headline("No single cause is identified, but the defining sets hold causes."),
            "The sets that are not rejected share no candidate.",
            "Find an environment that moves one member of a defining set, and not the others.",
        )
    if result.outcome_of(fixed).untested:
        return Headline("No conclusion: the smallest set could not be tested."), nothing, complete
    if result.outcome_of(fixed).is_overturned:
        return (
            Headline("No conclusion: the model fits poorly."),
            nothing,
            "If you know the shape that the target follows, add it as a column.",
        )
    if result.space.held:
        return (
            Headline("No cause is identified: no single candidate is needed."),
            "This is no evidence against any candidate.",
            "Fit without prune, which may show that several hold a cause between them.",
        )
    which = "set in always_include" if fixed else "empty set"
    verdict = Headline(f"No cause is identified: the {which} is accepted.")
    if not fit.sample.environments:
        return verdict, "This is no evidence against any candidate.", "Collect more rows."
    return (
        verdict,
        "The environments do not move the target enough to learn from. This is no evidence "
        "against any candidate.",
        "Look for environments that differ more in the candidates, or collect more rows.",
    )


def _checked_claims(result: SearchResult) -> list[Columns]:
    return [columns for columns in result.defining if not set(columns) <= set(result.space.fixed)]


def _check(fit: Fit) -> str:
    """Say how to check a claim that no diagnostic doubts."""
    if offers(fit.test).effects != "regression":
        # A placebo follows the candidates, so it is no instrument if a cause is hidden.
        return "Ask whether the environments can reach the target other than through a candidate."
    return (
        "Check that the test suits this table. Give skicp.metrics.placebo_check the estimator and "
        "the arguments of fit."
    )


def _unchecked(fit: Fit) -> list[str]:
    """Say so if the data could never have shown that an assumption fails."""
    space = fit.result.space
    if space.known and not fit.sample.environments and space.known == space.free:
        return [
            "There is no environment, and every candidate is a known non-descendant, so no "
            "assumption was checked."
        ]
    return []


def _reliance(fit: Fit) -> list[str]:
    result = fit.result
    if not result.by_knowledge:
        return []
    text = (
        f"Resting on non_descendants: {listed(result.named(result.by_knowledge))}. Unless such a "
        "column was randomised, a hidden common cause could have made the claim, as in a "
        "regression. So could an effect of the target that was listed by mistake."
    )
    strengths = confounding(fit)
    if each := [
        f"{100 * strengths[k]:.2g}% for {result.labels[k]}"
        for k in result.by_knowledge
        if np.isfinite(strengths[k])
    ]:
        text += (
            " To erase an effect on the mean, a hidden cause must explain this much of what the "
            f"other columns leave of both the parent and {target_name(fit.sample)}: {listed(each)}."
        )
    return [text]


def _invalid_environments(result: SearchResult) -> list[str]:
    if not result.invalid_environments:
        return []
    return [
        f"Invalid environments: {listed(result.invalid_environments)}. Every accepted set passes "
        "only without them, so they seem to act on the target itself."
    ]


def _candidate_table(result: SearchResult) -> Table:
    pvalues, robustness, space = result.candidate_pvalues(), result.robustness(), result.space
    searched = sorted(result.columns, key=lambda k: (-np.nan_to_num(robustness[k]), pvalues[k], k))
    table: Table = [("Candidate", "p-value", "Verdict", "Robustness")]
    most = max(_MOST_CANDIDATES, len(result.parents))
    for column in searched[:most]:
        cells = (f"{pvalues[column]:.2g}", result.verdict_on(column), f"{robustness[column]:.3f}")
        table.append(
            (str(result.labels[column]), *(("", "assumed", "") if column in space.fixed else cells))
        )
    table += rest_row(len(searched) - most, len(table[0]))
    return table if result.has_violations else [row[:3] for row in table]


def _defining_sets(result: SearchResult) -> list[Table]:
    # The table's last row says that it was cut.
    with collected_warnings():
        smallest = result.defining_sets(_MOST_SETS + 1)
    if all(len(columns) == 1 for columns in smallest):
        return []
    table: Table = [("Defining sets: each holds at least one parent",)]
    table += [(braces(result.named(columns)),) for columns in smallest[:_MOST_SETS]]
    if len(smallest) > _MOST_SETS:
        table.append(("and more, in defining_sets_",))
    return [table]


def _rows_differ(fit: Fit) -> bool:
    return fit.sample.drops_missing and not fit.tested.usable_rows(fit.result.columns).all()


def _set_tables(fit: Fit) -> list[Block]:
    result = fit.result
    title, shown = "Closest sets", result.ranked
    if result.accepted and _rows_differ(fit):
        title, shown = "Accepted sets", result.accepted
    elif result.accepted:
        title, shown = "Smallest accepted sets", sets.minimal_sets(result.accepted)
    legend = "A set's violation says how far it is from invariant, from 0 to 1."
    if result.accepted:
        legend += (
            " A candidate's robustness is the violation that you would have to excuse for a set "
            "without it to pass."
        )
    if not shown:
        return []
    table = _set_table(fit, title, shown)
    return [table, legend] if result.has_violations else [table]


def _set_table(fit: Fit, title: str, sets: Sequence[Columns]) -> Table:
    result, most = fit.result, _MOST_SETS
    outcomes = {columns: result.outcomes[columns] for columns in sets[:most]}
    cells = {
        title: [braces(result.named(columns)) for columns in outcomes],
        "p-value": [f"{o.pvalue:.2g}" for o in outcomes.values()],
    }
    if result.has_violations:
        cells["Violation"] = [_number(o.violation, 3) for o in outcomes.values()]
        cells["R²"] = [_number(max(o.explained, 0), 2) for o in outcomes.values()]
    if fit.sample.drops_missing:
        cells["Rows"] = [_rows_used(fit, columns) for columns in outcomes]
    if fit.plan.max_invalid_environments:
        cells["Without"] = [listed(o.without) for o in outcomes.values()]
    n_sets = len(sets) if result.accepted else result.n_tested
    rest = rest_row(n_sets - len(outcomes), len(cells))
    return [tuple(cells), *zip(*cells.values(), strict=True), *rest]


def _rows_used(fit: Fit, columns: Columns) -> str:
    outcome = fit.result.outcomes[columns]
    return f"{fit.tested.usable_rows(columns, outcome.without).sum():,}"


def _number(value: float, decimals: int) -> str:
    return "" if np.isnan(value) else f"{value:.{decimals}f}"

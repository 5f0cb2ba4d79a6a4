"""What a summary says of the data and the settings, whatever the result."""

from collections.abc import Iterator

from skicp._report.render import listed
from skicp._search.fit import Fit
from skicp.effects._parts import models_probabilities
from skicp.independence._linear import LinearTest


def limits_of_the_guarantee(fit: Fit) -> Iterator[str]:
    """Name each assumption that a setting or the table adds."""
    result, space = fit.result, fit.result.space
    for column in result.ancestors:
        if column not in space.fixed and fit.tested.separates_environments(column):
            yield (
                f"{result.labels[column]} determines the environment, so a set that holds it is "
                "hard to reject. Claims about it rest on the rejection of other sets, which a "
                "failed assumption would also bring about."
            )
    if space.most_free < len(space.varied):
        yield (
            f"max_set_size={fit.plan.max_set_size} left larger sets untested. If the target has "
            "more parents than that, the guarantee does not hold."
        )
    yield from _screening_notes(fit)
    if fit.plan.linear_first and type(fit.test) is LinearTest:
        yield (
            "Linear ICP accepted a set, so no nonlinear test was run. The guarantee holds only "
            "if the target is linear in its parents."
        )
    if result.tolerance and not result.is_tolerance_estimated:
        yield (
            "The guarantee holds if the parents' violation is at most the tolerance, and the "
            "tolerance was chosen beforehand."
        )
    if fit.sample.drops_missing:
        yield (
            "Each set used the rows that are complete for it. This assumes that whether a "
            "value is missing does not depend on the target."
        )


def notes_on(fit: Fit) -> list[str]:
    notes = [*_target_notes(fit), *_row_notes(fit), *fit.notes, *_knowledge_notes(fit)]
    if fit.plan.linear_first and type(fit.test) is not LinearTest:
        notes.append("Linear ICP rejected every set, so this test was run; each had half of alpha.")
    return [*notes, *_early_notes(fit)]


def _screening_notes(fit: Fit) -> Iterator[str]:
    result, space, plan = fit.result, fit.result.space, fit.plan
    dropped = result.dropped
    added = tuple(k for k in result.columns if k not in space.columns)
    if plan.screening is None or not (dropped or added):
        return
    rows = f"{fit.sample.n_rows - fit.tested.n_rows:,} other rows"
    if plan.screening_fraction is None:
        rows = "the tested rows, which can bias the tests (screening_fraction avoids that)"
    note = (
        f"Screening kept {len(space.columns)} of {len(result.labels):,} candidates, using {rows}."
    )
    if dropped:
        note += (
            f" It dropped {listed(result.named(dropped), 5)}. If one of those is a parent, the "
            "guarantee does not hold."
        )
    yield note
    if space.is_cut_short:
        yield (
            "More columns added to the fit than can be searched in about a minute, so a parent may "
            f"well be among the dropped ones. To wait longer, set screening={len(space.free) + 2}."
        )
    if added:
        yield (
            "Screening was repeated without each claimed column, and then also kept "
            f"{listed(result.named(added))}. A set with such a column is not rejected, so the "
            "columns that this set lacks are not claimed."
        )
    if result.found and dropped:
        yield "Screening was repeated without each parent, and then no set passed."


def _early_notes(fit: Fit) -> Iterator[str]:
    if early := fit.result.rejected_early:
        sizes = [outcome.n_rows for outcome in early.values()]
        span = " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)}))
        yield (
            f"With prune=True, {len(early):,} set(s) were rejected on {span} of the rows. Their "
            "p-values come from those rows, so a candidate's robustness may be a lower bound."
        )


def _knowledge_notes(fit: Fit) -> Iterator[str]:
    space = fit.result.space
    if space.held:
        yield (
            f"With prune=True, each of the {len(space.held)} non-descendants was left out only on "
            "its own, at a share of alpha. Of two that can stand in for each other, neither is "
            "named, nor are they a defining set. Bands use all of them."
        )


def _target_notes(fit: Fit) -> Iterator[str]:
    sample = fit.sample
    if sample.durations is not None:
        n_events = int(sample.targets[0].values.sum())
        yield (
            f"The target has {n_events:,} events; {1 - n_events / sample.n_rows:.0%} of rows are "
            "censored."
        )
    is_number = not models_probabilities(fit.plan.model)
    for target in sample.targets:
        name = "The target" if len(sample.targets) == 1 else f"Target {target.label}"
        levels = target.levels
        if levels is not None and is_number:
            yield f"{name} is coded as {levels[0]} = 0 and {levels[1]} = 1."
        elif levels is not None and target.ordered:
            yield f"{name} is ordinal: {' < '.join(map(str, levels))}."
        elif levels is not None:
            yield f"{name} has the classes {listed(levels)}."


def _row_notes(fit: Fit) -> Iterator[str]:
    if fit.schema.n_unused:
        yield (
            f"{fit.schema.n_unused:,} rows lack the target or the environment, and no set used "
            "them."
        )
    if fit.sample.ignores_groups:
        yield "groups only repeats the environment, as for a splitter. Rows count as independent."

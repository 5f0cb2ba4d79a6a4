"""What a summary says if no parent is named: which relationships are stable, and what to do."""

import numpy as np

from skicp._base.memo import once_per_object
from skicp._report.render import Block, Code, rest_row
from skicp._report.sizes import signed, target_name
from skicp._search.fit import Fit
from skicp.effects._parts import models_probabilities
from skicp.effects._stability import (
    Relationship,
    Stability,
    note_on_gaps,
    reference_class,
    stability_columns,
    stability_of,
)

_MOST_ROWS = 12


def shows_stability(fit: Fit) -> bool:
    return not fit.result.found and bool(fit.sample.environments) and len(fit.sample.targets) == 1


@once_per_object
def usual_stability(fit: Fit) -> Stability:
    return stability_of(fit)


def leading_rows(stability: Stability, most: int) -> list[Relationship]:
    """Return the rows that fit, in their order. Every column gets one before any gets a second."""
    rows = stability.relationships
    ranks = [sum(r.step.column == row.step.column for r in rows[:k]) for k, row in enumerate(rows)]
    return [rows[k] for k in sorted(np.argsort(ranks, kind="stable")[:most])]


def describe_stability(fit: Fit) -> list[Block]:
    stability = usual_stability(fit)
    if not (shown := leading_rows(stability, _MOST_ROWS)):
        return []
    cells = stability_columns(fit, shown)
    labels = [str(label) for label in cells["candidate"]]
    if "class" in cells:
        labels = [f"{label}, on {own}" for label, own in zip(labels, cells["class"], strict=True)]
    rows = [
        (label, step, *_numbers(one), "between environments" if one.is_between else verdict)
        for label, step, one, verdict in zip(
            labels, cells["step"], shown, cells["verdict"], strict=True
        )
    ]
    header = "Candidate", "Step", "Average", "In a new environment", "Verdict"
    name, rest = scale_name(fit), rest_row(len(stability.relationships) - len(rows), len(header))
    opening = (
        "These data do show how alike each relationship is in all environments. The table has the "
        f"{name[0].lower()}{name[1:]} that goes with each step within an environment, with the "
        "other columns held, and its 90% prediction interval. stability_table() has more."
    )
    meaning = (
        'A relationship is "stable" if a new environment should show its sign too. That is no '
        "proof of a cause: an effect of the target can be stable too."
    )
    closing = [_largest_difference(fit, stability), meaning, note_on_gaps(fit, stability)]
    return [opening, [header, *rows, *rest], " ".join(filter(None, closing))]


def scale_name(fit: Fit) -> str:
    """Say what the estimates of the stability table measure."""
    sample, name = fit.sample, target_name(fit.sample)
    if sample.durations is not None:
        return "Change in the log hazard"
    if not models_probabilities(fit.plan.model):
        return f"Change in {name}"
    levels, reference = sample.targets[0].levels or (), reference_class(sample.targets[0])
    own = "each class" if len(levels) > 2 else levels[1 - reference]
    return f"Change in the log odds of {own} against {levels[reference]}"


def naming_earlier_columns(fit: Fit) -> list[Block]:
    """Give the step that leads to a causal answer, and its code, if the user can still take it."""
    sample, named = fit.sample, fit.schema.named_roles
    # An environment that acts on the target must become a column. Time would then take its place.
    is_stuck = not fit.result.accepted and (sample.time is not None or len(sample.environments) > 1)
    if fit.plan.non_descendants is not None or is_stuck:
        return []
    advice = (
        "For a causal answer, say which candidates came before the target, and so cannot be its "
        "effects. Put their labels in a list called before, and run this"
    )
    used = {
        "environment": bool(fit.result.accepted) and not sample.over_time,
        "groups": sample.groups is not None,
        "time": sample.time is not None,
    }
    roles = "".join(f", {role}={role}" for role in used if used[role] and role not in named)
    if fit.result.accepted:
        return [f"{advice}:", Code(f"icp.set_params(non_descendants=before)\nicp.fit(X, y{roles})")]
    (column,), is_named = sample.environments, "environment" in named
    label, labels = column.label, fit.schema.labels
    if not is_named:
        label = "site" + "_" * ("site" in labels) if isinstance(labels[0], str) else len(labels)
    values = f"X[{label!r}]" if is_named else "environment"
    lines = [
        "X = pd.DataFrame(X).copy()",
        f"X[{label!r}] = {values if column.levels is None else f'pd.Categorical({values})'}",
        *["icp.set_params(environment=None)"] * is_named,
        *["icp.set_params(max_invalid_environments=0)"] * bool(fit.plan.max_invalid_environments),
        f"icp.set_params(non_descendants=[*before, {label!r}])",
        f"icp.fit(X, y{roles})",
    ]
    return [f"{advice}. It makes the environment a known cause too:", Code("\n".join(lines))]


def _numbers(relationship: Relationship) -> tuple[str, str]:
    pooled = relationship.pooled
    if np.isnan(pooled.estimate):
        return "", ""
    sides = pooled.estimate, pooled.new_lower, pooled.new_upper
    estimate, lower, upper = (signed(side, pooled.upper - pooled.lower) for side in sides)
    return estimate, "" if np.isnan(pooled.new_lower) else f"{lower} to {upper}"


def _largest_difference(fit: Fit, stability: Stability) -> str:
    """Compare the parts that differ clearly, by how much of the target their differences move."""
    sample, parts = fit.sample, []
    # Each part is a test of its own, and the largest is picked among them.
    alpha = fit.plan.alpha / (1 + len(stability.relationships))
    if stability.level.pvalue_equal <= alpha:
        name = f"the level of {target_name(sample)} itself, given the candidates"
        parts.append((stability.level.spread, name))
    for (position, start, end), _, pooled, *_ in stability.relationships:
        if pooled.pvalue_equal <= alpha:
            column = sample.candidates[position]
            in_steps = column.values == end if column.levels else column.values / (end - start)
            parts.append(
                (pooled.spread * np.nanstd(in_steps), f"the relationship with {column.label}")
            )
    if not parts:
        return "Neither the level nor any slope differs clearly between the environments."
    return f"What differs most between the environments is {max(parts)[1]}."

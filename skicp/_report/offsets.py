"""What a summary says of the environments' own offsets, in the target's units."""

import numpy as np

from skicp._data.sample import Sample
from skicp._report.render import listed
from skicp._report.sizes import target_name
from skicp._search.fit import Fit
from skicp._search.outcome import Outcome
from skicp.regression._residuals import as_responses

_MOST_CLAIMS = 10
TWO_ENVIRONMENTS = (
    "With only two environments, no claim is safe from a slight offset between them: another "
    "column can cancel that offset by chance, and then look like a cause. Add environments if you "
    "can."
)


def describe_offsets(fit: Fit) -> list[str]:
    """Say how large the offsets seem, and how large they would have to be to erase each claim."""
    result, sample = fit.result, fit.tested
    if not (result.has_violations and sample.environments and (result.tolerance or result.found)):
        return []
    accepted, name = [result.outcomes[s] for s in result.accepted], target_name(sample)
    closest = min(accepted, key=lambda outcome: (outcome.least_tolerance, outcome.violation))
    size = _offsets(closest.violation, closest, sample)
    if closest.least_tolerance:
        text = (
            f"The environments seem to move {name} itself, by offsets with a standard deviation of "
            f"about {size}."
        )
    else:
        text = f"There is no clear sign that the environments move {name} itself by offsets."
    if result.tolerance:
        text += (
            f" A tolerance of {result.tolerance:.2g} allows for slight ones, and effects are "
            "estimated within environments."
        )
    outcomes, robustness, sizes = result.rivals | result.outcomes, result.robustness(), []
    for column in (k for k in result.found if k not in result.by_knowledge):
        lacking = (outcome for columns, outcome in outcomes.items() if column not in columns)
        rival = min(lacking, key=lambda outcome: outcome.least_tolerance)
        sizes.append(f"{_offsets(robustness[column], rival, sample)} for {result.labels[column]}")
    if sizes:
        text += (
            " To erase a claim, offsets would need a standard deviation of at least "
            f"{listed(sizes, _MOST_CLAIMS)}."
        )
    return [text]


def two_environments(fit: Fit) -> str:
    counts = [len(column.levels or ()) for column in fit.tested.environments]
    return TWO_ENVIRONMENTS if counts == [2] and fit.result.accepted else ""


def _offsets(violation: float, outcome: Outcome, sample: Sample) -> str:
    """Return the standard deviation of the offsets that would give a set some violation.

    The violation is the correlation of the residuals with what the set leaves of the environment.
    """
    left = max(1 - np.nan_to_num(outcome.determined), 1e-3)
    in_noise_units = violation / np.sqrt(max(1 - violation**2, 1e-6) * left)
    if len(sample.targets) > 1:
        return f"{in_noise_units:.2g} times that of the noise"
    variance = as_responses(sample.targets, sample.durations).var(axis=1).mean()
    if sample.durations is not None:
        # A martingale residual's variance is also its slope on the log hazard.
        return (
            f"{100 * in_noise_units / np.sqrt(sample.targets[0].values.mean()):.2g}% of the hazard"
        )
    size = in_noise_units * np.sqrt(variance * max(1 - np.nan_to_num(outcome.explained), 0))
    if sample.targets[0].levels is not None:
        return f"{100 * size:.2g} percentage points"
    return np.format_float_positional(size, 2, fractional=False, trim="-")

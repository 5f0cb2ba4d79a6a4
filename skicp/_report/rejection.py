"""What to say when every set is rejected."""

from collections.abc import Iterator

import numpy as np

from skicp._data import MANY_GROUPS, Sample
from skicp._report.render import braces
from skicp._search import Fit, SearchResult, prepared_again
from skicp.independence import (
    Finding,
    InstrumentalTest,
    ResidualCovarianceTest,
    n_instruments,
    uses_up_instruments,
)

_SETS_TO_RETEST = 16
_ASPECTS = {"location": "mean", "scale": "spread", "shape": "shape of distribution"}


def rejection_warning(result: SearchResult) -> str:
    return (
        f"Every set was rejected at alpha={result.alpha:g}, so these data support no conclusion "
        f"about the causes. The closest set was {braces(result.named(result.closest))}. See "
        "summary()."
    )


def name_aspect(finding: Finding) -> str:
    return _ASPECTS.get(finding.aspect, f"slope in {finding.column}")


def _describe(finding: Finding, sample: Sample) -> str:
    what = name_aspect(finding)
    if finding.aspect in ("location", "scale"):
        what = f"{finding.aspect} ({what})"
    whose = f"target {finding.target}" if len(sample.targets) > 1 else "the target"
    name = finding.environment_column if len(sample.environments) > 1 else "environment"
    if any(finding.environment_column == known.label for known in sample.known):
        name = f"non-descendant {finding.environment_column}"
        if finding.environment is not None:
            name += " ="
    where = (
        f"along the {name}" if finding.environment is None else f"in {name} {finding.environment}"
    )
    return f"{whose}'s {what} {where} (p={finding.pvalue:.2g})"


def explain_rejection(fit: Fit) -> list[str]:
    result = fit.result
    closest = (
        f"The closest set was {braces(result.named(result.closest))}, with "
        f"p={result.pvalues[result.closest]:.2g}."
    )
    strong = [finding for finding in fit.findings if finding.pvalue <= result.alpha]
    if described := [_describe(f, fit.tested) for f in strong[:3] or fit.findings[:1]]:
        closest += f" Given it, what differs most is {'; then '.join(described)}."
    return [
        "These data say nothing for or against any candidate. They do say that the way in which "
        "the target arises from these candidates differs between the environments: those act on "
        "the target itself, or on a cause that is not among the candidates. That is, unless the "
        "test does not suit the data. MechanismChangeDetector asks this of every column.",
        closest,
        *([_distance(fit), *_standout(fit)] if result.has_violations else []),
        f"What to try: {'; '.join(_advice(fit))}.",
        *_sites_as_a_column(fit),
        *_hidden_confounder(fit),
    ]


def _hidden_confounder(fit: Fit) -> list[str]:
    """Instruments can check a set only if they outnumber its columns."""
    sample = fit.tested
    is_served = isinstance(fit.test, ResidualCovarianceTest) and sample.has_numeric_targets
    if not is_served or sample.known or n_instruments(sample) < 2:
        return []
    if uses_up_instruments(sample, fit.result.closest):
        return []
    return [
        "A hidden confounder, which is a cause of both the target and a candidate, also makes "
        "every set fail. If the target is about linear in its causes, test='instrumental' allows "
        "for one. A test that is chosen after seeing this has no guarantee."
    ]


def _sites_as_a_column(fit: Fit) -> list[str]:
    """Known columns need no environment, so sites that act on the target can be causes."""
    known, environments = fit.result.named(fit.result.space.known), fit.sample.environments
    if not known or len(environments) != 1 or environments[0].levels is None:
        return []
    label = environments[0].label
    name = label if isinstance(label, str) and label not in fit.sample.labels else "site"
    listing = repr([*known, name]) if len(known) <= 8 else f"[*non_descendants, {name!r}]"
    values = "pd.Categorical(site)"
    assignment = f"{name}={values}" if name.isidentifier() else f"**{{{name!r}: {values}}}"
    advice = (
        "If the environments are sites that act on the target itself, as the clinics of a trial "
        "do, make the site a known cause and pass no environment: "
        f"icp.set_params(environment=None, non_descendants={listing}).fit("
        f"X.assign({assignment}), y)."
    )
    if len(environments[0].levels) >= MANY_GROUPS:
        advice += " With this many sites, icp.fit(X, y, groups=site) serves too."
    return [advice]


def _distance(fit: Fit) -> str:
    result = fit.result
    least, robustness = result.min_tolerance, result.robustness()
    if not result.is_near:
        return (
            f"Nothing is near to invariant: the closest set needs a tolerance of {least:.3f}. That "
            "far away, the ranking of sets and candidates says little about causes."
        )
    members = sorted(
        set(result.closest) - set(result.space.fixed),
        key=lambda k: -np.nan_to_num(robustness[k], posinf=2),
    )
    ranges = [
        f"{result.labels[k]} up to {robustness[k]:.3f}"
        for k in members
        if robustness[k] > least + 5e-4
    ]
    return (
        f"It would pass at a tolerance of {least:.3f}. From there, "
        + (
            f"these would be parents: {'; '.join(ranges)}. "
            if ranges
            else "no candidate would be a parent. "
        )
        + "A tolerance that is chosen after seeing this has no guarantee."
    )


def _standout(fit: Fit) -> list[str]:
    """Say whether a set would pass without the environment in which it differs most."""
    result, environments = fit.result, fit.tested.environments
    n_levels = len(environments[0].levels or ()) if len(environments) == 1 else 0
    if n_levels - fit.plan.max_invalid_environments < 3:
        return []
    for columns in result.ranked[:_SETS_TO_RETEST]:
        without = result.left_out_by(columns)
        for finding in prepared_again(fit, columns, without).explain(columns)[:1]:
            if any(finding.environment_column == known.label for known in fit.tested.known):
                continue
            level = finding.environment
            verdict = prepared_again(fit, columns, (*without, level)).evaluate(columns)
            if verdict.pvalue > result.alpha and not verdict.untested:
                return [
                    f"Environment {level} stands out: without it, {braces(result.named(columns))} "
                    f"passes. max_invalid_environments={fit.plan.max_invalid_environments + 1} "
                    "allows for one such environment."
                ]
    return [
        "No single environment stands out: leaving out the likeliest saves none of the closest "
        "sets."
    ]


def _advice(fit: Fit) -> Iterator[str]:
    yield "add candidates that may be missing"
    yield "drop or change environments that act on the target itself"
    if fit.tested.groups is None and fit.tested.time is None:
        yield "pass groups or time if rows are dependent"
    if fit.result.space.known:
        yield "check that no column in non_descendants is an effect of the target"
    if not isinstance(fit.test, InstrumentalTest):
        yield "use a more flexible regressor"
    if isinstance(fit.test, InstrumentalTest):
        yield "transform the target or the candidates, as this test is linear"
    elif not isinstance(fit.test, ResidualCovarianceTest):
        yield "use the default test, which assumes less"

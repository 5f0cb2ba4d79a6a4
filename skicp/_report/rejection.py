"""What to say of rejected sets: what differs, where or when, and what to try."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from skicp._base.threads import one_blas_thread
from skicp._data.sample import MANY_GROUPS, Array, Columns, Sample
from skicp._report.render import Block, Table, braces, show_times
from skicp._search.fit import Fit
from skicp._search.result import SearchResult
from skicp._series.steps import binary_segmentation, centered_within
from skicp.independence import Finding, ResidualCovarianceTest
from skicp.independence._instrumental import n_instruments, uses_up_instruments
from skicp.independence._registry import offers
from skicp.independence._residual_covariance import strongest_score

_SETS_TO_RETEST = 16
_ASPECTS = {"location": "mean", "scale": "spread", "shape": "shape of distribution"}
_MOST_DATED_SETS = _MOST_BREAKS = 3
# A cut's gain is a chi-squared statistic, maximised over the dates. Noise seldom reaches this.
_LEAST_GAIN = 15.0
_N_BLOCKS = 50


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


def findings_of(fit: Fit, columns: Columns) -> list[Finding]:
    """Say what differs between the environments given a set, the strongest evidence first."""
    with one_blas_thread():
        return fit.prepared_for(columns, fit.result.left_out_by(columns)).explain(columns)


def explain_rejection(fit: Fit) -> list[str]:
    result = fit.result
    closest = (
        f"The closest set was {braces(result.named(result.closest))}, with "
        f"p={result.pvalues[result.closest]:.2g}."
    )
    findings = findings_of(fit, result.closest)
    strong = [finding for finding in findings if finding.pvalue <= result.alpha]
    if described := [_describe(f, fit.tested) for f in strong[:3] or findings[:1]]:
        closest += f" Given it, what differs most is {'; then '.join(described)}."
    return [
        "No candidate is shown to be a cause, or not to be one. The way in which the target arises "
        "from these candidates differs between the environments. So those act on the target "
        "itself, or on a cause that is not among the candidates, or the test does not suit the "
        "data.",
        closest,
    ]


def ways_out(fit: Fit) -> list[str]:
    """Return the one way out of a total rejection that fits best, and then the others."""
    has_violations = fit.result.has_violations
    fitting = [*_sites_as_a_column(fit), *(_standout(fit) if has_violations else [])]
    usual = (
        "Find the fault. MechanismChangeDetector tells which columns the environments act on, and "
        "skicp.metrics.placebo_check whether the test suits the table."
    )
    return [
        *fitting,
        usual,
        *([_distance(fit)] if has_violations else []),
        f"What to try: {'; '.join(_advice(fit))}.",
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
    least = fit.result.min_tolerance
    if not fit.result.is_near:
        return (
            f"Nothing is near to invariant: the closest set needs a tolerance of {least:.3f}. That "
            "far away, the ranking of sets and candidates says little about causes."
        )
    advice = "A tolerance that is chosen after seeing this has no guarantee."
    if fit.result.is_tolerance_estimated:
        advice = f'That is more than tolerance="auto" allows for slight offsets. {advice}'
    return f"The closest set would pass at a tolerance of {least:.3f}. {advice}"


def _standout(fit: Fit) -> list[str]:
    """Say whether a set would pass without the environment in which it differs most."""
    result, environments = fit.result, fit.tested.environments
    n_levels = len(environments[0].levels or ()) if len(environments) == 1 else 0
    if n_levels - fit.plan.max_invalid_environments < 3:
        return []
    for columns in result.ranked[:_SETS_TO_RETEST]:
        without = result.left_out_by(columns)
        for finding in findings_of(fit, columns)[:1]:
            if any(finding.environment_column == known.label for known in fit.tested.known):
                continue
            level = finding.environment
            verdict = fit.prepared_for(columns, (*without, level)).evaluate(columns)
            if verdict.pvalue > result.alpha and not verdict.untested:
                return [
                    f"Environment {level} stands out: without it, {braces(result.named(columns))} "
                    f"passes. max_invalid_environments={fit.plan.max_invalid_environments + 1} "
                    "allows for one such environment. Chosen after seeing this, it has a "
                    "guarantee only on new data."
                ]
    return []


def _advice(fit: Fit) -> Iterator[str]:
    yield "add candidates that may be missing"
    yield "drop or change environments that act on the target itself"
    if fit.tested.groups is None and fit.tested.time is None:
        yield "pass groups or time if rows are dependent"
    if fit.result.space.known:
        yield "check that no column in non_descendants is an effect of the target"
    yield from offers(fit.test).advice


def describe_breaks(fit: Fit) -> list[Block]:
    """Date the changes that the smallest and the closest rejected sets show."""
    result = fit.result
    rejected = [columns for columns in result.ranked if result.pvalues[columns] <= result.alpha]
    if not fit.sample.over_time or not rejected:
        return []
    shown = dict.fromkeys([min(rejected, key=len), *rejected[:_MOST_DATED_SETS]])
    found = {braces(result.named(columns)): _breaks_given(fit, columns) for columns in shown}
    table: Table = [("Rejected sets", "Break at about")]
    table += [(name, ", ".join(dates)) for name, (dates, _) in found.items()]
    aspects = [f"given {name}, the {aspect}" for name, (_, aspect) in found.items() if aspect]
    sentences = [f"What changes most: {'; '.join(aspects)}."] if aspects else []
    if not all(dates for dates, _ in found.values()):
        sentences.append("Where no date is given, none stands out, as under a gradual drift.")
    return [table, " ".join(sentences)]


def _breaks_given(fit: Fit, columns: Columns) -> tuple[list[str], str]:
    sample = fit.tested.only(columns).take(fit.tested.usable_rows(columns))
    with one_blas_thread():
        strongest = strongest_score(fit.test, sample)
    if strongest is None or sample.time is None:
        return [], ""
    rows = find_breaks(strongest[0], sample.time.values)
    return show_times(sample.time, rows) if len(rows) else [], name_aspect(strongest[1])


def find_breaks(score: Array, time: Array) -> Array:
    """Return the rows at which a score's mean steps, by binary segmentation."""
    order = np.argsort(time, kind="stable")
    score, can_cut = score[order], np.diff(time[order]) > 0
    segments, margin = np.zeros(len(order), dtype=np.intp), max(len(order) // 100, 2)
    for finer, gain in binary_segmentation(
        score[None], _MOST_BREAKS, can_cut=can_cut, margin=margin
    ):
        if gain <= _LEAST_GAIN * _long_run_variance(centered_within(score, segments)):
            break
        segments = finer
    if _is_drift(score, segments):
        return order[:0]
    return order[1:][np.diff(segments) > 0]


def _is_drift(score: Array, segments: Array) -> bool:
    """Tell whether a polynomial does as well as the steps, at Schwarz's price per parameter."""
    n_rows, n_breaks = len(score), int(segments[-1])
    rest = centered_within(score, segments)
    price = np.log(n_rows) * _long_run_variance(rest)
    positions = np.linspace(-1, 1, n_rows)
    for degree in (1, 2):
        smooth = score - np.polyval(np.polyfit(positions, score, degree), positions)
        # A break has two parameters: its date and its size.
        if smooth @ smooth + price * degree < rest @ rest + price * (2 * n_breaks - 1):
            return True
    return False


def _long_run_variance(score: Array) -> float:
    """Estimate it from the steps between block means, of which a break spoils only a few."""
    length = max(len(score) // _N_BLOCKS, 1)
    means = score[: len(score) // length * length].reshape(-1, length).mean(axis=1)
    spread = np.quantile(np.abs(np.diff(means)), 0.8) / stats.norm.ppf(0.9)
    return float(max(length * spread**2 / 2, score.var(), 1e-300))

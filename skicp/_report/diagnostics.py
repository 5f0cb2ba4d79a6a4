"""Signs that an assumption fails. Each check takes a fit, and yields what to tell the user."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from skicp import sets
from skicp._base.estimators import HOW_TO_EXPAND
from skicp._base.memo import once_per_object
from skicp._base.threads import one_blas_thread
from skicp._data.sample import Column, Label
from skicp._report.confounding import differ_between_groups
from skicp._report.instruments import nonlinear_target, weak_instruments
from skicp._report.render import Alert, braces, listed
from skicp._report.table_checks import (
    category_codes,
    coded_values,
    count_column,
    count_repeats,
    row_autocorrelation,
)
from skicp._search.fit import Fit
from skicp._search.identifiers import IDENTIFIES
from skicp.independence._covariance.series_variances import SHARED_SHOCKS, TOO_PERSISTENT
from skicp.independence._instrumental import SWAYED, UNIDENTIFIED
from skicp.preprocessing import is_lag

# Splines cannot fit a spike, so they explain only part of an environment that one marks.
_MARKED = 0.5
_FEW_EVENTS = 20
_MOST_OF_A_KIND = 3

# What a diagnostic is about: the table whatever the target, one target, or a claim of parents.
Subject = Literal["table", "target", "claim"]


@dataclass(frozen=True)
class Diagnostic:
    """A sign that an assumption fails: its `kind`, and a `message` that says what to do."""

    kind: str
    message: str
    subject: Subject = field(default="target", repr=False)


@once_per_object
def diagnose(fit: Fit) -> list[Diagnostic]:
    with one_blas_thread():
        found = [Diagnostic(c.kind, text, c.subject) for c in _CHECKS for text in c.run(fit)]
    return [Diagnostic(*suspicion, "table") for suspicion in fit.schema.suspicions] + found


def join_diagnostics(of_targets: Mapping[Label, Sequence[Diagnostic]]) -> list[Diagnostic]:
    """Join the diagnostics of a table's targets. Those of the table itself stand once."""
    found = (
        one if one.subject == "table" else replace(one, message=f"Target {target}: {one.message}")
        for target, own in of_targets.items()
        for one in own
    )
    return list(dict.fromkeys(found))


def assumption_warning(diagnostics: Sequence[Diagnostic]) -> str:
    shown = "".join(f"\n- {found.message}" for found in diagnostics[:5])
    return f"There are signs that an assumption fails (see diagnostics_):{shown}"


def alerts(diagnostics: Sequence[Diagnostic]) -> list[Alert]:
    """Return the warnings of a summary: the first few of each kind."""
    counts, shown = Counter[str](), []
    for found in diagnostics:
        counts[found.kind] += 1
        if counts[found.kind] <= _MOST_OF_A_KIND:
            shown.append(Alert(f"Warning: {found.message}"))
    if hidden := len(diagnostics) - len(shown):
        shown.append(Alert(f"diagnostics_ has {hidden:,} more warnings of these kinds."))
    return shown


def _identifying_columns(fit: Fit) -> Iterator[str]:
    """A set that holds an accepted one changes no claim, so it needs no warning."""
    result = fit.result
    smallest = sets.minimal_sets(result.accepted + result.untested)
    if blocking := [s for s in smallest if result.outcomes[s].untested == IDENTIFIES]:
        columns = sets.union(fit.identifiers.among(s) for s in blocking)
        yield (
            f"The values of {listed(result.named(columns))} tell which environment a row is from, "
            "and do not predict the target within environments. Such a column can stand in for "
            "any difference between environments, so it is no evidence that "
            f"{braces(result.named(blocking[0]))} passes, and that set counts as untested. If you "
            "can rule the column out as a cause, remove it from X."
        )


def _poor_fit(fit: Fit) -> Iterator[str]:
    result = fit.result
    if overturned := result.overturned:
        others = f" and {len(overturned) - 1:,} more" if overturned[1:] else ""
        yield (
            "The model fits poorly, and the data cannot decide. The test rejected "
            f"{braces(result.named(overturned[0]))}{others} at first, but a second look showed "
            "that misfit could be the reason. The pass that remains is no evidence that other "
            "columns, or the environment, have no effect. If you know the shape, such as a product "
            "or a rule, add it as a column."
        )


def _between_groups(fit: Fit) -> Iterator[str]:
    differing, averaged = differ_between_groups(fit)
    if differing:
        named = fit.result.named
        already = list(named(fit.result.space.fixed))
        fixed = f"{already} + means.added_" if already else "means.added_"
        groups = "groups" if fit.schema.groups is None else repr(fit.schema.groups)
        yield (
            f"The target follows {listed(named(differing))} differently between groups than "
            "within them. So the groups may differ in something that the table lacks, and a claim "
            "or an effect may rest on that. For effects within groups, run: "
            f"means = skicp.preprocessing.GroupMeans({groups}, {list(named(averaged))}).fit(X); "
            f"icp.set_params(always_include={fixed}); and fit again on means.transform(X). "
            "Leave out of that list any column that holds the target's past."
        )


def _untested_sets(fit: Fit) -> Iterator[str]:
    result, by_reason = fit.result, dict[str, list[str]]()
    for columns in result.untested:
        by_reason.setdefault(result.outcomes[columns].untested, []).append(
            braces(result.named(columns))
        )
    for reason in (TOO_PERSISTENT, SHARED_SHOCKS, UNIDENTIFIED, SWAYED, IDENTIFIES):
        by_reason.pop(reason, None)
    sparse = [s for s in sets.minimal_sets(result.untested) if not fit.sample.usable_rows(s).all()]
    advice = "Allow fewer invalid environments, or add rows."
    if sparse:
        incomplete = [k for k in sets.union(sparse) if not fit.sample.usable_rows([k]).all()]
        advice = (
            f"If you can rule out {listed(result.named(tuple(incomplete)))} as a cause, drop it."
        )
    for reason, names in by_reason.items():
        yield (
            f"Not tested: {listed(names, 3)}. {reason} Such a set may be the set of parents, so "
            f"it blocks claims, but it is no evidence. {advice}"
        )


def _constant_candidates(fit: Fit) -> Iterator[str]:
    result, sample = fit.result, fit.tested
    rivals = [s for s in result.minimal if result.outcome_of(s).determined > _MARKED]
    doubtful = [k for k in sets.union(rivals) if k not in result.parents]
    if constant := [k for k in doubtful if sample.marks_an_environment(k)]:
        yield (
            f"Each of {listed(result.named(tuple(constant)))} is constant in an environment, so "
            f"sets such as {braces(result.named(rivals[-1]))} determine that environment and pass "
            "whatever the causes are. Parents are then missed. If a linear model is plausible, "
            "use linear_first=True; otherwise add rows in which these columns are set to several "
            "values."
        )


def _coded_candidates(fit: Fit) -> Iterator[str]:
    return _coded_values({f"Column {column.label}": column for column in fit.sample.candidates})


def _coded_targets(fit: Fit) -> Iterator[str]:
    sample, several = fit.sample, len(fit.sample.targets) > 1
    named = {f"Target {t.label}" if several else "The target": t for t in sample.targets}
    if sample.durations is not None and not sample.in_seconds:
        named["The target's time"] = Column("time", sample.durations)
    return _coded_values(named)


def _coded_values(named: dict[str, Column]) -> Iterator[str]:
    numbers = {
        name: c.values for name, c in named.items() if c.levels is None and c.kind == "number"
    }
    for name, values in numbers.items():
        if codes := coded_values(values):
            yield (
                f"{name} has the value {listed([f'{code:.12g}' for code in codes])} in "
                f"{np.isin(values, codes).sum():,} rows, far outside the rest. If that is a code "
                "for a missing value, a correlate stands in for the column there, and can be named "
                "as a parent. Replace it with NaN, and use missing='drop'."
            )


def _category_codes(fit: Fit) -> Iterator[str]:
    for column in category_codes(fit.sample, fit.result.columns):
        yield (
            f"The integers in {column.label} predict the target far better as categories than "
            "along a curve. If they are codes, as of stores, true sets are rejected, and a change "
            'can be flagged wrongly. Give the column a categorical dtype: .astype("category").'
        )


def _frequency_table(fit: Fit) -> Iterator[str]:
    sample = fit.sample
    if count := count_column(sample.candidates, sample.targets + sample.environments):
        yield (
            "The table seems to have one row for each combination of values, with the counts in "
            f"{count.label}. Each row was read as one observation, so the results say nothing "
            f"about those who were counted. Drop {count.label}, and {HOW_TO_EXPAND}."
        )


def _empty_columns(fit: Fit) -> Iterator[str]:
    if empty := [column.label for column in fit.sample.candidates if column.is_empty]:
        yield (
            f"Empty, and so left out of the search: {listed(empty)}. Remove such a column. If it "
            "should hold a possible cause, that cause is hidden."
        )


def _imputed_values(fit: Fit) -> Iterator[str]:
    sample = fit.sample
    incomplete = [c.label for c in sample.select(fit.result.columns) if np.isnan(c.values).any()]
    if incomplete and not sample.drops_missing:
        yield (
            f"Missing values of {listed(incomplete)} were left to the model to impute or accept. "
            "Where a cause is missing, its correlates stand in for it and can be named as parents. "
            "Use missing='drop'."
        )


def _repeated_rows(fit: Fit) -> Iterator[str]:
    if count := count_repeats(fit.sample, fit.result.columns):
        yield (
            f"{count:,} of {fit.sample.n_rows:,} rows repeat another row, far more than chance "
            "explains, as after a bad join. Copies count as new evidence, so true sets are "
            "rejected. Drop the duplicates, or pass groups that keep copies together."
        )


def _autocorrelation(fit: Fit) -> Iterator[str]:
    sample = fit.sample
    if sample.time is None and not sample.has_dependent_rows:
        correlation = row_autocorrelation(sample, fit.result.closest)
        if correlation:
            yield (
                f"Residuals have an autocorrelation of {correlation:.2f} in the order of the "
                "rows, and the test took rows as independent, so true sets are rejected too "
                "often. Pass time for a series, or groups for rows that belong together."
            )


def _short_series(fit: Fit) -> Iterator[str]:
    result = fit.result
    if persistent := [s for s, o in result.outcomes.items() if o.untested == TOO_PERSISTENT]:
        yield (
            f"The series is too short for its dependence: given {len(persistent)} of the sets, "
            f"such as {braces(result.named(persistent[0]))}, the residuals wander like a random "
            f"walk or a season, so those sets were not tested. {_advice_on_lags(fit)}"
        )


def _shared_shocks(fit: Fit) -> Iterator[str]:
    result = fit.result
    if shocked := [s for s, o in result.outcomes.items() if o.untested == SHARED_SHOCKS]:
        yield (
            f"{SHARED_SHOCKS} So {len(shocked)} of the sets, such as "
            f"{braces(result.named(shocked[0]))}, were not tested. Use more periods, add what "
            "drives the shocks as a candidate, or use environments that differ within a period."
        )


def _advice_on_lags(fit: Fit) -> str:
    """Small sets lack the lags, so adding those as candidates is not enough."""
    result = fit.result
    lags = [k for k in result.columns if is_lag(result.labels[k])]
    if set(lags) & set(result.space.fixed):
        return "The lags do not remove it. Take differences of all columns, or use a longer series."
    seasonal = "and, if it has seasons, of one season, such as 12 for months"
    if lags:
        return (
            "Sets without the target's past still wander. Name in always_include its lags of 1 "
            f"{seasonal}."
        )
    return (
        f"With add_lags(X, lags, y=y), add the target's lags of 1 {seasonal}, and name those in "
        "always_include."
    )


def _few_events(fit: Fit) -> Iterator[str]:
    sample = fit.tested
    for which, target in enumerate(sample.targets):
        if (kind := sample.target_kind(which)) == "number":
            continue
        commonest = np.unique(target.values, return_counts=True)[1].max()
        count = int(target.values.sum() if kind == "survival" else sample.n_rows - commonest)
        if count < _FEW_EVENTS:
            events = "events" if kind == "survival" else "events (rows outside the commonest class)"
            yield (
                f"With {count} {events} the test can see next to nothing, so that a set passes "
                "is no evidence for it. Collect more events, or use a commoner outcome."
            )


class _Check(NamedTuple):
    kind: str
    run: Callable[[Fit], Iterator[str]]
    subject: Subject = "target"


_CHECKS = [
    _Check("coded_value", _coded_candidates, "table"),
    _Check("coded_value", _coded_targets),
    _Check("integer_codes", _category_codes),
    _Check("frequency_table", _frequency_table, "table"),
    _Check("empty_column", _empty_columns, "table"),
    _Check("identifying_column", _identifying_columns, "claim"),
    _Check("poor_fit", _poor_fit),
    _Check("between_groups", _between_groups, "claim"),
    _Check("missing_values", _imputed_values, "table"),
    _Check("repeated_rows", _repeated_rows, "table"),
    _Check("autocorrelation", _autocorrelation),
    _Check("short_series", _short_series),
    _Check("shared_shocks", _shared_shocks),
    _Check("weak_instruments", weak_instruments),
    _Check("nonlinear_target", nonlinear_target),
    _Check("untested_sets", _untested_sets),
    _Check("constant_candidates", _constant_candidates, "claim"),
    _Check("few_events", _few_events),
]

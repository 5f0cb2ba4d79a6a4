"""From a fit and the arguments of a query to predictions and effects."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from skicp._base.threads import one_blas_thread
from skicp._base.warning import warn
from skicp._compat import Constraints, Interval, StrOptions, check_arguments
from skicp._data.sample import Array, Column, Columns, Sample, is_constant
from skicp._data.schema import intervene, read_sets
from skicp._data.targets import read_horizon, show_time, sorted_classes
from skicp._search.fit import Fit
from skicp._search.result import SearchResult
from skicp.effects._bands import Query
from skicp.effects._bootstrap import DEFAULT_BLOCK_LENGTH, SCHEMES, Resampling
from skicp.effects._fitted_sets import fitted_sets, models_probabilities
from skicp.effects._result import Effect
from skicp.effects._union import effect_sets, unite, warn_if_unsettled
from skicp.exceptions import AssumptionWarning, ExtrapolationWarning, ModelRejectedError
from skicp.independence._registry import offers
from skicp.sets import union

# Far more than any band needs, and about what the memory holds.
_MOST_DRAWS = 100_000
NO_SET_WITH_ALL_KNOWN = (
    "No set that holds every known non-descendant was accepted, though a smaller one was. So an "
    "assumption may fail, and no effect is decided. Estimates are from the accepted sets with the "
    "known columns added. Check that none of those is an effect of the target."
)
DEFAULT_OPTIONS = {
    "sets": None,
    "interval": "confidence",
    "simultaneous": False,
    "average": True,
    "bootstrap": "auto",
    "n_bootstrap": 200,
    "block_length": DEFAULT_BLOCK_LENGTH,
}
_OPTIONS: Constraints = {
    "interval": [StrOptions({"confidence", "prediction"})],
    "simultaneous": ["boolean"],
    "average": ["boolean"],
    "bootstrap": [StrOptions(set(SCHEMES))],
    "n_bootstrap": [Interval(Integral, 20, _MOST_DRAWS, closed="both")],
    "block_length": [Interval(Integral, 1, None, closed="left")],
}
Tables = Sequence[Sequence[Column]]

# New rows from the same source often land a little past the farthest fitted one.
_MARGIN = 1.25


def set_residuals(fit: Fit, columns: Columns, which: int = 0) -> tuple[Array, Sample]:
    """Return a set's held-out residuals, also in invalid environments, and their rows."""
    part = fitted_sets(fit).parts(columns, ())
    if part is None:
        raise ValueError(
            f"Too few rows are complete for {fit.result.named(columns)}. Pass another set."
        )
    target, sign = part.sample.targets[0], 1
    if len(target.levels or ()) > 2:
        # Models know only the classes that occur, and of two only the second.
        present = np.unique(target.values).tolist()
        if which not in present:
            raise ValueError(
                f"No row that is complete for {fit.result.named(columns)} has the class "
                f"{(target.levels or ())[which]!r}. Pass another set or class."
            )
        which = present.index(which)
        if len(present) == 2:
            which, sign = 1, 2 * which - 1
    with one_blas_thread():
        return sign * part.models.held_out_residuals(part.inner(columns), which), part.sample


def estimate_effect(
    fit: Fit,
    X: Any,
    do: Any,
    options: dict[str, Any],
    *,
    is_contrast: bool,
    owner: str,
    n_jobs: int | None,
) -> Effect:
    """Answer a user's query, with a warning of all that makes the answer doubtful."""
    question = Question(fit, options, owner, n_jobs)
    baseline = fit.schema.read(X, owner)
    table = intervene(X, baseline, do, fit.schema, owner)
    changed = tuple(k for k, column in enumerate(table) if column is not baseline[k])
    tables = [table, baseline] if is_contrast else [table]
    warn_if_outside(tables, union(question.sets), changed, fit.sample)
    answer = question.answer(table, baseline, is_contrast)
    if not question.are_assumed:
        _warn_if_screened_out(fit.result, answer.moved)
    warn_if_unsettled(*answer, fit.result, question.are_assumed)
    return answer.effect


class Answer(NamedTuple):
    effect: Effect
    per_set: dict[Columns, Effect]
    moved: Columns


class Question:
    """The checked options of a query, and its sets. It can be put to many tables."""

    def __init__(self, fit: Fit, options: dict[str, Any], owner: str, n_jobs: int | None) -> None:
        check_arguments(_OPTIONS, options, owner)
        self.fit, self.n_jobs, sample = fit, n_jobs, fit.sample
        self.options: dict[str, Any] = options | {
            "horizon": read_horizon(options.get("horizon"), sample.in_seconds)
        }
        is_number = not models_probabilities(fit.plan.model)
        _check_query(fit, self.options, is_number)
        self.are_assumed = options["sets"] is not None
        self.is_unsupported = False
        if self.are_assumed:
            self.sets = read_sets(options["sets"], fit.schema)
        else:
            self.sets, self.is_unsupported = effect_sets(fit)
        if self.is_unsupported:
            warn(NO_SET_WITH_ALL_KNOWN, AssumptionWarning)
        self.classes: Array | None = None
        self.codes: Array | None = None
        if not is_number and sample.durations is None:
            self.classes, self.codes = sorted_classes(sample.targets[0])
        self.resampling = Resampling(
            options["bootstrap"],
            options["n_bootstrap"],
            options["block_length"],
            self.options["horizon"],
        ).resolved(sample, moves_residuals=is_number)
        _warn_if_past_follow_up(fit, self.sets, self.resampling.horizon)

    def answer(
        self,
        table: Sequence[Column],
        baseline: Sequence[Column],
        is_contrast: bool = True,
        only: list[Columns] | None = None,
    ) -> Answer:
        """Return the effect of going from `baseline` to `table`, over all sets or `only` some."""
        fit, options, chosen = self.fit, self.options, only or self.sets
        query = Query(
            table,
            baseline,
            fit.plan.alpha,
            options["interval"] == "prediction",
            options["simultaneous"],
            options["average"],
            () if self.classes is None else self.classes.shape,
        )
        changed = (k for k, column in enumerate(table) if column is not baseline[k])
        moved = tuple(k for k in changed if query.moved_rows((k,)).any())
        query = replace(query, moved=moved, baseline=baseline if is_contrast else None)
        if fit.sample.drops_missing:
            query = _allow_for_missing(query, [s for s in chosen if not query.is_zero(s)])
        bands = fitted_sets(fit).bands(chosen, query, self.resampling, self.n_jobs)
        per_set = {}
        for columns in chosen:
            estimate, lower, upper = (
                side if self.codes is None else side[:, self.codes] for side in bands[columns]
            )
            per_set[columns] = Effect(estimate, lower, upper, 1 - query.alpha, {}, self.classes)
        effect = unite(per_set, moved, fit.result, self.are_assumed)
        return Answer(
            replace(effect, decided=False) if self.is_unsupported else effect, per_set, moved
        )


def _check_query(fit: Fit, options: dict[str, Any], is_number: bool) -> None:
    if len(fit.sample.targets) > 1:
        raise ValueError("Effects are for one target. Fit each column of y on its own.")
    offered = offers(fit.test)
    if offered.effects == "conflicting":
        raise ValueError(
            "The tests that were combined disagree on what an effect is: only InstrumentalTest "
            "allows for a hidden confounder. Fit with one of them alone."
        )
    if options["interval"] == "prediction" and offered.effects == "instruments":
        raise ValueError(
            "A hidden confounder changes the noise under an intervention, so InstrumentalTest "
            "gives no prediction interval. Use interval='confidence'."
        )
    if options["interval"] == "prediction" and options["average"]:
        raise ValueError("An average is no observation. Use interval='confidence' with it.")
    if options["interval"] == "prediction" and not is_number:
        raise ValueError(
            "A probability is never observed, so it has no prediction interval. Use "
            "interval='confidence'."
        )
    if options["interval"] == "prediction" and not {"scale", "shape"} <= offered.aspects:
        warn(
            "The test let the noise differ between environments, so a prediction interval pools "
            "them, and may hold for none. Compare all aspects, or use interval='confidence'.",
            AssumptionWarning,
        )
    if fit.sample.durations is not None:
        _check_horizon(options["horizon"], fit.sample)
    if options["sets"] is None and fit.result.all_rejected:
        raise ModelRejectedError(
            "Every set was rejected, so the data support no model of an intervention. See "
            "summary() for what to try, or pass sets=[...] to assume one."
        )


def _check_horizon(horizon: float | None, sample: Sample) -> None:
    assert sample.durations is not None
    first, last = sample.durations[sample.targets[0].values > 0].min(), sample.durations.max()
    span = f"between {show_time(first, sample.in_seconds)} and {show_time(last, sample.in_seconds)}"
    if horizon is None:
        raise ValueError(
            f"An effect is on the chance of surviving past some time. Pass horizon=, {span}."
        )
    if not first <= horizon <= last:
        where = "past the end of follow-up" if horizon > last else "before the first event"
        raise ValueError(
            f"horizon={show_time(horizon, sample.in_seconds)} is {where}, so the data say nothing "
            f"about it. Use {'a duration' if sample.in_seconds else 'one'} {span}."
        )


def _warn_if_past_follow_up(fit: Fit, sets: list[Columns], horizon: float | None) -> None:
    if horizon is None:
        return
    for columns in sets:
        rows = fit.sample.usable_rows(columns, fit.result.left_out_by(columns))
        if rows.any() and not fit.sample.only(()).take(rows).follows_up_to(horizon):
            warn(
                f"The rows of the set {fit.result.named(columns)} are not followed up to "
                f"horizon={show_time(horizon, fit.sample.in_seconds)}, or have no event by then. "
                "It gives no estimate, and its band holds every value. Use another horizon.",
                ExtrapolationWarning,
            )
            return


def _warn_if_screened_out(result: SearchResult, moved: Columns) -> None:
    searched = result.space.columns
    if removed := tuple(k for k in moved if k not in searched):
        warn(
            f"Screening removed {result.named(removed[:10])}, or they are empty, so their effect "
            "of zero is assumed, not estimated. To estimate it, screen less or name them in "
            "sets=[...].",
            AssumptionWarning,
        )


def _allow_for_missing(query: Query, sets: list[Columns]) -> Query:
    """Say which rows have no answer, and leave them out of an average."""
    rows = query.complete_rows(union(sets))
    if rows.all():
        return query
    if query.average and not rows.any():
        raise ValueError(
            "Every row of X lacks a value that one of the sets needs. Pass complete rows."
        )
    fate = "They are left out of the average" if query.average else "Their band can be NaN"
    warn(
        f"{np.sum(~rows)} row(s) lack a value that one of the sets needs. {fate}.",
        AssumptionWarning,
    )
    return query.part(range(len(query.table)), rows) if query.average else query


def warn_if_outside(tables: Tables, modelled: Columns, changed: Columns, sample: Sample) -> None:
    """Warn of values outside their range, or else of a combination that was never seen."""
    faults = [_range_fault(tables, k, sample) for k in sorted({*modelled, *changed})]
    found = "; ".join(filter(None, faults)) or _combination_fault(tables, modelled, sample)
    if found:
        warn(
            f"The intervention lies outside the data: {found}. There the estimate is an "
            "extrapolation, and the band has no guarantee.",
            ExtrapolationWarning,
        )


def _range_fault(tables: Tables, position: int, sample: Sample) -> str:
    seen = sample.candidates[position]
    if seen.levels is not None or np.isnan(seen.values).all():
        return ""
    low, high = np.nanmin(seen.values), np.nanmax(seen.values)
    values = np.array([table[position].values for table in tables])
    count = np.any((values < low) | (values > high), axis=0).sum()
    return f"{seen.label!r} leaves [{low:.4g}, {high:.4g}] in {count} row(s)" if count else ""


def _combination_fault(tables: Tables, columns: Columns, sample: Sample) -> str:
    """Look for rows outside the ellipsoid that holds all the data (Mahalanobis distance)."""
    numeric = [
        k
        for k, column in zip(columns, sample.select(columns), strict=True)
        if column.levels is None
        and not (is_constant(column.values) or np.isnan(column.values).any())
    ]
    if len(numeric) < 2:
        return ""
    seen, *new = (
        np.column_stack([table[k].values for k in numeric])
        for table in (sample.candidates, *tables)
    )
    center, scale = seen.mean(axis=0), seen.std(axis=0)
    precision = np.linalg.inv(np.corrcoef(seen.T) + 1e-9 * np.eye(len(numeric)))
    scaled = ((points - center) / scale for points in (seen, *new))
    known, *distances = (np.sum(points @ precision * points, axis=1) for points in scaled)
    count = np.any(np.array(distances) > _MARGIN**2 * known.max(), axis=0).sum()
    labels = [sample.labels[k] for k in numeric]
    return f"{count} row(s) combine {labels} as no fitted row does" if count else ""

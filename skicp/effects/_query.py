"""From a fit and the arguments of a query to predictions and effects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from skicp._base.threads import one_blas_thread
from skicp._base.warning import warn
from skicp._compat import Constraints, Interval, StrOptions, check_arguments
from skicp._data.sample import Array, Column, Columns, Sample, is_constant
from skicp._data.schema import intervene, read_sets
from skicp._data.targets import natural_bounds, read_horizon, show_time, sorted_classes
from skicp._search.fit import Fit
from skicp._search.space import by_size
from skicp.effects._averages import AverageJob, Contrast, Population
from skicp.effects._bands import Band, Query
from skicp.effects._bootstrap import DEFAULT_BLOCK_LENGTH, SCHEMES, Resampling
from skicp.effects._fitted_sets import fitted_sets
from skicp.effects._instrumental import why_infinite
from skicp.effects._parts import models_probabilities
from skicp.effects._result import Effect
from skicp.effects._support import are_seen, held_twins, warn_if_outside
from skicp.effects._union import doubted, effect_sets, telling_sets, unite, warn_if_unsettled
from skicp.effects._within import environment_cells, is_constant_within
from skicp.exceptions import AssumptionWarning, ExtrapolationWarning, ModelRejectedError
from skicp.independence._registry import offers
from skicp.regression._residuals import is_spline
from skicp.sets import union

# Far more than any band needs, and about what the memory holds.
_MOST_DRAWS = 100_000
_NO_SET_WITH_ALL_KNOWN = (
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

# Chance seldom puts the model's effect so many half-widths from the debiased one.
_BLURRED = 1.25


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
    contrast = question.contrast(table, baseline, is_contrast)
    if options["average"] and not contrast.complete.any():
        raise ValueError(
            "Every row of X lacks a value that one of the sets needs. Pass complete rows."
        )
    answer = question.averages([contrast])[0][0] if options["average"] else question.rows(contrast)
    if screened_out := question.screened_out(contrast):
        warn(screened_out, AssumptionWarning)
    elif not question.is_unsupported:
        warn_if_unsettled(answer.effect, contrast.moved, fit.result, question.are_assumed)
    if answer.effect.decided and not options["average"]:
        _warn_if_blurred(question, contrast, answer.effect)
    return answer.effect


class Answer(NamedTuple):
    """`doubt` says why the data cannot answer, whichever set is right."""

    effect: Effect
    doubt: str
    # For each class, that all subgroups have one effect.
    pvalue_equal: Array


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
            warn(_NO_SET_WITH_ALL_KNOWN, AssumptionWarning)
        self.bounds = natural_bounds(sample.targets[0]) if is_number else (0.0, 1.0)
        self.classes: Array | None = None
        # Models know the classes by their codes, and users in sorted order.
        self.codes = np.zeros(1, dtype=np.intp)
        if not is_number and sample.durations is None:
            self.classes, self.codes = sorted_classes(sample.targets[0])
        # An average redraws nothing, so whole groups serve it where rows would get blocks.
        has_blocks = is_number and (options["bootstrap"] != "auto" or not options["average"])
        self.resampling = Resampling(
            options["bootstrap"],
            options["n_bootstrap"],
            options["block_length"],
            self.options["horizon"],
        ).resolved(sample, moves_residuals=has_blocks)
        _warn_if_past_follow_up(fit, self.sets, self.resampling.horizon)
        self._cells = environment_cells(sample) if fitted_sets(fit).parts.has_offsets else None
        self._twins: dict[tuple[int, Columns], Columns] = {}

    def contrast(
        self,
        table: Sequence[Column],
        baseline: Sequence[Column],
        is_contrast: bool = True,
        is_quick: bool = False,
    ) -> Contrast:
        """Find what moves from `baseline` to `table`, its sets, and the rows that they can use."""
        fit, query, chosen = self.fit, self._query(table, baseline), self.sets
        changed = (k for k, column in enumerate(table) if column is not baseline[k])
        moved = tuple(k for k in changed if query.moved_rows((k,)).any())
        # If the parents are invariant, so are they together with any known column.
        if not self.are_assumed and (dropped := set(moved) & set(fit.result.space.dropped_known)):
            chosen = by_size({union([columns, dropped]) for columns in chosen})
        if is_quick:
            chosen = telling_sets(fit, chosen, moved[0])
        query = replace(query, baseline=baseline if is_contrast else None)
        needed = (
            union(s for s in chosen if not query.is_zero(s)) if fit.sample.drops_missing else ()
        )
        complete = query.complete_rows(needed)
        if not complete.all():
            fate = "They are left out of the average" if query.average else "Their band can be NaN"
            warn(
                f"{np.sum(~complete)} row(s) lack a value that one of the sets needs. {fate}.",
                AssumptionWarning,
            )
        return Contrast(table, query.baseline, moved, complete, dict.fromkeys(chosen))

    def rows(self, contrast: Contrast) -> Answer:
        """Answer for each row, by the bootstrap; or by instruments, which also average."""
        query = self._query(contrast.table, contrast.baseline)
        if query.average:
            query = query.part(range(len(query.table)), contrast.complete)
        bands = fitted_sets(self.fit).bands(
            list(contrast.sets), query, self.resampling, self.n_jobs
        )
        doubt = ""
        if fitted_sets(self.fit).has_instruments:
            doubt = why_infinite(bands, query, self.fit.result)
        return self._united(contrast, bands, doubt, np.full(len(self.codes), np.nan))

    def averages(
        self,
        contrasts: Sequence[Contrast],
        population: Population | None = None,
        is_ratio: bool = False,
    ) -> list[list[Answer]]:
        """Answer each contrast for each subgroup, with debiased means."""
        fitted = fitted_sets(self.fit)
        if fitted.has_instruments and (population is not None or is_ratio):
            raise ValueError(
                "InstrumentalTest gives one slope for all rows, so it serves no by, sample_weight "
                "or scale='ratio'. Leave those out, or fit each subgroup on its own."
            )
        if fitted.has_instruments or not contrasts:
            return [[self.rows(contrast)] for contrast in contrasts]
        population = population or Population.of_equal_rows(len(contrasts[0].complete))
        n_classes = len(self.codes)
        # Of two classes, one band says all.
        n_bands = n_classes if self.options["simultaneous"] and n_classes > 2 else 1
        alpha = self.fit.plan.alpha / n_bands
        job = AverageJob(contrasts, population, self.resampling, alpha, n_classes, is_ratio)
        answers = []
        for contrast, per_set in zip(contrasts, fitted.averages(job, self.n_jobs), strict=True):
            # Any of the sets may be the right one, so the largest p-value counts.
            pvalues = np.max([one.pvalue_equal for one in per_set.values()], axis=0)[self.codes]
            own = []
            for k in range(population.n_subgroups):
                sides = {s: one.sides[:, k : k + 1] for s, one in per_set.items()}
                bands = {s: v[..., 0] if self.classes is None else v for s, v in sides.items()}
                doubts = (per_set[columns].doubts[k] for columns in contrast.sets)
                own.append(self._united(contrast, bands, next(filter(None, doubts), ""), pvalues))
            answers.append(own)
        return answers

    def screened_out(self, contrast: Contrast) -> str:
        """Say which moved columns were never searched, and are in no set."""
        seen = union([self.fit.result.columns, self.fit.result.space.dropped_known])
        removed = tuple(k for k in contrast.moved if k not in seen)
        if self.are_assumed or not removed:
            return ""
        return (
            f"Screening removed {self.fit.result.named(removed[:10])}, or they are empty, so their "
            "effect of zero is assumed, not estimated. To estimate it, screen less or name them in "
            "sets=[...]."
        )

    def _united(
        self, contrast: Contrast, bands: Mapping[Columns, Band | Array], doubt: str, pvalues: Array
    ) -> Answer:
        per_set, level = {}, 1 - self.fit.plan.alpha
        limits = self.bounds if contrast.baseline is None else (-np.inf, np.inf)
        for columns in contrast.sets:
            estimate, lower, upper = (
                np.clip(side, *limits) if self.classes is None else side[:, self.codes]
                for side in bands[columns]
            )
            per_set[columns] = Effect(estimate, lower, upper, level, {}, self.classes)
        effect = unite(per_set, contrast.moved, self.fit.result, self.are_assumed)
        doubt = self._held_twins(contrast) or doubt or self.screened_out(contrast)
        doubt = self._confounded_with_offsets(contrast) or doubt
        if not doubt and np.isnan(effect.estimate).all():
            doubt = (
                "There is no estimate, since no set has rows enough to fit a model, or the values "
                "that it needs. If columns are never measured together, drop one."
            )
        effect = doubted(effect, _NO_SET_WITH_ALL_KNOWN if self.is_unsupported else doubt)
        return Answer(effect, doubt, pvalues)

    def _confounded_with_offsets(self, contrast: Contrast) -> str:
        """Say which moved column has no effect that could be measured within environments."""
        if self._cells is None:
            return ""
        modelled = [k for k in contrast.moved if any(k in columns for columns in contrast.sets)]
        for column in self.fit.sample.select(modelled):
            if is_constant_within(column, self._cells):
                return (
                    f"{column.label} is constant within each environment, so its effect cannot be "
                    "told from the environments' own offsets. If you can rule those out, fit with "
                    "tolerance=0."
                )
        return ""

    def _held_twins(self, contrast: Contrast) -> str:
        """Say which column would stay put, though it goes with a moved one."""
        if contrast.baseline is None:
            return ""
        moved, sample, ends = contrast.moved, self.fit.sample, (contrast.table, contrast.baseline)
        for column in moved:
            if (column, moved) not in self._twins:
                beside = union(columns for columns in contrast.sets if column in columns)
                held = tuple(k for k in beside if k not in moved)
                self._twins[column, moved] = held_twins(sample, column, held)
            twins = self._twins[column, moved]
            if twins and not all(are_seen(end, sample, (column, *twins)) for end in ends):
                names = ", ".join(map(str, self.fit.result.named(twins[:10])))
                return (
                    f"{sample.labels[column]} cannot move while its twin is held: {names}. One "
                    "determines the other, so no row is like that. Keep one column for them, such "
                    "as a category in place of its indicators; splines find curves."
                )
        return ""

    def _query(self, table: Sequence[Column], baseline: Sequence[Column] | None) -> Query:
        return Query(
            table,
            baseline,
            self.fit.plan.alpha,
            self.options["interval"] == "prediction",
            self.options["simultaneous"],
            self.options["average"],
            () if self.classes is None else self.classes.shape,
        )


def _warn_if_blurred(question: Question, contrast: Contrast, effect: Effect) -> None:
    """Rows' bands trust the splines, which blur a jump. A debiased mean of one step does not."""
    fit, moved, baseline = question.fit, contrast.moved, contrast.baseline
    if baseline is None or not is_spline(fit.plan.model) or fitted_sets(fit).has_instruments:
        return
    is_one_step = all(
        is_constant(end[k].values) for end in (contrast.table, baseline) for k in moved
    )
    if not (moved and is_one_step and contrast.complete.all()):
        return
    smallest = dict.fromkeys(list(contrast.sets)[:1])
    mean = question.averages([contrast._replace(sets=smallest)])[0][0].effect
    gap, reach = abs(mean.estimate[0] - effect.estimate.mean()), (mean.upper - mean.lower)[0] / 2
    is_outside = not effect.lower.mean() <= mean.estimate[0] <= effect.upper.mean()
    if mean.decided and is_outside and gap > _BLURRED * reach:
        warn(
            f"The model's effect is {effect.estimate.mean():.3g}, but the rows near the step's "
            f"ends show {mean.estimate[0]:.3g}. So it fits poorly there, as at a jump, and the "
            "band may miss. Pass average=True, which does not rely on the model's curve.",
            AssumptionWarning,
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

"""Which set predicts: the one with the least error to expect at a new site.

That is its error on held-out environments, plus (shift_factor² - 1) times the part of its loss that
shifts between the environments cause. An accepted set has no such part.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skicp._base.threads import one_blas_thread
from skicp._data.folds import Folds, environment_folds
from skicp._data.sample import Columns, Sample
from skicp._prediction.average import quick_errors
from skicp._prediction.losses import loss_by_shifts
from skicp._prediction.trials import (
    MOST_ROWS,
    SetFunction,
    Trial,
    fit_function,
    has_classes,
    try_average,
    try_given_model,
)
from skicp._search.fit import Fit
from skicp._search.space import by_size
from skicp.effects._fitted_sets import fitted_sets

# Of the sets that a quick model ranks first, this many get the whole choice of models.
_N_FINALISTS = 3
# An error from a small share of the rows cannot be set beside one from all of them.
_LEAST_SHARE_OF_ROWS = 0.5


class PredictiveChoice(NamedTuple):
    """The set, its held-out error, and what was held out.

    If an accepted set was passed over, `passed_over` has the best one and its error.
    """

    columns: Columns
    error: float
    folds: Folds
    passed_over: tuple[Columns, float] | None


class Predictor:
    """Chooses a fit's predictive set and fits models when first asked, and keeps them.

    An estimator holds one, so that a pickle which is made after a prediction has the models.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit, self.has_predicted = fit, False
        self._choice: PredictiveChoice | None = None
        self._trials: dict[Columns, Trial] = {}
        self._functions: dict[Columns, SetFunction | None] = {}

    def choice(self, n_jobs: int | None = 1) -> PredictiveChoice:
        if self._choice is None:
            with one_blas_thread():
                self._choice = _choose(self, n_jobs)
        return self._choice

    def function(self, columns: Columns) -> SetFunction | None:
        """Return a set's fitted model, or None if too few rows are complete for it."""
        if columns not in self._functions:
            part = fitted_sets(self.fit).part(columns)
            members = self.trials([columns])[0].members if self.fit.plan.averages else ()
            self._functions[columns] = (
                None if part is None else fit_function(part, columns, members)
            )
        return self._functions[columns]

    def trials(self, sets: Sequence[Columns], n_jobs: int | None = 1) -> list[Trial]:
        attempt = try_average if self.fit.plan.averages else try_given_model
        new = [columns for columns in sets if columns not in self._trials]
        self._trials.update(fitted_sets(self.fit).map(attempt, new, n_jobs))
        return [self._trials[columns] for columns in sets]


def _choose(predictor: Predictor, n_jobs: int | None) -> PredictiveChoice:
    fit = predictor.fit
    everything, factor = _all_columns(fit), fit.plan.shift_factor
    accepted = _best_accepted(fit)
    if fit.result.accepted and everything not in accepted and _passing(fit, [everything]):
        accepted.append(everything)
    others = [] if accepted else _ranked(fit, fit.result.about_passing)[:_N_FINALISTS]
    contenders = list(dict.fromkeys([*sorted(accepted + others, key=len), everything]))
    errors = dict(
        zip(contenders, (t.error for t in predictor.trials(contenders, n_jobs)), strict=True)
    )

    def expected_error(columns: Columns) -> tuple[float, float]:
        if columns in accepted or factor == 1:
            return 0.0, _rounded(errors[columns])
        # The held-out error has the loss of shifts as large as those seen. That loss grows with the
        # square of their size.
        by_shifts = _loss_by_shifts(predictor, columns)
        if np.isinf(factor):
            return 1 + by_shifts, _rounded(errors[columns])
        return 0.0, _rounded(errors[columns] + (factor**2 - 1) * by_shifts)

    best, passed_over = min(contenders, key=expected_error), None
    if accepted and best not in accepted:
        passed_over = min(((s, errors[s]) for s in accepted), key=lambda pair: pair[1])
    folds = environment_folds(_valid_rows(fit))
    return PredictiveChoice(best, errors[best], folds, passed_over)


def _rounded(errors: Any) -> Any:
    """Keep seven digits, so that a column that adds nothing does not win by rounding error."""
    digits, exponents = np.frexp(errors)
    return np.ldexp(digits.astype(np.float32).astype(float), exponents)


def _loss_by_shifts(predictor: Predictor, columns: Columns) -> float:
    part, function = fitted_sets(predictor.fit).part(columns), predictor.function(columns)
    if part is None or function is None:
        return np.inf
    rows = part.sample.evenly_spaced(MOST_ROWS)
    predictions = function(rows.select(part.inner(columns)), rows.n_rows)
    return loss_by_shifts(rows, predictions, has_classes(part))


def _best_accepted(fit: Fit) -> list[Columns]:
    """Return the accepted sets that a quick model ranks first, even if they were pruned."""
    result = fit.result
    if not result.accepted:
        return []
    possible = (s for s in result.not_rejected() if s not in result.outcomes)
    waiting, n_next = _ranked(fit, [*result.accepted, *possible]), _N_FINALISTS
    found: list[Columns] = []
    while waiting and len(found) < _N_FINALISTS:
        found += _passing(fit, waiting[:n_next])
        waiting, n_next = waiting[n_next:], 2 * n_next
    return found[:_N_FINALISTS]


def _passing(fit: Fit, sets: list[Columns]) -> list[Columns]:
    result = fit.result
    accepted = set(result.accepted)
    wanted = [s for s in sets if s in accepted or (s in result.space and s not in result.outcomes)]
    outcomes = fit.outcomes_of(wanted).items()
    return [s for s, outcome in outcomes if outcome.is_accepted_at(result.alpha)]


def _ranked(fit: Fit, sets: list[Columns]) -> list[Columns]:
    """Order the sets that have enough rows by a quick model's held-out error."""
    sets = by_size(_with_enough_rows(fit.sample, sets))
    if len(sets) <= _N_FINALISTS:
        return sets
    searched = fit.result.columns
    sample = _valid_rows(fit).only(searched).evenly_spaced(MOST_ROWS)
    inner = [tuple(map(searched.index, columns)) for columns in sets]
    errors = _rounded(quick_errors(sample, inner, environment_folds(sample).of_row))
    return [sets[k] for k in np.argsort(errors, kind="stable")]


def _valid_rows(fit: Fit) -> Sample:
    return fit.sample.take(fit.sample.usable_rows((), fit.result.invalid_environments))


def _with_enough_rows(sample: Sample, sets: list[Columns]) -> list[Columns]:
    if not sample.drops_missing or not sets:
        return sets
    counts = np.array([sample.usable_rows(columns).sum() for columns in sets])
    return [sets[k] for k in np.flatnonzero(counts >= _LEAST_SHARE_OF_ROWS * counts.max())]


def _all_columns(fit: Fit) -> Columns:
    """Return the searched columns, less those whose missing values would cost too many rows."""
    sample = fit.sample
    columns = sorted(fit.result.columns, key=lambda k: -sample.usable_rows([k]).sum())
    while sample.usable_rows(columns).mean() < _LEAST_SHARE_OF_ROWS:
        columns.pop()
    return tuple(sorted(columns))

"""Which set predicts: the invariant one that does best on held-out environments."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skicp._base import one_blas_thread
from skicp._data import Columns, Folds, Sample, environment_folds
from skicp._prediction.average import quick_errors
from skicp._prediction.trials import MOST_ROWS, Trial, try_average, try_given_model
from skicp._search import Fit
from skicp.effects import fitted_sets, models_probabilities

# Of the sets that a quick model ranks first, this many get the whole choice of models.
_N_FINALISTS = 3
# With little power a test accepts useless sets. Invariance is not worth more than this factor.
_HIGHEST_PRICE = 2.0
# An error from a small share of the rows cannot be set beside one from all of them.
_LEAST_SHARE_OF_ROWS = 0.5


class PredictiveChoice(NamedTuple):
    """The set, its held-out error, what was held out, and why the set was taken.

    The `reason` is "accepted", "near", "none near" or "too costly"; the last two mean all columns.
    """

    columns: Columns
    error: float
    held_out: str
    reason: str


def choose_predictive_set(fit: Fit, n_jobs: int | None) -> PredictiveChoice:
    if "predictive_set" not in fit.derived:
        with one_blas_thread():
            fit.derived["predictive_set"] = _choose(fit, n_jobs)
    return fit.derived["predictive_set"]


def error_of_all(fit: Fit) -> float:
    """Return the held-out error of all searched columns, which shows what invariance costs."""
    return trials_of(fit, [_all_columns(fit)], 1)[0].error


def trials_of(fit: Fit, sets: Sequence[Columns], n_jobs: int | None) -> list[Trial]:
    known = fit.derived.setdefault("trials", {})
    attempt = try_average if fit.plan.averages else try_given_model
    known.update(fitted_sets(fit).map(attempt, [s for s in sets if s not in known], n_jobs))
    return [known[columns] for columns in sets]


def _choose(fit: Fit, n_jobs: int | None) -> PredictiveChoice:
    result, everything = fit.result, _all_columns(fit)
    folds = environment_folds(_valid_rows(fit))
    accepted = result.accepted
    contenders = _with_enough_rows(fit.sample, accepted or result.about_passing)
    if not contenders:
        return PredictiveChoice(everything, error_of_all(fit), folds.unit, "none near")
    if fit.plan.averages and len(contenders) > _N_FINALISTS:
        contenders = _finalists(fit, contenders)
    # Rounded, so that a column that adds nothing does not win by floating-point noise.
    errors = np.array([trial.error for trial in trials_of(fit, contenders, n_jobs)])
    best = int(np.argmin(errors.astype(np.float32)))
    if _costs_too_much(fit, errors[best], folds, bool(accepted)):
        return PredictiveChoice(everything, error_of_all(fit), folds.unit, "too costly")
    reason = "accepted" if accepted else "near"
    return PredictiveChoice(contenders[best], float(errors[best]), folds.unit, reason)


def _costs_too_much(fit: Fit, error: float, folds: Folds, is_accepted: bool) -> bool:
    if is_accepted and not folds.are_shifted:
        # Within the same environments an effect of the target looks better than it will be.
        return False
    if models_probabilities(fit.plan.model):
        # For normal noise, a ratio of squared errors is this function of the log-likelihoods.
        return bool(error - error_of_all(fit) > np.log(_HIGHEST_PRICE) / 2)
    return bool(error > _HIGHEST_PRICE * error_of_all(fit))


def _finalists(fit: Fit, sets: list[Columns]) -> list[Columns]:
    searched = fit.result.space.columns
    sample = _valid_rows(fit).only(searched).evenly_spaced(MOST_ROWS)
    inner = [tuple(map(searched.index, columns)) for columns in sets]
    errors = quick_errors(sample, inner, environment_folds(sample).of_row).astype(np.float32)
    return [sets[k] for k in np.sort(np.argsort(errors, kind="stable")[:_N_FINALISTS])]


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
    columns = sorted(fit.result.space.columns, key=lambda k: -sample.usable_rows([k]).sum())
    while sample.usable_rows(columns).mean() < _LEAST_SHARE_OF_ROWS:
        columns.pop()
    return tuple(sorted(columns))

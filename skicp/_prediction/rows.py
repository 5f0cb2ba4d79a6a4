"""Predict new rows from the predictive set."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from skicp._base.threads import one_blas_thread
from skicp._base.warning import warn
from skicp._data.sample import Array, Column, Columns
from skicp._data.targets import natural_bounds
from skicp._prediction.choice import Predictor
from skicp._search.fit import Fit
from skicp.effects._parts import models_probabilities
from skicp.exceptions import AssumptionWarning, ExtrapolationWarning

# Predictions for so large a share of rows outside the data no longer speak for the site.
_LARGE_SHARE = 0.2

# Answers for some rows from some of their columns, with one column for each row.
RowPredictor = Callable[[Columns, Sequence[Column]], Array]


def predict_rows(predictor: Predictor, X: Any, owner: str, n_jobs: int | None) -> Array:
    """Return one row of predictions per target, or of probabilities per class."""
    return _for_each_row(partial(_predict, predictor), predictor, X, owner, n_jobs)


def predict_intervals(
    predictor: Predictor, X: Any, level: float, owner: str, n_jobs: int | None
) -> Array:
    """Return each row's prediction, less and plus a quantile of the held-out errors."""
    if len(predictor.fit.sample.targets) > 1:
        raise ValueError("An interval is for one target. Fit each column of y on its own.")
    folds = predictor.choice(n_jobs).folds
    if not folds.are_shifted:
        warn(
            f"With fewer than three environments, only {folds.unit} could be held out. So the "
            "interval says nothing of how a new site differs. Fit on more environments.",
            AssumptionWarning,
        )
    return _for_each_row(partial(_interval, predictor, level), predictor, X, owner, n_jobs).T


def _for_each_row(
    answer: RowPredictor, predictor: Predictor, X: Any, owner: str, n_jobs: int | None
) -> Array:
    """A row that lacks a value of the predictive set, or has a new category, uses the others."""
    fit = predictor.fit
    table, unseen = fit.schema.read_with_new_categories(X, owner)
    columns = predictor.choice(n_jobs).columns
    _warn_once_if_passed_over(predictor)
    _warn_if_outside(fit, columns, table)
    unknown = np.array([unseen[k] for k in columns])
    if fit.sample.drops_missing:
        unknown = np.isnan([table[k].values for k in columns])
    if not unknown.any():
        return answer(columns, table)
    lacking = fit.result.named(tuple(np.array(columns)[unknown.any(axis=1)]))
    or_new = ", or have an unseen category there" if any(unseen[k].any() for k in columns) else ""
    warn(
        f"{unknown.any(axis=0).sum()} row(s) lack a value of {lacking}{or_new}. They are predicted "
        "from the other columns of the predictive set, by a model that need not be invariant.",
        AssumptionWarning,
    )
    patterns, pattern_of = np.unique(unknown.T, axis=0, return_inverse=True)
    pattern_of = pattern_of.ravel()
    pieces = [
        answer(
            tuple(np.array(columns)[~pattern].tolist()),
            [column.take(pattern_of == k) for column in table],
        )
        for k, pattern in enumerate(patterns)
    ]
    return np.concatenate(pieces, axis=1)[:, np.argsort(np.argsort(pattern_of, kind="stable"))]


def _predict(predictor: Predictor, columns: Columns, table: Sequence[Column]) -> Array:
    fit = predictor.fit
    with one_blas_thread():
        if (function := predictor.function(columns)) is None:
            return _predict(predictor, (), table)
        values = function([table[k] for k in columns], len(table[0].values))
    has_classes = models_probabilities(fit.plan.model) and fit.sample.durations is None
    return special.softmax(values, axis=0) if has_classes else values


def _interval(
    predictor: Predictor, level: float, columns: Columns, table: Sequence[Column]
) -> Array:
    (trial,) = predictor.trials([columns])
    if columns and not len(trial.misses):
        return _interval(predictor, level, (), table)
    order = np.argsort(trial.misses)
    # A new row counts as one more, as in conformal prediction.
    covered = np.cumsum(trial.weights[order]) / (trial.weights.sum() + trial.weights.min(initial=1))
    reach = np.append(trial.misses[order], np.inf)[np.searchsorted(covered, level)]
    folds = predictor.choice().folds
    if folds.are_shifted:
        # The errors come from few sites, so a new one is less sure, as in a prediction interval.
        reach *= np.sqrt(1 + 1 / len(np.unique(folds.of_row)))
    ends = _predict(predictor, columns, table) + np.array([[-reach], [reach]])
    return np.clip(ends, *natural_bounds(predictor.fit.sample.targets[0]))


def _warn_once_if_passed_over(predictor: Predictor) -> None:
    """Say what it costs and risks that an accepted set does not predict, if so."""
    if predictor.has_predicted:
        return
    predictor.has_predicted = True
    choice, named = predictor.choice(), predictor.fit.result.named
    if choice.passed_over is not None:
        columns, error = choice.passed_over
        warn(
            f"predict uses {named(choice.columns)}, which is not accepted, and passes over the "
            f"accepted set {named(columns)}. Their errors on held-out {choice.folds.unit} are "
            f"{choice.error:.3g} and {error:.3g}. If a new site may be more than "
            f"shift_factor={predictor.fit.plan.shift_factor:g} "
            'times as far off as the known ones, fit with shift_factor=float("inf").',
            AssumptionWarning,
        )


def _warn_if_outside(fit: Fit, columns: Columns, table: Sequence[Column]) -> None:
    outside = {
        seen.label: (table[k].values < np.nanmin(seen.values))
        | (table[k].values > np.nanmax(seen.values))
        for k, seen in zip(columns, fit.sample.select(columns), strict=True)
        if seen.levels is None
    }
    if outside and (share := np.any(list(outside.values()), axis=0).mean()) >= _LARGE_SHARE:
        worst = max(outside, key=lambda label: outside[label].sum())
        warn(
            f"{share:.0%} of the rows lie outside the fitted data, most of all in {worst!r}. "
            "Curves go flat there, so the errors can be several times those on held-out "
            "environments. If the trend goes on, use a linear model as the regressor, or fit on "
            "such rows too.",
            ExtrapolationWarning,
        )

"""Predict new rows from the predictive set."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from skicp._base import one_blas_thread
from skicp._data import Array, Column, Columns
from skicp._prediction.choice import choose_predictive_set, trials_of
from skicp._prediction.trials import fit_function
from skicp._search import Fit
from skicp.effects import fitted_sets, models_probabilities
from skicp.exceptions import AssumptionWarning


def predict_rows(fit: Fit, X: Any, owner: str, n_jobs: int | None) -> Array:
    """Return one row of predictions per target, or of probabilities per class.

    A row that lacks a value of the predictive set, or has a new category in it, is predicted
    from what it has.
    """
    table, unseen = fit.schema.read_with_new_categories(X, owner)
    columns = choose_predictive_set(fit, n_jobs).columns
    unknown = np.array([unseen[k] for k in columns])
    if fit.sample.drops_missing:
        unknown = np.isnan([table[k].values for k in columns])
    if not unknown.any():
        return _predict(fit, columns, table)
    lacking = fit.result.named(tuple(np.array(columns)[unknown.any(axis=1)]))
    or_new = ", or have an unseen category there" if any(unseen[k].any() for k in columns) else ""
    warnings.warn(
        f"{unknown.any(axis=0).sum()} row(s) lack a value of {lacking}{or_new}. They are predicted "
        "from the other columns of the predictive set, by a model that need not be invariant.",
        AssumptionWarning,
        stacklevel=4,
    )
    patterns, pattern_of = np.unique(unknown.T, axis=0, return_inverse=True)
    pattern_of = pattern_of.ravel()
    pieces = [
        _predict(
            fit,
            tuple(np.array(columns)[~pattern].tolist()),
            [column.take(pattern_of == k) for column in table],
        )
        for k, pattern in enumerate(patterns)
    ]
    return np.concatenate(pieces, axis=1)[:, np.argsort(np.argsort(pattern_of, kind="stable"))]


def _predict(fit: Fit, columns: Columns, table: Sequence[Column]) -> Array:
    functions = fit.derived.setdefault("functions", {})
    with one_blas_thread():
        if columns not in functions:
            part = fitted_sets(fit).part(columns)
            if part is None:
                return _predict(fit, (), table)
            members = trials_of(fit, [columns], 1)[0].members if fit.plan.averages else ()
            functions[columns] = fit_function(part, columns, members)
        values = functions[columns]([table[k] for k in columns], len(table[0].values))
    has_classes = models_probabilities(fit.plan.model) and fit.sample.durations is None
    return special.softmax(values, axis=0) if has_classes else values

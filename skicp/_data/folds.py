"""Rows dealt into folds, with dependent rows kept together."""

from collections.abc import Callable

import numpy as np

from skicp._data.sample import Array

N_FOLDS = 5


def assign_folds(strata: Array, groups: Array | None, n_folds: int, seed: int) -> Array:
    """Deal rows, or whole groups, into folds that each get a share of every stratum."""
    units = np.arange(len(strata)) if groups is None else groups
    unit_strata = np.zeros(units.max() + 1, dtype=int)
    unit_strata[units] = strata
    if len(unit_strata) < 2:
        raise ValueError("groups has only one value, so no group can be held out. Leave it out.")
    order = np.lexsort((np.random.default_rng(seed).random(len(unit_strata)), unit_strata))
    return (np.argsort(order) % n_folds)[units]


def cross_fit(predict: Callable[[Array, Array], Array], folds: Array) -> Array:
    """Collect `predict(train, test)` over the folds, in the order of the rows."""
    parts = [predict(folds != fold, folds == fold) for fold in np.unique(folds)]
    return np.concatenate(parts)[np.argsort(np.argsort(folds, kind="stable"))]

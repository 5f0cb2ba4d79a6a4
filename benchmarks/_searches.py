"""Fits as users make them, and the check of a search against its own test."""

import numpy as np
from sklearn.base import clone

from skicp import NonlinearICP, NonlinearICPClassifier, NonlinearICPSurvival
from skicp.independence import ResidualCovarianceTest


def estimator_for(y, **settings):
    y = np.asarray(y)
    if y.dtype.names:
        return NonlinearICPSurvival(**settings)
    return (NonlinearICP if y.dtype.kind in "fi" else NonlinearICPClassifier)(**settings)


def rejects_the_parents(X, y, test=None, tolerance=0.0, alpha=0.05, **given):
    """Tell whether the estimator rejects the set of all columns, which it is told to include."""
    every = list(range(X.shape[1]))
    icp = estimator_for(y, test=test, tolerance=tolerance, alpha=alpha, always_include=every)
    return icp.fit(X, y, **given).model_rejected_


def passes_alone(icp, data, columns, tolerance):
    """Tell whether a set passes the test's own fit, which always takes the second look."""
    if icp.non_descendants is None:
        test = ResidualCovarianceTest(tolerance=tolerance)
        test.fit(**data | {"X": data["X"][:, list(columns)]})
        return test.pvalue_ > icp.alpha
    # Only an estimator compares with known columns. Its one rejected set gets the second look.
    alone = clone(icp).set_params(always_include=list(columns), max_set_size=len(columns))
    return not alone.set_params(tolerance=tolerance).fit(**data).model_rejected_


def would_fall(claims, icp, data, result):
    """Tell whether a set that lacks one of the claims passes, once it gets the test's own fit.

    A set that the search has given the second look on all rows has had that fit already.
    """
    return any(
        (outcome.awaits_second_look or outcome.n_rows)
        and passes_alone(icp, data, columns, result.tolerance)
        for columns, outcome in result.outcomes.items()
        if any(not set(claim) & set(columns) for claim in claims)
    )

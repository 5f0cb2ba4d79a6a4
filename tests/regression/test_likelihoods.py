"""The additive models of classes and survival, against scikit-learn and lifelines."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from lifelines.utils import concordance_index
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from skicp._data.sample import Column
from skicp.datasets import make_target_scenario
from skicp.independence import ResidualCovarianceTest
from skicp.regression import SplineClassifier, SplineSurvival
from skicp.regression._additive import SharedLikelihood
from skicp.regression._classes import Logistic
from skicp.regression._engine import maximise
from skicp.regression._survival import Cox, concordance
from skicp.regression._term import Term


def fit_on_basis(X, likelihood):
    columns = [Column(k, values) for k, values in enumerate(X.T)]
    return SplineClassifier().prepare(columns, likelihood, len(X)).fit((0, 1))


@pytest.mark.parametrize("kind", ["two_classes", "three_classes"])
def test_probabilities_are_those_of_logistic_regression_with_the_same_penalty(kind):
    data = make_target_scenario(kind, random_state=0)
    fit = fit_on_basis(data.data, Logistic(data.target))
    scaled = fit.features[1:].T / np.sqrt(fit.penalty[1:])
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-9).fit(scaled, data.target)
    ours = SplineClassifier().fit(data.data, data.target)
    assert_allclose(ours.predict_proba(data.data), theirs.predict_proba(scaled), atol=1e-4)


@pytest.mark.parametrize("kind", ["light_censoring", "tied_times"])
def test_risks_are_those_of_lifelines_with_the_same_penalty(kind):
    data = make_target_scenario(kind, 600, random_state=0)
    event, time = data.target["event"], data.target["time"]
    fit = fit_on_basis(data.data, Cox(1.0 * event, time))
    table = pd.DataFrame(fit.features[1:].T)
    # lifelines penalises standardised coefficients, per row.
    theirs = CoxPHFitter(penalizer=fit.penalty[1:] / table.var().to_numpy() / 600)
    theirs.fit(table.assign(event=event, time=time), "time", "event")
    risks = SplineSurvival().fit(data.data, data.target).predict(data.data)
    assert_allclose(risks - risks.mean(), theirs.predict_log_partial_hazard(table), atol=2e-3)
    tied = risks.round(1)
    assert concordance(tied, data.target) == pytest.approx(concordance_index(time, -tied, event))


def test_a_tests_quick_fit_of_many_rows_is_close_to_the_converged_one():
    data = make_target_scenario("eight_classes", 10_000, random_state=0)
    terms = [Term.of(Column(k, values), None) for k, values in enumerate(data.data.T)]
    likelihood = Logistic(data.target)
    quick = SharedLikelihood(terms, likelihood, 10_000, in_test=True).fit((0, 1))
    exact = maximise(likelihood, quick.features, quick.penalty, quick.coefficients, 1e-9)
    # Sampling noise alone costs half a unit of loss per degree of freedom.
    assert abs(quick.state.loss - exact.state.loss) < 0.05 * exact.degrees_of_freedom.sum()
    assert len(likelihood.thinned_rows[0]) <= 1200


@pytest.mark.parametrize("kind", ["two_classes", "three_classes", "light_censoring"])
def test_a_solver_that_stops_short_warns(kind, monkeypatch):
    data = make_target_scenario(kind, 300, random_state=0)
    model = SplineSurvival() if kind == "light_censoring" else SplineClassifier()
    fits = [
        partial(model.fit, data.data, data.target),
        partial(ResidualCovarianceTest().fit, data.data, data.target, environment=data.environment),
    ]
    for fit in fits:
        with warnings.catch_warnings():
            warnings.simplefilter("error", ConvergenceWarning)
            fit()
    monkeypatch.setattr("skicp.regression._engine.MOST_STEPS", 1)
    for fit in fits:
        with pytest.warns(ConvergenceWarning, match="stopped short"):
            fit()

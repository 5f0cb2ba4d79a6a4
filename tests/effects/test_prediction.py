"""Predictions in an environment that the fit has not seen."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

from skicp import NonlinearICP, NonlinearICPClassifier, NonlinearICPSurvival
from skicp.exceptions import AssumptionWarning, ExtrapolationWarning, ModelRejectedWarning
from skicp.regression import SplineRegressor
from tests.helpers import text_of


def shifted_child(seed=0, n_rows=2000):
    """The last of five sites moves the child much farther than the others do."""
    rng, site = np.random.default_rng(seed), np.arange(n_rows) % 5
    cause = rng.normal(size=n_rows) + site % 2
    y = cause + 0.7 * rng.normal(size=n_rows)
    child = y + 0.5 * rng.normal(size=n_rows) + np.array([0, 0, 1, -1, 5])[site]
    return pd.DataFrame({"cause": cause, "child": child}), y, site


def test_a_new_site_costs_no_more_than_the_noise():
    X, y, site = shifted_child()
    icp = NonlinearICP().fit(X[site < 4], y[site < 4], environment=site[site < 4])
    assert icp.predictive_set_ == ("cause",)
    assert np.mean((icp.predict(X) - y)[site == 4] ** 2) < 1.25 * 0.7**2
    assert_array_equal(icp.predict(X), icp.predict(X.assign(child=0.0)))
    assert "predict uses {cause} (accepted). Its mean squared error on held-out env" in text_of(icp)


def test_classes_and_survival_choose_alike():
    X, y, site = shifted_child()
    times = np.rec.fromarrays([np.random.default_rng(1).random(len(y)) > 0.1, np.exp(-y)])
    for icp, target in ((NonlinearICPClassifier(), y > 0.5), (NonlinearICPSurvival(), times)):
        icp.set_params(alpha=0.001).fit(X[site < 4], target[site < 4], environment=site[site < 4])
        assert icp.predictive_set_ == ("cause",)
        assert icp.score(X[site == 4], target[site == 4]) > 0.7


def test_a_given_regressor_is_used_as_it_is():
    X, y, site = shifted_child()
    icp = NonlinearICP(LinearRegression()).fit(X, y, environment=site)
    assert_allclose(icp.predict(X), LinearRegression().fit(X[["cause"]], y).predict(X[["cause"]]))


def test_far_from_invariance_all_columns_predict_and_the_summary_says_so():
    X, y, site = shifted_child()
    with pytest.warns(ModelRejectedWarning):
        icp = NonlinearICP().fit(X, y + 2 * (site == 0), environment=site)
    assert icp.predictive_set_ == ("cause", "child")
    assert "(rejected), because no tested set is near to invariant" in text_of(icp)


@pytest.mark.parametrize(
    ("given", "unit"),
    [
        ({"environment": np.arange(600) % 2}, "rows"),
        ({"environment": np.arange(600) % 2, "groups": np.arange(600) // 10}, "groups"),
        ({"environment": np.linspace(0, 1, 600)}, "stretches of the environment"),
        ({"time": np.arange(600)}, "stretches of time"),
    ],
)
def test_the_nearest_thing_to_an_environment_is_held_out(simple, given, unit):
    data = simple(n_rows=600)
    icp = NonlinearICP(alpha=0.001).fit({"x": data.x}, data.y, **given)
    assert f"on held-out {unit} is" in text_of(icp)


def test_a_new_category_is_predicted_from_the_other_columns(simple):
    data = simple()
    kind = data.rng.choice(["a", "b"], 900)
    icp = NonlinearICP(alpha=0.001)
    icp.fit({"x": data.x, "kind": kind}, data.y + (kind == "b"), environment=data.site)
    with pytest.warns(AssumptionWarning, match="unseen category"):
        known, new = icp.predict({"x": [1.0, 1.0], "kind": ["b", "c"]})
    assert_allclose([known, new], [2, 1.5], atol=0.15)


def test_products_fade_beside_the_data():
    rng = np.random.default_rng(0)
    a = rng.normal(size=2000)
    b = a + 0.05 * rng.normal(size=2000)
    X, y = np.c_[a, b], 50 * (a - b) ** 2 * np.sin(3 * a) + 0.05 * rng.normal(size=2000)
    model, beside = SplineRegressor().fit(X, y), [[1.5, -1.5], [-1.5, 1.5], [0.5, -2.0]]
    assert model.n_interactions_ and np.abs(model.predict(beside)).max() < 10 * np.abs(y).max()
    icp = NonlinearICP(alpha=0.001).fit(X, y, environment=np.arange(2000) % 3)
    with pytest.warns(ExtrapolationWarning):
        band = icp.predict_intervention(beside, sets=[(0, 1)])
    assert_allclose(band.estimate, model.predict(beside), rtol=1e-4)
    assert np.all(band.upper - band.lower > np.ptp(y))

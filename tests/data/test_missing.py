"""Missing values."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from skicp import NonlinearICP
from skicp.exceptions import AssumptionWarning
from skicp.independence import CombinedTest, ResidualCovarianceTest
from skicp.independence._registry import TESTS
from tests.helpers import Draws, at_most, kinds, text_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)


def with_holes(data, shares=(0.1, 0.1, 0.1)):
    holes = data.rng.random(len(data.x)) < np.take(shares, data.site)
    proxy = data.x + 0.3 * data.rng.normal(size=len(data.x))
    return pd.DataFrame({"x": np.where(holes, np.nan, data.x), "proxy": proxy})


def fit(X, data, **settings):
    icp = NonlinearICP(**{"missing": "drop", "random_state": 0, **settings})
    return icp.fit(X, data.y, environment=data.site)


@pytest.mark.slow
@pytest.mark.parametrize("shares", [(0.1, 0.1, 0.1), (0, 0.1, 0.5)])
def test_a_complete_proxy_does_not_replace_its_cause(simple, shares):
    def names_the_proxy(seed):
        data = simple(seed)
        return "proxy" in fit(with_holes(data, shares), data).causal_parents_

    assert at_most(Draws(names_the_proxy, 60), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", TESTS)
def test_every_test_uses_the_complete_rows(simple, name):
    data = simple(n_rows=300)
    X = with_holes(data)
    kept = X.x.notna().to_numpy()
    test = TESTS[name](**({} if name in ("linear", "instrumental") else {"random_state": 0}))
    expected = test.fit(X[kept], data.y[kept], environment=data.site[kept]).pvalue_
    # The default test keeps the knots of all rows.
    close = pytest.approx(expected, abs=0.05 if name == "residual_covariance" else 1e-9)
    assert fit(X, data, test=test).set_pvalues_["x", "proxy"] == close
    assert test.set_params(missing="drop").fit(X, data.y, environment=data.site).pvalue_ == close


def test_the_summary_counts_rows_and_names_what_was_not_tested(simple):
    data = simple()
    X = with_holes(data).assign(local=np.where(data.site == 0, data.rng.normal(size=900), np.nan))
    data.y[:7] = np.nan
    icp = fit(X.assign(rare=np.where(np.arange(900) % 200 == 9, data.x, np.nan)), data)
    assert icp.set_pvalues_["local",] == icp.set_pvalues_["rare",] == 1
    assert icp.causal_parents_ == ()
    for phrase in ("7 rows lack the target", "Only one environment is left", "Too few rows"):
        assert phrase in text_of(icp)
    assert re.search(rf"{{x}} [-\d. e]+ {X.x[7:].count()} ", text_of(icp))


def test_predictions_and_bands_with_holes(simple):
    data = simple()
    X = with_holes(data)
    icp, holes = fit(X, data), X.x.isna().to_numpy()
    with pytest.warns(AssumptionWarning, match="lack a value"):
        assert np.isfinite(icp.predict(X)).all()
    with pytest.warns(AssumptionWarning, match="can be NaN"):
        assert_array_equal(np.isnan(icp.predict_intervention(X).lower), holes)
    effect = icp.average_causal_effect(X, {"x": lambda x: x + 0.5}, sets=[["x"]], average=True)
    assert effect.estimate[0] == pytest.approx(0.5, abs=0.04)


def test_the_error_points_to_dropping_and_imputing_is_flagged(simple):
    data = simple()
    X = with_holes(data)
    with pytest.raises(ValueError, match="missing='drop'"):
        fit(X, data, missing="raise")
    imputing = make_pipeline(SimpleImputer(), LinearRegression())
    assert "missing_values" in kinds(fit(X, data, missing="raise", regressor=imputing))


def test_all_ways_of_writing_a_hole_agree(simple):
    data = simple()
    X = with_holes(data).assign(kind=data.rng.choice(np.array(["a", "b", None]), 900))
    expected = fit(X, data).set_pvalues_
    for table in (X.convert_dtypes(), X.astype({"kind": "category"}), pl.from_pandas(X)):
        assert fit(table, data).set_pvalues_ == expected


def test_an_empty_column_is_named_and_costs_no_parent(simple):
    data = simple()
    X = {"x": data.x, "Unnamed: 4": data.x * np.nan}
    with pytest.raises(ValueError, match="'Unnamed: 4' of X is empty") as raised:
        fit(X, data, missing="raise")
    assert "drop" not in str(raised.value)
    icp = fit(X, data)
    assert icp.set_pvalues_ == fit({"x": data.x}, data).set_pvalues_
    assert kinds(icp) == ["empty_column"]


def test_a_member_of_a_combined_test_drops_its_rows(simple):
    data = simple()
    given = {"X": with_holes(data), "y": data.y, "environment": data.site}
    member = ResidualCovarianceTest(missing="drop")
    assert CombinedTest([member]).fit(**given).pvalue_ == member.fit(**given).pvalue_

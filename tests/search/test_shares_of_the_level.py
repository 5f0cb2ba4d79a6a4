"""Each test that could reject the parents gets only its share of alpha."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator

from skicp import InvariantGraph, MechanismChangeDetector, NonlinearICP
from skicp.independence import LinearTest, ResidualCovarianceTest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Constant(BaseEstimator):
    """Gives every comparison the same p-value."""

    def __init__(self, pvalue=0.001):
        self.pvalue = pvalue

    def fit(self, X, y, environment):
        self.pvalue_ = self.pvalue
        return self


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    return rng.normal(size=(300, 9)), rng.normal(size=300), np.arange(300) % 3


@pytest.mark.parametrize(("has_environment", "factors"), [(False, [3, 2, 1]), (True, [2, 2, 2])])
def test_known_columns_share_the_level(table, has_environment, factors):
    X, y, site = table
    icp = NonlinearICP(test=Constant(), non_descendants=[0, 1, 2])
    pvalues = icp.fit(X[:, :3], y, environment=site if has_environment else None).set_pvalues_
    assert [pvalues[s] for s in [(), (0,), (0, 1)]] == pytest.approx(0.001 * np.array(factors))


@pytest.mark.parametrize("n_known", [1, 3])
def test_the_default_test_gives_known_columns_half_beside_an_environment(table, n_known):
    X, y, site = table
    X = 1.0 * (X[:, :n_known] > 0)
    y = y + 0.6 * X[:, 0]
    alone = ResidualCovarianceTest().fit(None, y, environment=X[:, 0]).pvalue_
    icp = NonlinearICP(non_descendants=list(range(n_known))).fit(X, y, environment=site)
    assert icp.set_pvalues_[()] == pytest.approx(2 * n_known * alone, rel=1e-6)


def test_held_columns_share_half_of_the_level(table):
    X, y, site = table
    icp = NonlinearICP(test=Constant(0.026), non_descendants=list(range(9)), prune=True)
    assert icp.fit(X, y, environment=site).set_pvalues_[tuple(range(9))] == pytest.approx(0.052)
    icp.set_params(test=Constant(0.001)).fit(X, y)
    assert icp.set_pvalues_[tuple(range(8))] == pytest.approx(0.001 * 2 * 9)


def test_targets_and_environment_columns_share_the_level(table):
    X, y, site = table
    y = y + 0.3 * site
    alone = ResidualCovarianceTest().fit(None, y, environment=site).pvalue_
    both = ResidualCovarianceTest().fit(
        None, np.column_stack([y, X[:, 0]]), environment=np.column_stack([site, X[:, 1] > 0])
    )
    assert both.pvalue_ == pytest.approx(4 * alone, rel=1e-6)


def test_two_stages_share_the_level(table):
    X, y, site = table
    linear = LinearTest().fit(None, y, environment=site).pvalue_
    icp = NonlinearICP(test=Constant(), linear_first=True, alpha=min(1.9 * linear, 0.99))
    assert () in icp.fit(X[:, :1], y, environment=site).accepted_sets_


def test_two_stages_double_a_candidate_s_pvalue(table):
    X, y, site = table
    x = X[:, :1] + 0.4 * site[:, None]
    icp = NonlinearICP(linear_first=True).fit(x, y + x[:, 0], environment=site)
    assert icp.pvalues_[0] == pytest.approx(2 * icp.set_pvalues_[()], rel=1e-9, abs=0)


@pytest.mark.parametrize(("pvalue", "is_rejected"), [(0.016, True), (0.017, False)])
def test_the_variables_of_a_table_share_the_level(table, pvalue, is_rejected):
    X, site, estimator = table[0][:, :3], table[2], NonlinearICP(test=Constant(pvalue))
    detector = MechanismChangeDetector(estimator).fit(X, environment=site)
    assert bool(detector.changed_) == is_rejected
    assert detector.pvalues_ == pytest.approx(3 * pvalue)
    graph = InvariantGraph(estimator).fit(X, environment=site)
    assert graph.estimators_[0].model_rejected_ == is_rejected


def test_a_graph_s_estimators_keep_their_tiers(simple):
    data = simple()
    table = {"x": data.x, "y": data.y, "later": data.rng.normal(data.y)}
    graph = InvariantGraph().fit(table, tiers=[["x"], ["y"], ["later"]])
    fitted = graph.estimators_["y"]
    assert (fitted.non_descendants, fitted.candidates_) == (["x"], ("x",))
    assert [column.label for column in fitted.result_.tested.known] == ["x"]


def test_incomplete_rows_are_predicted_in_their_own_places(chain):
    icp = NonlinearICP(missing="drop").fit(chain.X, chain.y, environment=chain.site)
    rows = chain.X[:7].copy()
    rows.loc[[0, 1, 4], "cause"] = np.nan
    one_by_one = [icp.predict(rows[k : k + 1])[0] for k in range(7)]
    assert icp.predict(rows) == pytest.approx(one_by_one)

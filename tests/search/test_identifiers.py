"""A set that passes by identifying an environment counts as untested."""

import numpy as np
import pandas as pd
import pytest

from skicp import NonlinearICP, NonlinearICPClassifier
from skicp.independence import ResidualCovarianceTest
from tests.helpers import Draws, at_most, kinds, text_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)
SITE = np.arange(1600) // 400

STAND_INS = {
    "a near copy": lambda x, rng: {"z": np.roll(SITE, 1)},
    "a copy with errors": lambda x, rng: {"z": np.where(rng.random(1600) < 0.002, 0, SITE)},
    "ranges that do not overlap": lambda x, rng: {"z": 3 * SITE + rng.random(1600)},
    "a cause plus steps": lambda x, rng: {"z": x + 20 * SITE},
    "the indicator of one site": lambda x, rng: {"z": SITE == 1},
    "wards": lambda x, rng: {"z": pd.Categorical(3 * SITE + rng.integers(3, size=1600))},
    "two columns together": lambda x, rng: {"z": SITE % 2, "w": SITE // 2},
}


def with_an_offset(make, seed=0, offset=1.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=1600) + 0.7 * SITE
    y = x + offset * (SITE == 1) + rng.normal(size=1600)
    return {"X": pd.DataFrame({"x": x, **make(x, rng)}), "y": y, "environment": SITE}


@pytest.mark.parametrize("tolerance", ["auto", 0])
@pytest.mark.parametrize("name", STAND_INS)
def test_a_stand_in_for_the_environment_is_no_cause(name, tolerance):
    icp = NonlinearICP(tolerance=tolerance, alpha=0.001).fit(**with_an_offset(STAND_INS[name]))
    assert (icp.accepted_sets_, icp.defining_sets_) == ([], [])
    assert icp.untested_sets_ and all("z" in members for members in icp.untested_sets_)
    assert "identifying_column" in kinds(icp) and "values of z" in text_of(icp)


def test_it_blocks_a_claim_until_it_is_removed():
    data = with_an_offset(STAND_INS["ranges that do not overlap"], offset=0)
    icp = NonlinearICP(alpha=0.001).fit(**data)
    assert (icp.causal_parents_, icp.accepted_sets_) == ((), [("x",)])
    assert "remove it from X" in text_of(icp)
    assert icp.fit(**data | {"X": data["X"][["x"]]}).causal_parents_ == ("x",)


def test_one_that_changes_no_claim_gives_no_warning():
    icp = NonlinearICP(alpha=0.001).fit(
        **with_an_offset(STAND_INS["the indicator of one site"], offset=0)
    )
    assert (icp.causal_parents_, icp.untested_sets_, kinds(icp)) == (("x",), [("x", "z")], [])


def test_it_does_no_harm_where_its_environment_is_left_out():
    data = with_an_offset(STAND_INS["the indicator of one site"])
    icp = NonlinearICP(alpha=0.001, max_invalid_environments=1).fit(**data)
    assert (icp.causal_parents_, icp.untested_sets_) == (("x",), [])


@pytest.mark.parametrize("estimator", [NonlinearICP, NonlinearICPClassifier])
def test_a_cause_that_predicts_within_environments_is_still_found(estimator):
    rng = np.random.default_rng(0)
    dose = SITE + rng.random(1600)
    y = 2 * dose + rng.logistic(size=1600)
    X, y = {"dose": dose, "idle": rng.normal(size=1600)}, y if estimator is NonlinearICP else y > 4
    icp = estimator(alpha=0.001).fit(X, y, environment=SITE)
    assert (icp.causal_parents_, icp.untested_sets_) == (("dose",), [])


def test_a_clock_is_no_cause_of_a_drift():
    rng, time = np.random.default_rng(0), np.arange(2000)
    X = {"clock": time + rng.normal(size=2000), "x": rng.normal(size=2000)}
    y = X["x"] + time / 500 + rng.normal(size=2000)
    icp = NonlinearICP(alpha=0.001).fit(X, y, environment=time / 2000)
    assert (icp.causal_parents_, kinds(icp)) == ((), ["identifying_column"])


@pytest.mark.slow
def test_a_number_drawn_once_for_each_school_is_never_named():
    def is_named(seed):
        rng, school = np.random.default_rng(seed), np.arange(1200) % 15
        x, lottery = rng.normal(size=1200), rng.random(14)[school % 14]
        y = x + 0.4 * rng.normal(size=15)[school] + rng.normal(size=1200)
        icp = NonlinearICP().fit({"x": x, "lottery": lottery}, y, environment=school)
        return "lottery" in icp.causal_parents_

    assert at_most(Draws(is_named, 30), 0.01)


@pytest.mark.parametrize("n_sites", [3, 100, 400])
def test_idle_columns_identify_no_environment_by_chance(n_sites):
    X = np.random.default_rng(0).normal(size=(1200, 21))
    icp = NonlinearICP(always_include=list(range(20)), alpha=1e-6, environment_type="discrete")
    assert not icp.fit(X[:, 1:], X[:, 0], environment=np.arange(1200) % n_sites).untested_sets_


def test_a_column_that_is_constant_in_an_environment_has_no_slope_there():
    rng, site = np.random.default_rng(0), np.arange(3000) % 10
    X = {"x": rng.normal(size=3000), "sector": 1.0 * (site < 5)}
    y = X["x"] + (site == 3) + rng.normal(size=3000)
    findings = ResidualCovarianceTest().fit(X, y, environment=site).findings_
    assert {found.column for found in findings} == {None, "x"}
    assert (findings[0].aspect, findings[0].environment) == ("location", 3)

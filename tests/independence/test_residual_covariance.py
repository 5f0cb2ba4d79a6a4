from functools import cache

import numpy as np
import pandas as pd
import pytest

from skicp import NonlinearICP
from skicp.datasets import INVARIANT_SCENARIOS, make_scenario
from skicp.exceptions import LowPowerWarning
from skicp.independence import ResidualCovarianceTest
from tests.helpers import Draws, at_least, at_most


def fit(data):
    test = ResidualCovarianceTest()
    return test.fit(data.data, data.target, environment=data.environment, groups=data.groups)


def rejections(kind, n_rows):
    def rejects(seed):
        return fit(make_scenario(kind, n_rows, 1 + seed % 4, seed)).pvalue_ <= 0.05

    return Draws(rejects, 200)


@pytest.mark.slow
@pytest.mark.parametrize("kind", INVARIANT_SCENARIOS)
def test_level(kind):
    assert at_most(rejections(kind, 500), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mean_shift", "scale_shift", "slope_shift", "shape_shift"])
def test_power(kind):
    assert at_least(rejections(kind, 1200), 0.9)


@pytest.mark.slow
def test_level_and_power_with_more_environments_than_groups():
    def rejects(seed, shift):
        data = make_scenario("few_groups", 800, random_state=seed)
        data.environment = np.arange(800) // 20
        data.target += shift * (data.environment % 2)
        return fit(data).pvalue_ <= 0.05

    assert at_most(Draws(lambda seed: rejects(seed, 0), 100), 0.05)
    assert at_least(Draws(lambda seed: rejects(seed, 1), 100), 0.95)


@pytest.mark.slow
def test_level_when_a_cause_nearly_determines_the_environment():
    def rejects(seed):
        rng = np.random.default_rng(seed)
        site = np.arange(600) % 3
        x = 8.0 * site + rng.normal(size=600)
        y = np.sqrt(np.abs(x)) + (1 + x / 8) * rng.exponential(size=600)
        return ResidualCovarianceTest().fit(x[:, None], y, environment=site).pvalue_ <= 0.05

    assert at_most(Draws(rejects, 200), 0.05)


@pytest.mark.parametrize("aspect", ["location", "scale", "slope", "shape"])
@pytest.mark.parametrize("odd_one", ["north", "west"])
def test_findings_name_the_aspect_and_the_environment(aspect, odd_one):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(4000, 2)), columns=["a", "b"])
    site = np.tile(["north", "south", "east", "west"], 1000)
    noise = rng.normal(size=4000)
    changed = {
        "location": noise + 0.5,
        "scale": 1.6 * noise,
        "slope": 0.85 * noise + 0.5 * X.b,
        "shape": 1.15 * (rng.gamma(2, size=4000) - 1.9) / np.sqrt(2),
    }
    y = X.a + np.where(site == odd_one, changed[aspect], noise)
    finding = ResidualCovarianceTest().fit(X, y, environment=site).findings_[0]
    assert (finding.aspect, finding.environment) == (aspect, odd_one)
    assert finding.column == ("b" if aspect == "slope" else None)


def test_it_says_when_groups_leave_nothing_to_test(chain):
    test, rows = ResidualCovarianceTest(), np.arange(600)
    with pytest.raises(ValueError, match="at least 6 independent groups"):
        test.fit(chain.X, chain.y, environment=chain.site, groups=rows % 4)
    with pytest.raises(ValueError, match="Each environment is a single group"):
        test.fit(chain.X, chain.y, environment=rows % 30, groups=rows % 30)
    with pytest.warns(LowPowerWarning, match="12 groups"):
        test.fit(chain.X, chain.y, environment=chain.site, groups=rows % 12)


def test_the_summary_names_an_environment_of_one_row(chain):
    site = np.where(np.arange(600) == 0, 9, chain.site)
    summary = NonlinearICP(alpha=0.001).fit(chain.X, chain.y, environment=site).summary()
    assert "environment of one row: 9" in " ".join(summary.split())


@pytest.mark.slow
@pytest.mark.parametrize("is_skewed", [False, True])
def test_many_small_environments_use_up_the_level_and_no_more(is_skewed):
    def rejects(seed, shift):
        rng, site = np.random.default_rng(seed), np.arange(500) % 50
        x = rng.normal(size=500) + rng.normal(size=50)[site]
        noise = rng.exponential(size=500) if is_skewed else rng.normal(size=500)
        y = np.sin(x) + noise + shift * rng.normal(size=50)[site]
        return ResidualCovarianceTest().fit(x[:, None], y, environment=site).pvalue_ <= 0.05

    false_alarms = Draws(cache(lambda seed: rejects(seed, 0)), 400)
    assert at_most(false_alarms, 0.05)
    assert at_least(false_alarms, 0.04)
    assert at_least([rejects(seed, 0.6) for seed in range(20)], 0.95)


def test_too_many_environments_are_refused():
    with pytest.raises(ValueError, match="5,000 environments"):
        ResidualCovarianceTest().fit(
            None, np.arange(60_000.0), environment=np.arange(60_000) % 6000
        )


@pytest.mark.slow
def test_level_when_environments_do_not_overlap_and_rows_are_many():
    draws = [make_scenario("no_overlap", 50_000, 1, seed) for seed in range(12)]
    tests = [
        ResidualCovarianceTest().fit(d.data, d.target, environment=d.environment) for d in draws
    ]
    assert at_most([test.pvalue_ <= 0.05 for test in tests], 0.05)

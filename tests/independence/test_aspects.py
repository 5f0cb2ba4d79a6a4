"""Tests of a weaker null."""

import numpy as np
import pandas as pd
import pytest

from skicp import NonlinearICP, NonlinearICPSurvival
from skicp.datasets import make_target_scenario
from skicp.independence import ResidualCovarianceTest
from tests.helpers import Draws, at_least, at_most, text_of


def changed(seed, offset=0.0, slope=0.0, spread=1.0, skewed=False):
    rng, site = np.random.default_rng(seed), np.arange(900) % 3
    x, noise, is_odd = rng.normal(size=900) + 0.7 * site, rng.normal(size=900), site == 0
    if skewed:
        noise[is_odd] = rng.exponential(size=300) - 1
    y = np.sin(x) + is_odd * (offset + slope * x) + np.where(is_odd, spread, 1) * noise
    return {"X": x[:, None], "y": y, "environment": site}


def rejections(aspects, make, n_draws, tolerance=0.0):
    test = ResidualCovarianceTest(aspects=aspects, tolerance=tolerance)
    return Draws(lambda seed: test.fit(**make(seed)).pvalue_ <= 0.05, n_draws)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("aspects", "free", "seen"),
    [
        (("location",), {"spread": 3, "skewed": True}, {"offset": 0.7}),
        (("location", "slope"), {"spread": 3, "skewed": True}, {"slope": 0.7}),
        (("location", "scale"), {"skewed": True}, {"spread": 1.6}),
        (("slope",), {"offset": 3, "spread": 2}, {"slope": 0.7, "offset": 3}),
        (("scale",), {"offset": 3}, {"spread": 1.6}),
        (("shape",), {"offset": 3, "spread": 1.1}, {"skewed": True}),
    ],
)
def test_what_is_left_out_may_differ_and_the_rest_is_seen(aspects, free, seen):
    assert at_most(rejections(aspects, lambda seed: changed(seed, **free), 200), 0.07)
    assert at_least(rejections(aspects, lambda seed: changed(seed, **seen), 40), 0.9)


@pytest.mark.slow
def test_a_tolerance_applies_to_the_chosen_aspects():
    def make(seed):
        return changed(seed, offset=0.6, spread=2)

    assert at_least(rejections("location", make, 40), 0.9)
    assert at_most(rejections("location", make, 40, tolerance=0.25), 0.05)
    assert at_least(rejections(None, make, 40, tolerance=0.25), 0.9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["two_classes", "three_classes", "proportional_odds", "tied_times"]
)
def test_other_targets_may_differ_in_location_alone(kind):
    def make(seed):
        data = make_target_scenario(kind, 900, 1, ratio=4, random_state=seed)
        y = pd.Categorical(data.target, ordered=True) if "odds" in kind else data.target
        return {"X": data.data, "y": y, "environment": data.environment}

    assert at_least(rejections(["location"], make, 20), 0.9)
    assert at_most(rejections(["slope"], make, 100), 0.07)
    with pytest.raises(ValueError, match="no scale or shape apart from their location"):
        list(rejections(["scale"], make, 1))


def test_findings_and_the_summary_follow_the_choice():
    data, test = changed(0, spread=3), ResidualCovarianceTest(aspects=("location",))
    assert [found.aspect for found in test.fit(**data).findings_] == ["location"]
    assert NonlinearICP(alpha=0.001).fit(**data).model_rejected_
    icp = NonlinearICP(test=test, alpha=0.001, tolerance=0).fit(**data)
    assert icp.causal_parents_ == (0,)
    assert "Only the target's mean had to be invariant" in text_of(icp)
    with pytest.warns(UserWarning, match="prediction interval"):
        icp.predict_intervention([[0.0]], interval="prediction")


def test_all_aspects_are_the_default():
    everything = ResidualCovarianceTest(aspects=["shape", "scale", "slope", "location"])
    assert (
        everything.fit(**changed(0)).pvalue_ == ResidualCovarianceTest().fit(**changed(0)).pvalue_
    )


@pytest.mark.parametrize("aspects", [(), "mean", ("location", 3)])
def test_unknown_aspects_are_refused(aspects):
    with pytest.raises(ValueError, match="one or more of"):
        ResidualCovarianceTest(aspects=aspects).fit(**changed(0))


def test_many_environments_need_the_location():
    data = changed(0) | {"environment": (np.arange(900) % 30).astype(str)}
    with pytest.raises(ValueError, match="each environment gets its own mean"):
        ResidualCovarianceTest(aspects="scale").fit(**data)


@pytest.mark.slow
def test_the_location_alone_gives_the_published_causes_of_survival(reference):
    table = pd.read_csv(reference / "data/support2.csv").dropna()
    icp = NonlinearICPSurvival(test=ResidualCovarianceTest(aspects=("location",))).fit(
        table.drop(columns=["days", "death", "comorbidities"]),
        np.rec.fromarrays([table.death == 1, table.days]),
        environment=table.comorbidities.clip(upper=6),
    )
    assert set(icp.causal_parents_) == {"ca", "age"}

"""With a tolerance above 0, effects are estimated within environments."""

import numpy as np
import pytest
from scipy import special
from sklearn.linear_model import LinearRegression

from skicp import NonlinearICP, NonlinearICPClassifier, NonlinearICPSurvival
from skicp.exceptions import UndecidedEffectWarning
from tests.helpers import Draws, at_least

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)


def confounded(seed, n_rows=4000, spread=1.0):
    """The offsets rise with the sites' means of x, which biases a pooled slope by 0.2 or more."""
    rng, site = np.random.default_rng(seed), np.arange(n_rows) % 4
    x = spread * rng.normal(size=n_rows) + site - 1.5
    return rng, site, x, x + 0.4 * (site - 1.5)


def step(icp, average, **options):
    rows = {"x": np.full(30, -1.0)}
    return icp.average_causal_effect(rows, {"x": 1.0}, sets=[["x"]], average=average, **options)


@pytest.mark.slow
@pytest.mark.parametrize("average", [True, False])
def test_bands_cover_in_spite_of_the_offsets(average):
    def covers(seed, tolerance):
        # With a small spread within sites, most of the error comes from the correction.
        rng, site, x, mean = confounded(seed, spread=0.4)
        icp = NonlinearICP(tolerance=tolerance, random_state=0)
        band = step(icp.fit({"x": x}, mean + rng.normal(size=4000), environment=site), average)
        return band.lower[0] <= 2 <= band.upper[0]

    assert at_least(Draws(lambda seed: covers(seed, 0.3), 100), 0.93)
    assert not covers(0, 0)


def test_a_line_gets_the_slope_of_fixed_effects():
    rng, site, x, mean = confounded(0)
    y = mean + rng.normal(size=4000)
    slope = np.linalg.lstsq(np.column_stack([x, site[:, None] == np.arange(4)]), y)[0][0]
    icp = NonlinearICP(LinearRegression(), tolerance=0.3, random_state=0)
    band = step(icp.fit({"x": x}, y, environment=site), average=False, n_bootstrap=20)
    assert band.estimate[0] == pytest.approx(2 * slope, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("average", [True, False])
@pytest.mark.parametrize("kind", ["classes", "survival"])
def test_chances_lose_most_of_their_bias(kind, average):
    rng, site, x, mean = confounded(0, 30_000)
    if kind == "classes":
        estimator, y, options = NonlinearICPClassifier, rng.logistic(size=30_000) < mean, {}
        chance = special.expit
    else:
        times, options = rng.exponential(np.exp(-mean)), {"horizon": 0.7}
        estimator, y = NonlinearICPSurvival, np.rec.fromarrays([times < 2, np.minimum(times, 2)])
        chance = lambda risk: np.exp(-0.7 * np.exp(risk))  # noqa: E731
    truth = np.mean(chance(mean - x + 1) - chance(mean - x - 1))
    within, pooled = (
        step(estimator(tolerance=t).fit({"x": x}, y, environment=site), average, **options)
        for t in (0.3, 0)
    )
    assert abs(within.estimate.flat[-1] - truth) < abs(pooled.estimate.flat[-1] - truth) / 3


def test_a_column_that_is_constant_within_environments_is_undecided():
    rng, site = np.random.default_rng(0), np.arange(3000) % 30
    X = {"private": 1.0 * (site < 15)}
    y = X["private"] + rng.normal(size=3000)
    icp = NonlinearICP(tolerance=0.1).fit(X, y, environment=site)
    with pytest.warns(UndecidedEffectWarning, match="constant within each environment"):
        assert not icp.effect_table().decided["private"]
    assert icp.set_params(tolerance=0).fit(X, y, environment=site).effect_table().decided["private"]

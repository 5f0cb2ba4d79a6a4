"""A true set passes where the target follows a curve of a sum of its causes."""

import numpy as np
import pytest

from benchmarks import _shapes as shapes
from skicp import NonlinearICP
from skicp.independence import ResidualCovarianceTest
from skicp.regression import SplineRegressor
from tests.helpers import Draws, at_least, at_most

pytestmark = pytest.mark.filterwarnings("ignore::skicp.exceptions.ExtrapolationWarning")
CASES = shapes.SUMS | shapes.RELATIVES


def rejections(case, n_rows, n_draws, **settings):
    test = ResidualCovarianceTest(**settings)
    return Draws(lambda seed: test.fit(**case(n_rows, seed)).pvalue_ <= 0.05, n_draws)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "Saturation",
        "A floor at zero",
        "A bottleneck",
        "Binary causes",
        "Thirty environments",
        "Three classes",
        "Survival",
        "Groups of 5",
        "A series",
    ],
)
def test_the_level_holds(name):
    assert at_most(rejections(CASES[name], 1500, 25), 0.05)


@pytest.mark.slow
def test_a_score_of_the_causes_is_not_named_as_one():
    data = CASES["Saturation"](2000, 0)
    X = np.column_stack([data["X"], data["environment"]])
    icp = NonlinearICP(non_descendants=[0, 1, 2, 3]).fit(X, data["y"])
    assert icp.causal_parents_ == (0, 1, 2)


@pytest.mark.slow
def test_a_weak_cause_is_seen_on_many_rows():
    assert at_least(rejections(shapes.correlated_cause, 20_000, 12), 0.8)


@pytest.mark.slow
@pytest.mark.parametrize("n_columns", [9, 25])
def test_one_interaction_among_many_columns_is_fitted(n_columns):
    corners, counts, sizes = np.zeros((4, n_columns)), [], []
    corners[:, :2] = [[1, 1], [-1, -1], [1, -1], [-1, 1]]
    for seed in range(9):
        data = shapes.one_interaction(n_columns, 700, seed)
        model = SplineRegressor().fit(data["X"], data["y"])
        counts.append(model.n_interactions_)
        sizes.append(model.predict(corners) @ [1, 1, -1, -1] / 4)
    assert np.median(counts) == 1
    assert np.mean(sizes) == pytest.approx(0.25, abs=3 / np.sqrt(9 * 700))


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1, 4])
def test_aspects_without_scale_free_the_scale(ratio):
    def case(n_rows, seed):
        data = shapes.only_the_scale_differs(n_rows, seed)
        noise = (data["y"] - data["X"][:, 0]) * ratio ** data["environment"]
        return data | {"y": data["X"][:, 0] + noise}

    assert at_most(rejections(case, 1000, 60, aspects=("location", "slope", "shape")), 0.05)


def test_a_change_of_shape_is_seen_beside_a_free_scale():
    def case(n_rows, seed):
        data = shapes.only_the_scale_differs(n_rows, seed)
        noise = (data["y"] - data["X"][:, 0]) * (1 - 2 * data["environment"])
        return data | {"y": data["X"][:, 0] + noise}

    assert at_least(rejections(case, 1000, 10, aspects=("location", "slope", "shape")), 0.95)


@pytest.mark.slow
def test_a_band_covers_under_confounding_by_a_sum():
    covered, estimates = [], []
    for seed in range(25):
        X, y = shapes.confounded(2000, seed)
        icp = NonlinearICP(alpha=0.1, non_descendants=list(X), always_include=list("abc"))
        effect = icp.fit(X, y).average_causal_effect(
            X | {"t": 0 * X["t"]}, {"t": 1}, average=True, sets=[tuple(X)]
        )
        covered.append(effect.lower[0] <= 0.5 <= effect.upper[0])
        estimates.append(effect.estimate[0])
    assert at_least(covered, 0.9)
    assert abs(np.mean(estimates) - 0.5) < 3 * np.std(estimates) / 5

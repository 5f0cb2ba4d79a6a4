"""Long-run variances and steps, apart from the test that uses them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from skicp._data.sample import Series
from skicp._series.long_run import flat_cosines, smooth_multipliers, smooth_sums
from skicp._series.steps import binary_segmentation, centered_within, without_breaks


def one_series(n_steps):
    return Series.of(np.arange(n_steps), None)


def sum_of_squares(values, segments):
    return sum(np.sum(centered_within(row, segments) ** 2) for row in values)


@pytest.mark.parametrize("margin", [1, 6])
def test_each_cut_is_the_best_that_is_allowed(margin):
    rng = np.random.default_rng(0)
    values, can_cut = rng.normal(size=(2, 60)).cumsum(axis=1), rng.random(59) < 0.7
    segments = np.zeros(60, dtype=int)
    cuts = list(binary_segmentation(values, 3, can_cut=can_cut, margin=margin))
    assert len(cuts) == 3
    for finer, gain in cuts:
        options = [segments + (np.arange(60) > k) for k in np.flatnonzero(can_cut)]
        allowed = [option for option in options if np.bincount(option).min() >= margin]
        best = min(allowed, key=lambda option: sum_of_squares(values, option))
        assert finer.tolist() == best.tolist()
        assert gain == pytest.approx(
            sum_of_squares(values, segments) - sum_of_squares(values, best)
        )
        segments = finer


def test_a_step_is_taken_out_and_a_random_walk_is_left():
    noise, series = np.random.default_rng(0).normal(size=500), one_series(500)
    stepped, walk = noise + 4 * (np.arange(500) > 200), noise.cumsum() - noise.cumsum().mean()
    assert_allclose(without_breaks(stepped, stepped - stepped.mean(), series), noise, atol=0.2)
    assert without_breaks(walk, walk, series) is walk


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.8])
def test_the_long_run_variance_of_an_autoregression(memory):
    score = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=50_000))
    (ratio,) = flat_cosines(score[None], None, one_series(50_000), 200).long_run_ratios
    assert ratio == pytest.approx((1 + memory) / (1 - memory), rel=0.1)


def test_windows_keep_the_total_and_multipliers_are_their_transpose():
    rng, groups = np.random.default_rng(0), np.repeat([0, 1], [120, 80])
    series, rows = Series.of(np.arange(200), groups), rng.normal(size=(3, 200))
    sums = smooth_sums(rows, series, 20)
    signs = rng.choice([-1.0, 1.0], (4, sums.shape[1]))
    assert_allclose(sums.sum(axis=1), rows.sum(axis=1))
    assert_allclose(smooth_multipliers(signs, series, 20) @ rows.T, signs @ sums.T)


@pytest.mark.filterwarnings("error")
def test_weights_that_vanish_count_as_white_noise():
    """In a balanced panel, the environments' codes add up to 0 in each period."""
    series = Series.of(np.arange(100), None)
    score = np.random.default_rng(0).normal(size=(1, 100)).cumsum(axis=1)
    flat = flat_cosines(score, np.zeros((2, 100)), series, 80)
    assert flat.counts == [80]
    assert flat.long_run_ratios == pytest.approx([1])
    assert np.isfinite(flat.factors).all()

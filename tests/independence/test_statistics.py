"""Hand-written statistics against the libraries that they replace."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.metrics.pairwise import rbf_kernel

from skicp._data.sample import centered_ranks
from skicp.independence import _split_comparison as split
from skicp.independence._covariance.calibration import bartlett_statistic, sign_flip_statistic
from skicp.independence._covariance.variances import weighted_grams
from skicp.independence._evidence import cauchy_combination, noncentral_tail
from skicp.independence._kernel import exact_features, low_rank_features
from skicp.independence._residual_distribution import SortedSample


@given(st.integers(0, 10**6), st.integers(2, 6), st.sampled_from([0, 1, 9]))
def test_two_sample_statistics_equal_scipys(seed, n_environments, decimals):
    rng = np.random.default_rng(seed)
    codes = np.append(np.arange(2 * n_environments) // 2, rng.integers(n_environments, size=80))
    values = np.round(rng.standard_t(3, len(codes)) + 0.2 * codes, decimals)
    ordered = SortedSample(values, codes, np.bincount(codes))
    pairs = [(values[codes == k], values[codes != k]) for k in range(n_environments)]
    wilcoxon = [stats.mannwhitneyu(*pair, method="asymptotic") for pair in pairs]
    ks = [stats.ks_2samp(*pair, method="asymp")[:2] for pair in pairs]
    assert_allclose(ordered.wilcoxon(), np.transpose(wilcoxon), rtol=1e-9)
    assert_allclose(ordered.kolmogorov_smirnov(), np.transpose(ks), rtol=1e-9)
    assert_allclose(ordered.levene(), stats.levene(*(pair[0] for pair in pairs)), rtol=1e-7)


def test_loss_comparisons_equal_scipys():
    rng = np.random.default_rng(0)
    gains = np.round(rng.normal(0.2, size=90), 1)
    expected = stats.wilcoxon(gains, alternative="greater", method="approx", correction=True)
    assert split.signed_rank_test(gains, corrected=False).pvalue == pytest.approx(expected.pvalue)
    expected = stats.ttest_1samp(gains, 0, alternative="greater")
    assert split.paired_mean_test(gains, corrected=False).pvalue == pytest.approx(expected.pvalue)
    expected = stats.chi2_contingency([[40, 60], [55, 45]])
    verdict = split.two_proportion_test(np.arange(100) < 40, np.arange(100) < 55)
    assert (verdict.statistic, 2 * verdict.pvalue) == pytest.approx(tuple(expected[:2]))


@pytest.mark.parametrize("n", [25, 200])
@pytest.mark.parametrize("dimension", [1, 5])
def test_self_normalised_test_equals_hotellings_t_squared(n, dimension):
    rng = np.random.default_rng(0)
    scores, codes = rng.normal(size=(2, n)), rng.normal(size=(dimension, n))
    units = scores[1] * codes
    mean, sums = units.mean(axis=1), units.sum(axis=1)
    t_squared = n * mean @ np.linalg.solve(np.atleast_2d(np.cov(units)), mean)
    expected = stats.f.sf(
        t_squared * (n - dimension) / dimension / (n - 1), dimension, n - dimension
    )
    gram = weighted_grams(scores**2, codes)[1]
    assert_allclose(gram, units @ units.T)
    statistic = bartlett_statistic(sums @ np.linalg.solve(gram, sums), dimension, n)
    # Bartlett's factor leaves an error of the order 1 / n².
    assert stats.chi2.sf(statistic, dimension) == pytest.approx(expected, abs=2 / n**2)


def test_three_cumulants_approximate_the_sign_flip_null():
    rng = np.random.default_rng(0)
    units = rng.normal(0.2, size=(30, 20))
    variances = np.sum(units**2, axis=1)
    null = np.sum((rng.choice([-1, 1], (100_000, 20)) @ units.T) ** 2 / variances, axis=1)
    expected = np.mean(null >= np.sum(units.sum(axis=1) ** 2 / variances))
    assert stats.chi2.sf(*sign_flip_statistic(units, variances)) == pytest.approx(expected, rel=0.3)


def test_cauchy_combination_keeps_equal_and_tiny_pvalues():
    pvalues = np.array([0.04, 0.04, 0.04, 1e-40, 1])
    assert_allclose(cauchy_combination(pvalues, np.ones(5), [0, 3]), [0.04, 2e-40])


@pytest.mark.parametrize("freedom", [1, 2, 8, 200])
@pytest.mark.parametrize("noncentrality", [1e-12, 1e-9, 0.5, 1, 30, 5000])
def test_the_saddlepoint_tail_equals_scipys(freedom, noncentrality):
    tails = np.array([0.9, 0.5, 0.05, 1e-3, 1e-6])
    points = [*stats.ncx2.isf(tails, freedom, noncentrality), freedom + noncentrality]
    ours = noncentral_tail(np.array(points), freedom, noncentrality)
    assert_allclose(ours, stats.ncx2.sf(points, freedom, noncentrality), rtol=0.1)
    assert ours[2] == pytest.approx(0.05, rel=0.06)
    assert_allclose(ours[:-1], tails, rtol=0.06)


@given(st.lists(st.integers(0, 9), min_size=1))
def test_ranks_equal_scipys(values):
    expected = (2 * stats.rankdata(values) - 1) / len(values) - 1
    assert_allclose(centered_ranks(np.array([*values, np.nan])), [*expected, 0], atol=1e-12)


def test_kernel_features_give_back_the_kernel():
    points = np.random.default_rng(0).normal(size=(300, 2))
    exact, low_rank = exact_features(points, 0.5), low_rank_features(points, 0.5, 100, 0)
    assert_allclose(exact @ exact.T, rbf_kernel(points, gamma=0.5), atol=1e-6)
    assert_allclose(low_rank @ low_rank.T, rbf_kernel(points, gamma=0.5), atol=1e-3)


def test_landmarks_from_a_pool_serve_all_rows():
    points = np.random.default_rng(0).normal(size=(30_000, 2))
    features = low_rank_features(points, 0.25, 150, 0)[::100]
    assert_allclose(features @ features.T, rbf_kernel(points[::100], gamma=0.25), atol=1e-3)


def test_rounding_does_not_order_tied_gains():
    rng = np.random.default_rng(0)
    tied = rng.choice([-0.3, -0.1, 0.1, 0.3], 100)
    rounded = tied * (1 + 1e-14 * rng.normal(size=100))
    expected = stats.wilcoxon(tied, alternative="greater", method="approx", correction=True)
    assert split.signed_rank_test(rounded, corrected=False).pvalue == pytest.approx(expected.pvalue)

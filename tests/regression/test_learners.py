"""The second look's learners against scikit-learn and pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.tree import DecisionTreeRegressor

from skicp.regression import _learners as learners

N_ROWS = 600
FOLDS, EVEN = np.arange(N_ROWS) % 10, np.ones(N_ROWS)


@pytest.fixture
def points():
    return np.random.default_rng(0).normal(size=(N_ROWS, 4)) / 2


@pytest.fixture
def responses(points):
    shapes = [4 * points[:, 0] * points[:, 1], 1.0 * (points[:, 0] > 0)]
    return np.random.default_rng(1).normal(shapes, 0.3)


def test_kernel_ridge_is_ridge_on_whitened_kernels(points, responses):
    metric, gamma = np.diag([1.5, 1, 0.5, 0.5]), 0.5 / learners.KERNEL_WIDTH**2
    centres = learners._centres(points, EVEN, int(12 * N_ROWS ** (1 / 3))) @ metric
    penalty = 0.05 * rbf_kernel(centres, gamma=gamma) + 2e-6 * N_ROWS * np.eye(len(centres))
    whitener = np.linalg.inv(np.linalg.cholesky(penalty)).T
    features = rbf_kernel(points @ metric, centres, gamma) @ whitener
    ridge, split = Ridge(fit_intercept=False), PredefinedSplit(FOLDS)
    expected = cross_val_predict(ridge, features, responses.T, cv=split).T
    found = learners.kernel_ridge(points, responses, FOLDS, EVEN, metric)
    assert_allclose(found, expected, atol=5e-3)


def test_leaf_means_are_trees_predictions_for_the_other_half(points, responses):
    tree = DecisionTreeRegressor(min_samples_leaf=learners.ROWS_PER_LEAF, random_state=0)
    splits = [PredefinedSplit((FOLDS + shift) % 10 // 5) for shift in range(5)]
    each = [cross_val_predict(tree, points, responses.T, cv=split) for split in splits]
    assert_allclose(learners.leaf_means(points, responses.T, responses, FOLDS), np.mean(each, 0).T)


def test_bin_means_leave_the_fold_out(responses):
    bins, table = np.arange(N_ROWS) // 7, pd.DataFrame(responses.T)
    found = learners.bin_means(bins, responses, FOLDS)
    for fold in range(10):
        is_out = fold == FOLDS
        means = table[~is_out].groupby(bins[~is_out]).mean()
        assert_allclose(found[:, is_out], means.loc[bins[is_out]].T)


def test_the_metric_stretches_the_columns_that_matter(points, responses):
    weights = np.sum(learners.learned_metric(2 * points, responses, EVEN) ** 2, axis=1)
    assert weights[:2].min() > 5 * weights[2:].max()

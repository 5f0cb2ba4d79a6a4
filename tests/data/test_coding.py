"""The one coding of a category agrees with scikit-learn's."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.preprocessing import OneHotEncoder

from skicp._data.sample import Column, encode, feature_owners


@pytest.mark.parametrize("drop_first", [False, True])
def test_categories_become_indicators_and_numbers_stay(drop_first):
    codes = 1.0 * np.random.default_rng(0).integers(4, size=50)
    columns = [Column("x", codes / 7), Column("kind", codes, tuple("abcd")), Column("z", -codes)]
    encoder = OneHotEncoder(drop="first" if drop_first else None, sparse_output=False)
    expected = np.column_stack([codes / 7, encoder.fit_transform(codes[:, None]), -codes])
    assert_array_equal(encode(columns, 50, drop_first), expected)
    assert feature_owners(columns, drop_first).tolist() == [0, *[1] * (4 - drop_first), 2]


def test_a_missing_level_is_missing_in_every_indicator_and_counts_for_none():
    column = Column("kind", np.array([2, np.nan, np.nan, np.nan, 2, 1]), tuple("abc"))
    assert np.isnan(column.encoded()).sum(axis=1).tolist() == [0, 3, 3, 3, 0, 0]
    assert column.commonest_levels().tolist() == [2, 1, 0]

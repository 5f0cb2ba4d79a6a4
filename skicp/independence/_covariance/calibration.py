"""Turn studentised sums into a statistic that is chi-squared under the null."""

from typing import Any, NamedTuple

import numpy as np

from skicp._data.sample import Array

# A law with less skewness than this is normal for all purposes; no chi-squared law has 0.
_LEAST_SKEWNESS = 0.1


class ChiSquared(NamedTuple):
    statistic: Any
    degrees_of_freedom: Any


def bartlett_statistic(quadratic_form: Array, dimension: int, n_units: Any) -> Array:
    """Return X = -(N - 1 - d/2) log(1 - Q/N), Bartlett's form of Hotelling's statistic.

    The variance in Q is taken around 0, not around the mean, so Q cannot exceed N.
    """
    wilks_lambda = np.maximum(1 - quadratic_form / n_units, 1e-12)
    return -(n_units - 1 - dimension / 2) * np.log(wilks_lambda)


def sign_flip_statistic(unit_sums: Array, variances: Array) -> ChiSquared:
    """Test the sum of the rows' squared, studentised totals, when units are too few for Hotelling.

    Each column is an independent unit, and the null is that of flipping the units' signs.
    """
    studentised = unit_sums / np.sqrt(variances)[:, None]
    inner_products = studentised.T @ studentised
    # A unit's product with itself is the same for every sign.
    np.fill_diagonal(inner_products, 0)
    # The sum is a quadratic form s'Ms in random signs, with the cumulants 2 tr M² and 8 tr M³.
    variance = 2 * np.vdot(inner_products, inner_products)
    if variance < 1e-12:
        return ChiSquared(0.0, 1.0)
    skewness = 8 * np.vdot(inner_products @ inner_products, inner_products) / variance**1.5
    return matched_chi_squared(
        inner_products.sum() / np.sqrt(variance), max(skewness, _LEAST_SKEWNESS)
    )


def matched_chi_squared(z_score: Any, skewness: Any) -> ChiSquared:
    """Place a standardised value on the chi-squared law that has the same skewness."""
    degrees_of_freedom = 8 / skewness**2
    statistic = degrees_of_freedom + z_score * np.sqrt(2 * degrees_of_freedom)
    return ChiSquared(np.maximum(statistic, 0), degrees_of_freedom)

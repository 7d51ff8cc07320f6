from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose

from analysis_lib.models.cox import pool_fits
from analysis_lib.models.rubin import between_imputations

# Three imputations of two estimates. Their variances are 1 and 3, and their covariance is 1.5.
ESTIMATES = np.array([[1.0, 0], [2, 0], [3, 3]])


def test_the_variance_between_imputations_by_hand():
    assert_allclose(between_imputations(ESTIMATES), [4 / 3, 4])
    assert between_imputations(np.array([[1.0, np.nan]])) == 0


def test_the_pooled_covariance_by_hand(lung):
    """The mean within imputations is 2 I. That between them counts 1 + 1/3 times."""
    fits = [
        replace(lung.pooled_fit, terms=("a", "b"), coef=coef, covariance=variance * np.eye(2))
        for coef, variance in zip(ESTIMATES, [1, 1, 4], strict=True)
    ]
    pooled = pool_fits(fits, np.zeros((len(lung), 2)))
    assert_allclose(pooled.coef, [2, 1])
    assert_allclose(pooled.covariance, [[2 + 4 / 3, 2], [2, 2 + 4]])

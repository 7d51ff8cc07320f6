"""Rubin's rule for the variance that imputation adds."""

from collections.abc import Callable

import numpy as np

from analysis_lib.arrays import FloatArray


def between_imputations(
    estimates: FloatArray, product: Callable = np.multiply
) -> FloatArray | float:
    """The variance to add to the mean variance within m imputations: (1 + 1/m) B.

    B is the variance of the `estimates`, which have a row per imputation. With `np.outer` as the
    `product`, it is their covariance matrix. A single data set adds nothing.

    References
    ----------
    Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys, chapter 3.
    """
    m = len(estimates)
    if m == 1:
        return 0.0
    squares = sum(product(row, row) for row in estimates - estimates.mean(axis=0))
    return (1 + 1 / m) * squares / (m - 1)

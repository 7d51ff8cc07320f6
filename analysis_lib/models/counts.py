"""The tails of a Poisson count."""

import numpy as np
from scipy import special

from analysis_lib.arrays import FloatArray


def lower_mid_p(count: FloatArray, mean: FloatArray) -> FloatArray:
    """P(X < count) + P(X = count) / 2 for a Poisson X, extended to counts that are not whole.

    References
    ----------
    Lancaster HO (1961). Significance tests in discrete distributions. Journal of the American
    Statistical Association 56, 223-234.
    """
    below = np.where(count > 0, special.gammaincc(count, mean), 0.0)
    return (below + special.gammaincc(count + 1, mean)) / 2


def upper_mid_p(count: FloatArray, mean: FloatArray) -> FloatArray:
    """One minus `lower_mid_p`, with its digits kept when it is tiny."""
    from_count = np.where(count > 0, special.gammainc(count, mean), 1.0)
    return (from_count + special.gammainc(count + 1, mean)) / 2

"""Rao's score test of adding terms to a fitted model."""

import numpy as np

from analysis_lib.arrays import BoolArray, FloatArray


def score_test(
    score: FloatArray, variance: FloatArray, tested: BoolArray, negligible: float
) -> tuple[float, int]:
    """The chi-square U' V^-1 U of the `tested` terms, and its degrees of freedom.

    V is the variance of the score U, less what the fitted terms explain of it. A combination of
    terms whose variance is `negligible` is in the model already, and does not count.

    References
    ----------
    Rao CR (1948). Large sample tests of statistical hypotheses concerning several parameters with
    applications to problems of estimation. Proc. Cambridge Philosophical Society 44, 50-57.
    """
    # Along the eigenvectors, the scores are uncorrelated.
    variances, directions = np.linalg.eigh(variance[tested][:, tested])
    new = variances > negligible
    scores = score[tested] @ directions
    return float(np.sum(scores[new] ** 2 / variances[new])), int(new.sum())

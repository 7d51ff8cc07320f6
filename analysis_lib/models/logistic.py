"""Plain logistic regression, with separation as an error."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arrays import BoolArray, FloatArray, one_thread
from analysis_lib.models.newton import INTERCEPT, Likelihood, maximize, wald_summary


def fit_logistic(design: FloatArray, outcome: BoolArray, terms: Sequence[str]) -> pd.DataFrame:
    """Coefficients and odds ratios with 95% Wald intervals, the intercept first."""
    coef, best = _fit(design, outcome, terms)
    se = np.sqrt(np.diag(np.linalg.inv(best.information)))
    return wald_summary([INTERCEPT, *terms], coef, se, "odds_ratio")


def fit_quasi_logistic(design: FloatArray, outcome: FloatArray, terms: Sequence[str]) -> FloatArray:
    """The coefficients that solve the logistic score equations. The outcome may leave 0-1."""
    return _fit(design, outcome, terms)[0]


def with_intercept(design: FloatArray) -> FloatArray:
    return np.column_stack([np.ones(len(design)), design])


@one_thread
def _fit(
    design: FloatArray, outcome: np.ndarray, terms: Sequence[str]
) -> tuple[FloatArray, Likelihood]:
    """The maximum of the logistic likelihood, and the likelihood there.

    statsmodels' optimizer can report convergence under quasi-separation. `maximize` cannot.

    References
    ----------
    McCullagh P, Nelder JA (1989). Generalized Linear Models, 2nd edition, chapters 4 and 9.
    """
    design = with_intercept(design)

    def likelihood(coef: FloatArray) -> Likelihood:
        log_odds = design @ coef
        mean = special.expit(log_odds)
        value = outcome @ log_odds - np.logaddexp(0, log_odds).sum()
        return Likelihood(value, (outcome - mean) @ design, design.T * (mean * (1 - mean)) @ design)

    start = np.append(special.logit(outcome.mean()), np.zeros(len(terms)))
    return maximize(likelihood, start, likelihood(start), [INTERCEPT, *terms], "logistic model")

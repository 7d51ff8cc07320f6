"""Plain logistic regression, with separation as an error."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arrays import BoolArray, FloatArray, one_thread
from analysis_lib.models.newton import (
    INTERCEPT,
    Likelihood,
    maximize,
    wald_summary,
)


def fit_logistic(design: FloatArray, outcome: BoolArray, terms: Sequence[str]) -> pd.DataFrame:
    """Coefficients and odds ratios with 95% Wald intervals, the intercept first.

    statsmodels supplies the likelihood. Its own optimizer can report convergence under
    quasi-separation, so the search is `maximize`, which cannot.
    """
    from statsmodels.discrete.discrete_model import Logit

    model = Logit(outcome.astype(float), with_intercept(design), check_rank=False)

    def likelihood(coef: FloatArray) -> Likelihood:
        return Likelihood(model.loglike(coef), model.score(coef), -model.hessian(coef))

    coef, best = _fit(likelihood, outcome.mean(), terms)
    se = np.sqrt(np.diag(np.linalg.inv(best.information)))
    return wald_summary([INTERCEPT, *terms], coef, se, "odds_ratio")


def fit_quasi_logistic(design: FloatArray, outcome: FloatArray, terms: Sequence[str]) -> FloatArray:
    """The logistic score equations for an outcome that may leave 0-1, which statsmodels refuses."""
    design = with_intercept(design)

    def likelihood(coef: FloatArray) -> Likelihood:
        linear = design @ coef
        mean = special.expit(linear)
        value = outcome @ linear - np.logaddexp(0, linear).sum()
        return Likelihood(value, (outcome - mean) @ design, design.T * (mean * (1 - mean)) @ design)

    return _fit(likelihood, outcome.mean(), terms)[0]


def with_intercept(design: FloatArray) -> FloatArray:
    return np.column_stack([np.ones(len(design)), design])


@one_thread
def _fit(
    likelihood: Callable[[FloatArray], Likelihood], mean: float, terms: Sequence[str]
) -> tuple[FloatArray, Likelihood]:
    start = np.append(special.logit(mean), np.zeros(len(terms)))
    names = [INTERCEPT, *terms]
    return maximize(likelihood, start, likelihood(start), names, "logistic model")

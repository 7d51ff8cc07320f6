"""Plain logistic regression, by statsmodels, with separation as an error."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.models.newton import (
    Likelihood,
    maximize,
    one_thread,
    require_full_rank,
    wald_summary,
)

INTERCEPT = "(intercept)"


@one_thread
def fit_logistic(design: FloatArray, outcome: BoolArray, terms: Sequence[str]) -> pd.DataFrame:
    """Coefficients and odds ratios with 95% Wald intervals, the intercept first.

    statsmodels supplies the likelihood. Its own optimizer can report convergence under
    quasi-separation, so the search is `maximize`, which cannot.
    """
    from statsmodels.discrete.discrete_model import Logit

    names = [INTERCEPT, *terms]
    model = Logit(outcome.astype(float), np.c_[np.ones(len(design)), design], check_rank=False)

    def likelihood(coef: FloatArray) -> Likelihood:
        return Likelihood(model.loglike(coef), model.score(coef), -model.hessian(coef))

    start = np.append(special.logit(outcome.mean()), np.zeros(len(terms)))
    null = likelihood(start)
    require_full_rank(null.information, names)
    coef, best = maximize(likelihood, start, null, names, "logistic model")
    se = np.sqrt(np.diag(np.linalg.inv(best.information)))
    return wald_summary(names, coef, se, "odds_ratio")

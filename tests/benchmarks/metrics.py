import numpy as np
from lifelines import CoxPHFitter
from statsmodels.duration.hazard_regression import PHReg

import analysis_lib as al
from tests.benchmarks.timing import (
    as_numbers,
    best_of,
    build,
    r_coxph,
    show,
    thesis_covariates,
    thesis_frame,
)


def metrics():
    frame, covariates = thesis_frame(), thesis_covariates()
    cohort = build(frame, covariates)
    data, design = as_numbers(cohort), cohort.design.matrix

    def checked(coef):
        np.testing.assert_allclose(coef, cohort.stratified_fit.coef, atol=1e-4)

    def thesis():
        fresh = build(frame, covariates)
        al.smr(fresh), al.excess_survival(fresh)

    def with_statsmodels():
        model = PHReg(cohort.time, design, data["event"], strata=cohort.center, ties="efron")
        checked(model.fit().params)

    seconds = {
        "R coxph, fit alone": r_coxph(data),
        "lifelines, fit alone": best_of(
            lambda: checked(CoxPHFitter().fit(data, "time", "event", strata="center").params_), 1
        ),
        "statsmodels, fit alone": best_of(with_statsmodels, 1),
        "Cohort, fit, SMR and excess survival": best_of(thesis),
    }
    r = seconds["R coxph, fit alone"]
    rows = [
        {"Job": k, "Seconds": f"{v:.3f}", "Ratio to R": f"{v / r:.2f}"} for k, v in seconds.items()
    ]
    show(
        f"Metrics: {len(cohort):,} rows, {len(cohort.centers)} centers, {design.shape[1]} "
        "coefficients",
        rows,
    )

import tempfile
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import survival
from lifelines import CoxPHFitter
from statsmodels.duration.hazard_regression import PHReg

import analysis_lib as al
from analysis_lib.models.cox import fit_cox
from analysis_lib.models.risk_sets import RiskSets
from tests.benchmarks.timing import (
    as_numbers,
    best_of,
    binary_frame,
    build,
    in_own_process,
    in_turns,
    numeric_frame,
    r_coxph,
    show,
    thesis_covariates,
    thesis_frame,
    time_in_r,
)

FOUR = """[metric(cohort) for cohort in [build(frame, covariates)]
    for metric in (al.smr, al.excess_survival, al.srr, al.funnel)]"""


def metrics():
    """The peers get numbers that are coded already, and only fit. Each metric starts from text."""
    frame, covariates = thesis_frame(), thesis_covariates()
    cohort = build(frame, covariates)
    data, design = as_numbers(cohort), cohort.design
    time, event, center = cohort.time, data["event"].to_numpy(), cohort.center

    def fit_time(fit, repeats=3):
        coefs = []
        seconds = best_of(lambda: coefs.append(fit()), repeats)
        np.testing.assert_allclose(coefs[0], cohort.stratified_fit.coef, atol=1e-4)
        return seconds

    def our_fit():
        sets = RiskSets(time, cohort.event, center)
        return fit_cox(design.matrix, design.names, sets, "efron", design.can_fail).coef

    def from_scratch(*functions):
        return best_of(
            lambda: [f(fresh) for fresh in [build(frame, covariates)] for f in functions], 3
        )

    def one_round():
        formula = f"Surv(time, event) ~ strata(center) + {' + '.join(data.filter(like='x'))}"
        fit_only = partial(survival.regression.coxph_fit, time, event, design.matrix, strata=center)
        return {
            "R `coxph`": r_coxph(data),
            "lifelines": fit_time(
                lambda: CoxPHFitter().fit(data, "time", "event", strata="center").params_, 1
            ),
            "statsmodels": fit_time(
                lambda: PHReg(time, design.matrix, event, strata=center, ties="efron").fit().params,
                1,
            ),
            "PyPI `survival`, `coxph`": fit_time(
                lambda: survival.coxph(formula, data).coefficients
            ),
            "PyPI `survival`, `coxph_fit`": fit_time(lambda: fit_only().coefficients),
            "Our stratified fit": fit_time(our_fit),
            "Cohort, fit, SMR and excess survival": from_scratch(al.smr, al.excess_survival),
            "Cohort, fit and SMR": from_scratch(al.smr),
            "Cohort, fit and excess survival": from_scratch(al.excess_survival),
            "Cohort, fit and SRR, full variance": from_scratch(al.srr),
            "Cohort, fit and funnel": from_scratch(al.funnel),
            "Cohort, fit and follow-up funnel": from_scratch(al.follow_up_funnel),
        }

    # The jobs take turns, so that a slow spell of the machine does not fall on a few.
    best = pd.DataFrame([one_round() for _ in range(5)]).min()
    r, fastest = best["R `coxph`"], best[:"PyPI `survival`, `coxph_fit`"].min()
    rows = [
        {
            "Job": job,
            "Seconds": f"{s:.3f}",
            "Ratio to R": f"{s / r:.2f}",
            "To the fastest peer": f"{s / fastest:.2f}",
        }
        for job, s in best.items()
    ]
    show(
        f"Metrics: {len(cohort):,} rows, {len(cohort.centers)} centers, {len(design.terms)} "
        "coefficients",
        rows,
    )


def search():
    """The search for what the model missed is part of every metric, and refits if it finds any."""
    kidney = thesis_frame(), thesis_covariates()
    jobs = {
        "23 numeric covariates": numeric_frame(),
        "The kidney covariates, with their curves in the model": (kidney[0], mended(kidney[1])),
        "The kidney covariates": kidney,
        "200 numeric covariates": numeric_frame(200),
    }

    def both(frame, covariates):
        cohort = build(frame, covariates)
        return al.smr(cohort), al.excess_survival(cohort)

    rows = []
    for name, given in jobs.items():
        cohort, turns = build(*given), 1 if len(given[1]) > 100 else 4
        rounds = [
            (r_coxph(as_numbers(cohort), turns), best_of(partial(both, *given), turns))
            for _ in range(turns)
        ]
        r, ours = np.min(rounds, axis=0)
        found = al.checks.missed(cohort)["beyond_chance"].sum()
        times = {"Seconds": f"{ours:.2f}", "R `coxph`": f"{r:.2f}", "Ratio": f"{ours / r:.2f}"}
        rows.append({"Model": name, "Found": found} | times)
    show("The Cohort, fit, search, SMR and excess survival", rows)


def mended(covariates):
    advice = {"waitlist_years": {"spline": 4}, "dialysis_years": {"spike": 0}}
    return [replace(v, **advice.get(v.name, {})) for v in covariates]


def hierarchical():
    cohort = build(thesis_frame(), thesis_covariates())
    data = as_numbers(cohort)[~cohort.lost]
    call = "glmer(as.formula(paste('event ~ (1 | center) +', xs)), d, binomial)"
    seconds = {
        "lme4 `glmer`, one fit": time_in_r(data, "lme4", call, 1),
        "Ours, one fit": best_of(lambda: al.risk_standardized_rate(cohort, bootstrap=0)),
        "Ours, with 1,000 replicates": best_of(lambda: al.risk_standardized_rate(cohort), 1),
    }
    peer = seconds["lme4 `glmer`, one fit"]
    show(
        "Hierarchical model",
        [{"Job": k, "Seconds": f"{s:.2f}", "Ratio": f"{s / peer:.4f}"} for k, s in seconds.items()],
    )


def scaling():
    """Continuous times, so that nothing is saved by ties. Memory includes the table of patients."""
    used = ["center", "graft_days", "graft_failed", *(v.name for v in thesis_covariates())]
    others = {
        "Follow-up funnel": "al.follow_up_funnel(%s)",
        "Hierarchical": "al.risk_standardized_rate(%s, bootstrap=0)",
    }
    with tempfile.TemporaryDirectory() as folder:
        setups = {}
        for patients, centers in [(65_000, 201), (650_000, 2010), (1_000_000, 7500)]:
            frame = thesis_frame(patients, centers)[used]
            frame["graft_days"] -= np.random.default_rng(0).random(patients)
            frame.to_pickle(path := f"{folder}/{patients}.pickle")
            setups[patients, centers] = (
                "import pandas; from tests.benchmarks.timing import build, thesis_covariates\n"
                f"frame, covariates = pandas.read_pickle({path!r}), thesis_covariates()"
            )
        seconds, peaks = in_turns(setups.values(), FOUR, 3)
        rows = [
            {
                "Patients": f"{patients:,}",
                "Centers": f"{centers:,}",
                "Seconds": f"{s:.2f}",
                "Ratio": f"{s / seconds[0]:.1f}",
                "Peak GB": f"{peak:.2f}",
            }
            | {
                f"{name}, GB": f"{in_own_process(setup, job % 'build(frame, covariates)')[1]:.2f}"
                for name, job in others.items()
            }
            for ((patients, centers), setup), s, peak in zip(
                setups.items(), seconds, peaks, strict=True
            )
        ]
    show("Scaling: the Cohort, both fits, SMR, excess survival, SRR and funnel", rows)


def binary():
    """The cohort with its search, the SMR and the stress test, for a yes-or-no outcome."""
    setup = """
from tests.benchmarks.timing import binary_frame
frame, covariates = binary_frame({}, {})
"""
    job = "al.stress_test(al.Cohort.from_frame(frame, 'center', None, 'died', covariates))"
    sizes = (65_000, 201), (1_000_000, 5000)
    seconds, peaks = in_turns([setup.format(*size) for size in sizes], job, 1)
    frame, covariates = binary_frame(*sizes[0])
    call = "glm(as.formula(paste('died ~ factor(center) +', xs)), binomial, d)"
    in_r = time_in_r(frame, "stats", call, 1)
    rows = [
        {"Patients": f"{n:,}", "Centers": f"{j:,}", "Seconds": f"{time:.2f}"}
        | {"Times the first": f"{time / seconds[0]:.1f}", "Peak GB": f"{peak:.2f}"}
        for (n, j), time, peak in zip(sizes, seconds, peaks, strict=True)
    ]
    show(f"A binary outcome, {len(covariates)} covariates. R's glm: {in_r:.1f} s", rows)

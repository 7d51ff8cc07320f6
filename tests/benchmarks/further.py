import numpy as np

import analysis_lib as al
from analysis_lib.metrics.cusum import daily_events
from analysis_lib.metrics.planned_span import null_table
from tests.benchmarks.timing import (
    as_numbers,
    best_of,
    build,
    in_turns,
    r_coxph,
    show,
    thesis_covariates,
    thesis_frame,
)

SETUP = """
from tests.benchmarks.timing import thesis_frame, thesis_covariates
frame, covariates = thesis_frame({size}, {centers}), thesis_covariates()
frame["graft_days"] = frame["graft_days"] + (frame.index * 0.618 % 1)
frame["kind"] = frame["graft_failed"] * (1 + (frame.index % 3 == 0))
frame["entry"] = frame["graft_days"].clip(upper=300) * (frame.index % 2) / 2
def build(event="graft_failed", **settings):
    return al.Cohort.from_frame(frame, "center", "graft_days", event, covariates, **settings)
"""
JOBS = {
    "Excess incidence": "al.excess_incidence(build('kind', competing_values=[2]))",
    "Funnel, with a competing event": "al.funnel(build('kind', competing_values=[2]))",
    "SMR, with delayed entry": "al.smr(build(entry='entry'))",
    "Excess lifetime": "al.excess_lifetime(build())",
    "Stress test": "al.stress_test(build(start='transplant_date'))",
    "CUSUM": "al.cusum(build(start='transplant_date'))",
}


def thresholds_by_day(expected, replicates=4000):
    """The plain way: every center's null charts together, one day after another."""
    rng = np.random.default_rng(0)
    chart = peak = np.zeros((replicates, len(expected)))
    for today in expected.T:
        chart = np.maximum(chart + np.log(2) * rng.poisson(today, chart.shape) - today, 0)
        peak = np.maximum(peak, chart)
    return np.quantile(peak, 0.95, axis=0)


def charts_afresh(cohort, **settings):
    """The CUSUM of a fitted cohort, without what an earlier call has kept."""
    null_table.cache_clear()
    cohort._results.clear()
    return al.cusum(cohort, **settings)


def further():
    frame, covariates, kidney = thesis_frame(), thesis_covariates(), al.load_study().cohort
    stress = best_of(lambda: al.stress_test(build(frame, covariates)))
    planned = best_of(lambda: charts_afresh(kidney, until="2025-12-31"), 2)
    charts, plain = best_of(lambda: charts_afresh(kidney), 2), []
    loop = best_of(lambda: plain.append(thresholds_by_day(daily_events(kidney).expected)), 1)
    assert np.median(np.abs(al.cusum(kidney)["threshold"] / plain[0] - 1)) < 0.03
    pairs = {
        ("Cohort, fit and stress test", "R `coxph`"): (
            stress,
            r_coxph(as_numbers(build(frame, covariates))),
        ),
        ("CUSUM of 201 centers, with thresholds", "A loop over days"): (charts, loop),
        ("The same, for a planned span", "One look"): (planned, charts),
    }
    rows = [
        {"Job": job, "Seconds": f"{ours:.2f}", "Peer": peer, "Its seconds": f"{theirs:.2f}"}
        | {"Ratio": f"{ours / theirs:.2f}"}
        for (job, peer), (ours, theirs) in pairs.items()
    ]
    show("The stress test and the CUSUM", rows)

    rows = []
    for name, job in JOBS.items():
        setups = SETUP.format(size=65_000, centers=201), SETUP.format(size=650_000, centers=2010)
        (small, large), (_, peak) = in_turns(setups, job, 2)
        numbers = {"Seconds": small, "At ten times the size": large, "Ratio": large / small}
        rows.append(
            {"Job": name} | {k: f"{v:.2f}" for k, v in (numbers | {"Peak GB": peak}).items()}
        )
    show("Other outcomes, from the table of patients", rows)

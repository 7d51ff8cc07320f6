"""Simulations of the thesis's untested claims, and of why its two metrics disagree."""

from functools import partial

import numpy as np
import pandas as pd

from analysis_lib.app.resources import KIDNEY_STUDY
from analysis_lib.app.study.document import read_document
from analysis_lib.app.study.spec import StudySpec
from analysis_lib.app.validation.calibration import EVENT_RATES, NO_EFFECT, one_cohort
from analysis_lib.app.validation.tallies import by_condition, marks, summary
from analysis_lib.app.validation.verdicts import COUNTS, Tests, flag_rates, tally
from analysis_lib.arrays import FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.metrics.comparison import disagrees
from analysis_lib.metrics.excess_survival import VARIANCES, excess_survival
from analysis_lib.metrics.smr import smr
from analysis_lib.patients.variables import Variable
from analysis_lib.replication import Runner, monte_carlo
from analysis_lib.synthetic.kidney import kidney_cohort
from analysis_lib.synthetic.registry import SHAPE, Registry, failure_times, observe

FLAWS = (
    "right model",
    "risk rises ever faster",
    "risk is U-shaped",
    "a covariate is missing",
    "the covariate acts only early",
    "centers' hazards cross",
)


def variance_coverage(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """Coverage of excess survival's intervals, and each one's paired difference from Huffer's."""
    tests: dict = {
        ("excess_survival", variance): partial(excess_survival, variance=variance, rule="published")
        for variance in VARIANCES
    }
    tests["excess_survival", "calibrated"] = excess_survival
    parts = {}
    for seed, rate in enumerate(EVENT_RATES):
        task = partial(
            one_cohort, Registry(rate, follow_up_sd=0.8, case_mix_sd=0.2), tests, NO_EFFECT
        )
        results = runner.run(task, 3 if quick else 300, seed, f"Coverage at {rate:.0%} events")
        table = flag_rates(results, tests, NO_EFFECT).query("size == 'all'").copy()
        totals = results.stacked().sum(axis=(2, 3))
        covered = totals[..., COUNTS.index("covered")] / totals[..., COUNTS.index("scored")]
        table["minus_huffer"], table["minus_huffer_error"] = monte_carlo(covered - covered[:, :1])
        parts[rate] = table.drop(columns=["metric", "hazard_ratio", "size"])
    return by_condition(parts, "event_rate")


def _flawed_cohort(
    flaw: str, registry: Registry, tests: Tests, rng: np.random.Generator
) -> FloatArray:
    """One replicate's flag counts when the model has a `flaw`, and no center's survival differs."""
    center, score, loss = registry.draw(rng)
    # Every flaw makes its draws, so that all of them are tried on the same patients.
    log_risk = {
        "risk rises ever faster": 2 * np.maximum(score, 0),
        "risk is U-shaped": 0.3 * score + 0.6 * np.minimum(score**2, 4),
        "a covariate is missing": score
        + rng.normal(rng.normal(0, 0.2, registry.centers)[center], 0.4),
    }.get(flaw, score)
    shape = {
        # High scores have their events early and low scores late, whatever the horizon's survival.
        "the covariate acts only early": SHAPE * np.exp(-0.7 * score),
        "centers' hazards cross": SHAPE * rng.lognormal(0, 0.7, registry.centers)[center],
    }.get(flaw, SHAPE)
    with np.errstate(over="ignore"):
        failure = failure_times(registry.hazard(log_risk), rng, shape)
    cohort = observe(center, failure, loss, 1, score=score)
    return tally(cohort, tests, np.zeros(registry.centers, dtype=int), 1)


def robustness(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """False flags of the SMR and excess survival when the Cox model is wrong."""
    tests: Tests = {("smr", "calibrated"): smr, ("excess_survival", "calibrated"): excess_survival}
    parts = {}
    for rate in (0.25,) if quick else (0.05, 0.25):
        registry = Registry(rate, follow_up_sd=0.8, case_mix_sd=0.3, within_sd=0.7)
        for seed, flaw in enumerate(FLAWS):
            task = partial(_flawed_cohort, flaw, registry, tests)
            results = runner.run(task, 2 if quick else 100, seed, flaw)
            table = flag_rates(results, tests, NO_EFFECT).query("size == 'all'")
            parts[rate, flaw] = table.drop(
                columns=["rule", "hazard_ratio", "size", "covered", "covered_error"]
            )
    return by_condition(parts, "event_rate", "flaw")


STEPS = {
    "the thesis's rules": ("pooled", "published", "published"),
    "only the SMR's test calibrated": ("pooled", "calibrated", "published"),
    "only excess survival's test calibrated": ("pooled", "published", "calibrated"),
    "both tests calibrated": ("pooled", "calibrated", "calibrated"),
    "and the stratified benchmark": ("stratified", "calibrated", "calibrated"),
}
OUTCOMES = ["disagreements", "smr_better", "smr_worse", "tau_better", "tau_worse", "share_removed"]


def disagreements(
    covariates: list[Variable], center_sd: float, rng: np.random.Generator
) -> FloatArray:
    patients = kidney_cohort(center_sd=center_sd, seed=int(rng.integers(2**32))).patients
    cohort = Cohort.from_frame(patients, "center", "graft_days", "graft_failed", covariates)
    rows = []
    for benchmark, smr_rule, tau_rule in STEPS.values():
        ratios = smr(cohort, benchmark, rule=smr_rule)
        excess = excess_survival(cohort, rule=tau_rule)
        flags = np.hstack([marks(table, ["better", "worse"]) for table in (ratios, excess)])
        rows.append([disagrees(ratios, excess).sum(), *flags.sum(axis=0)])
    counts = np.array(rows, dtype=float)
    return np.column_stack([counts, 1 - counts[:, 0] / counts[0, 0]])


def disagreement(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """Mean counts of centers over synthetic kidney cohorts, as the tests are changed one by one."""
    spec = read_document(KIDNEY_STUDY).validate(StudySpec)
    covariates = [
        Variable(name, transform=spec.variable(name).transform) for name in spec.covariates
    ]
    parts = {}
    for seed, center_sd in enumerate((0.25,) if quick else (0.25, 0.0)):
        task = partial(disagreements, covariates, center_sd)
        results = runner.run(task, 2 if quick else 100, seed, f"Center SD {center_sd}")
        table = summary(results, OUTCOMES).assign(rules=list(STEPS))
        table["low"], table["high"] = np.quantile(results.stacked()[..., 0], [0.025, 0.975], axis=0)
        errors = table.filter(like="_error")
        parts[center_sd] = table[["rules", *OUTCOMES, *errors, "low", "high", "replicates"]]
    return by_condition(parts, "center_sd")

"""Simulations of the metrics for other outcomes, of the CUSUM, and of the stress test."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from analysis_lib.app.study.study import load_study
from analysis_lib.app.validation.hard import NAMED, HardRegistry, measure
from analysis_lib.app.validation.own_study import NullModel
from analysis_lib.app.validation.tallies import (
    Drawn,
    by_condition,
    marks,
    stress_tested,
    summary,
    totals_by,
)
from analysis_lib.app.validation.verdicts import size_quarters
from analysis_lib.arrays import FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.metrics.cusum import cusum, daily_events
from analysis_lib.models.counts import upper_mid_p
from analysis_lib.models.risk_sets import step_value
from analysis_lib.replication import Runner
from analysis_lib.synthetic.registry import Registry, failure_times, observe

CURVED = HardRegistry(0.15, 40, 800, within_sd=0.7, between_sd=1, curve=0.6)
_ONE_SIDE = 0.025  # the yearly SMR flags a center as worse on one side of the usual 5% test


def other_outcomes(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """Excess lifetime, and the metrics for a competing event, in the twelve hard registries."""
    parts = {}
    for seed, (number, name, registry, group, _) in enumerate(NAMED[:1] if quick else NAMED):
        if number in ("6b", "8"):  # these differ from others only in the metrics that they measure
            continue
        replicates = min((24_000 if number == "0" else 3000) // registry.watched(group), 600)
        settings = [group], 2 if quick else replicates, 1700 + seed, runner
        competing = replace(registry, competing=0.1)
        parts[number, name] = pd.concat(
            [
                measure(registry, ["excess_lifetime"], *settings),
                measure(competing, ["excess_incidence", "funnel", "smr"], *settings),
            ]
        )
    return by_condition(parts, "number", "registry")


def _signals(model: NullModel, rng: np.random.Generator) -> FloatArray:
    cohort = model.simulate(np.ones(len(model.cohort.centers)), rng)
    table = cusum(cohort, replicates=400, seed=int(rng.integers(2**31)))
    return totals_by(size_quarters(cohort.per_center()), 4, marks(table, ["centers", "worse"]))


def cusum_signals(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """The CUSUM's false signals, in the kidney cohort by center size and in hard registries."""
    model = NullModel.of(load_study().cohort)
    results = runner.run(partial(_signals, model), 2 if quick else 150, 1800)
    table = summary(results, ["centers", "worse"]).rename(columns={"worse_error": "error"})
    parts = [table.assign(registry="Kidney", centers=[f"quarter {k}" for k in "1234"])]
    for seed, (number, name, registry, group, _) in enumerate([] if quick else NAMED):
        if number not in ("6b", "7b", "8"):
            replicates = min(1500 // registry.watched(group), 200)
            dated = replace(registry, growth_sd=registry.growth_sd or 0.01)
            table = measure(dated, ["cusum"], [group], replicates, 1801 + seed, runner)
            parts.append(table.assign(registry=f"{number}. {name}"))
    shown = ["registry", "centers", "worse", "unnoted_worse", "error", "replicates"]
    return pd.concat(parts, ignore_index=True).reindex(columns=shown)


def detection_days(cohort: Cohort, hazard_ratio: float = 2, seed: int = 0) -> pd.DataFrame:
    """The days that the CUSUM and a yearly SMR take to detect a simulated rise in the hazard.

    Outcomes are drawn anew, and every fifth center's hazard rises midway between the first and last
    start dates. The SMR counts each calendar year's follow-up, and is known on that year's last
    day.

    Parameters
    ----------
    cohort : Cohort
        A cohort with start dates, which supplies the centers, case mix and follow-up.
    hazard_ratio : float, default 2
        The size of the rise, which is also the one that the CUSUM looks for.
    seed : int, default 0
        The seed of the simulated outcomes.

    Returns
    -------
    DataFrame, a row per center whose hazard rose
        `cusum` and `yearly` are the days from the rise to the first signal or flag, or NaN if there
        is none. Centers whose CUSUM signalled before the rise are left out.
    """
    assert cohort.outcome.calendar
    model = NullModel.of(cohort)
    rng = np.random.default_rng(seed)
    calendar = cohort.outcome.calendar
    midway = (calendar.start.min() + calendar.start.max()) // 2
    rising = cohort.center % 5 == 0

    # A patient fails when the baseline cumulative hazard reaches a random level. After the rise,
    # what is left of that level is used up faster.
    before = step_value(model.times, model.baseline, (midway - calendar.start) / calendar.unit)
    level = rng.exponential(size=len(cohort)) / np.maximum(model.risk, 1e-300)
    sooner = np.minimum(level, before + (level - before) / hazard_ratio)
    drawn = model.seen(np.where(rising, sooner, level), model.follow_up(rng))

    # Test the events of each calendar year that ends after the rise.
    dates, observed, expected = daily_events(drawn)
    rise = pd.to_datetime(midway, unit="D")
    observed_by_year = pd.DataFrame(observed.T, dates).resample("YE").sum()[rise:]
    expected_by_year = pd.DataFrame(expected.T, dates).resample("YE").sum()[rise:]
    p_values = upper_mid_p(observed_by_year, expected_by_year)
    flags = pd.DataFrame(p_values < _ONE_SIDE, observed_by_year.index)
    yearly = flags.idxmax().where(flags.any()).set_axis(cohort.centers)
    found = {"cusum": cusum(drawn, hazard_ratio, replicates=400)["first_signal"], "yearly": yearly}
    table = pd.DataFrame({name: (dates - rise).dt.days for name, dates in found.items()})[::5]
    return table[~(table["cusum"] < 0)]


def _curved(rng: np.random.Generator) -> Drawn:
    return CURVED.draw(rng)[0], slice(None)


def _truly_worse(rng: np.random.Generator) -> Drawn:
    center = np.repeat(np.arange(40), 300)
    score = rng.normal(rng.normal(0, 0.2, 40)[center], 0.5)
    failure = failure_times(Registry(0.1).hazard(score) * np.where(center < 4, 2.5, 1), rng)
    return observe(center, failure, rng.exponential(20, len(center)), 1, score=score), slice(4)


def firm_flags(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """Firm flags where a curved risk makes them false, and where a hazard ratio of 2.5 is real."""
    parts = {}
    for name, draw, counted in [
        ("Curved risk, no true effect", _curved, "unexpected"),
        ("A true effect", _truly_worse, "worse"),
    ]:
        table = stress_tested(draw, ["smr"], 2 if quick else 200, 1900, runner)
        parts[name] = table.assign(flagged=table[counted])
    shown = ["registry", "flagged", "firm", "cautioned", "firm_error", "replicates"]
    return by_condition(parts, "registry")[shown]

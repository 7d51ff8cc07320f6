"""False flags, coverage and power of every metric, on thesis-sized cohorts."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from analysis_lib.app.validation.tallies import by_condition, summary
from analysis_lib.app.validation.verdicts import Tests, both_rules, flag_rates, tally
from analysis_lib.arrays import FloatArray
from analysis_lib.metrics.ranks import rank_intervals
from analysis_lib.metrics.risk_standardized import risk_standardized_rate
from analysis_lib.replication import Runner
from analysis_lib.synthetic.registry import Registry

EVENT_RATES = (0.02, 0.05, 0.25)
FOLLOW_UP_SD = {"equal": 0.0, "unequal": 0.8}
CASE_MIX_SD = {"equal": 0.0, "unequal": 0.2}
COHORT_METRICS = ("smr", "excess_survival", "srr", "funnel")
_RANKED = ("smr", "srr")
NO_EFFECT = (1.0,)
EFFECTS = (1.0, 1.5, 1 / 1.5)
Condition = tuple[float, str, str]
CONDITIONS: list[Condition] = list(product(EVENT_RATES, FOLLOW_UP_SD, CASE_MIX_SD))
# The targets of docs/validation.md for false flags on each side, around the nominal 2.5%. A quarter
# of the centers gets more room, since its share is noisier.
_LOWEST = 0.02
_HIGHEST = 0.03
_HIGHEST_BY_SIZE = 0.035


def one_cohort(
    registry: Registry, tests: Tests, ratios: Sequence[float], rng: np.random.Generator
) -> FloatArray:
    """One replicate's flag counts. Each ratio but the first goes to every tenth center by size."""
    kind = (np.arange(registry.centers) + rng.integers(10)) % 10
    kind[kind >= len(ratios)] = 0
    cohort, truth = registry.cohort(np.array(ratios)[kind], rng)
    return tally(cohort, tests, kind, len(ratios), truth)


def measure(
    tests: Tests,
    conditions: Sequence[Condition],
    ratios: Sequence[float],
    replicates: int,
    runner: Runner,
    centers: int = Registry.centers,
) -> pd.DataFrame:
    """The `flag_rates` of the tests in each condition, which has its own seed."""
    parts = {}
    for rate, follow_up, case_mix in conditions:
        patients = Registry.patients * centers // Registry.centers
        registry = Registry(
            rate, FOLLOW_UP_SD[follow_up], CASE_MIX_SD[case_mix], patients=patients, centers=centers
        )
        # The follow-up funnel has no true null when follow-up differs.
        used = {
            k: t for k, t in tests.items() if k[0] != "follow_up_funnel" or follow_up == "equal"
        }
        seed = 100 * len(ratios) + CONDITIONS.index((rate, follow_up, case_mix))
        label = f"{rate:.0%} events, {follow_up} follow-up, {case_mix} case mix"
        results = runner.run(partial(one_cohort, registry, used, ratios), replicates, seed, label)
        parts[rate, follow_up, case_mix] = flag_rates(results, used, ratios)
    return by_condition(parts, "event_rate", "follow_up", "case_mix")


def false_flags(runner: Runner, quick: bool = False) -> pd.DataFrame:
    tests = both_rules(*COHORT_METRICS, "follow_up_funnel")
    return measure(
        tests, CONDITIONS[7:8] if quick else CONDITIONS, NO_EFFECT, 4 if quick else 250, runner
    )


def power(runner: Runner, quick: bool = False) -> pd.DataFrame:
    tests = both_rules(*COHORT_METRICS)
    return measure(
        tests, CONDITIONS[7:8] if quick else CONDITIONS, EFFECTS, 4 if quick else 60, runner
    )


def hierarchical(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """Flag rates of the risk-standardized rate, on only 50 centers since it needs a bootstrap."""
    inner = Runner(workers=1, progress=False)
    rate = partial(risk_standardized_rate, bootstrap=6 if quick else 200, runner=inner)
    tests = {("risk_standardized_rate", "bootstrap"): rate}
    conditions = [c for c in CONDITIONS if c[0] >= 0.05 and c[1] == c[2] == "unequal"]
    designs = {"no effects": NO_EFFECT, "some effects": EFFECTS}
    parts = {
        name: measure(
            tests, conditions[:1] if quick else conditions, r, 2 if quick else 50, runner, 50
        )
        for name, r in designs.items()
    }
    return by_condition(parts, "design")


def _rank_coverage(registry: Registry, spread: float, rng: np.random.Generator) -> FloatArray:
    effect = rng.lognormal(0, spread, registry.centers)
    table = rank_intervals(registry.cohort(effect, rng)[0])
    true = effect.argsort().argsort() + 1
    rows = []
    for metric in _RANKED:
        lower = table[f"{metric}_lower"]
        upper = table[f"{metric}_upper"]
        rows.append([((lower <= true) & (true <= upper)).mean(), (upper - lower).mean()])
    return np.array(rows)


def ranks(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """How often the intervals for ranks hold the true rank, and how wide they are."""
    parts = {}
    for seed, (centers, spread) in enumerate(product([8, 60], [0.05, 0.15, 0.3])):
        registry = Registry(0.1, 0.8, 0.2, patients=300 * centers, centers=centers)
        task = partial(_rank_coverage, registry, spread)
        results = runner.run(task, 2 if quick else 6000 // centers, seed)
        table = summary(results, ["covered", "width"])
        table = table.assign(metric=_RANKED, error=table["covered_error"])
        parts[centers, spread] = table[["metric", "covered", "error", "width"]]
    return by_condition(parts, "centers", "center_sd")


def misses(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of `false_flags` outside 2-3% on a side overall, or above 3.5% in a quarter."""
    sides = table[["better", "worse"]]
    outside = ((sides < _LOWEST) | (sides > _HIGHEST)).any(axis=1)
    too_high = (sides > _HIGHEST_BY_SIZE).any(axis=1)
    return table[np.where(table["size"] == "all", outside, too_high)]

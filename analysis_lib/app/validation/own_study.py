"""Calibration by simulation on a user's own centers, case mix and follow-up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.app.validation.calibration import COHORT_METRICS
from analysis_lib.app.validation.verdicts import Tests, both_rules, flag_rates, tally
from analysis_lib.arguments import checked
from analysis_lib.arrays import BoolArray, FloatArray, first_count
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import require_between
from analysis_lib.metrics.event_chance import loss_sets
from analysis_lib.metrics.metric import require_scope
from analysis_lib.models.counts import lower_mid_p, upper_mid_p
from analysis_lib.models.risk_sets import step_value
from analysis_lib.models.ties import discrete_hazard
from analysis_lib.replication import Runner

# The hazard ratios searched for the smallest detectable one. They are about 1.4% apart.
RATIOS = np.geomspace(1.01, 30, 240)
# The share of centers that get an effect in one replicate. It is small, so that the benchmark stays
# near the null.
AFFECTED = 0.1


class Calibration(NamedTuple):
    """`rates` is a table of `flag_rates`; `centers` has each center's detectable hazard ratios."""

    rates: pd.DataFrame
    centers: pd.DataFrame


@dataclass(frozen=True, eq=False)
class NullModel:
    """The stratified model's risks with one baseline hazard for all centers."""

    cohort: Cohort
    risk: FloatArray
    times: FloatArray
    baseline: FloatArray

    @classmethod
    def of(cls, cohort: Cohort) -> "NullModel":
        """The null model of a cohort. Under imputation, the first completed set gives the risks."""
        risk = cohort.completed[0].stratified_fit.risk
        sets = cohort.pooled_sets
        return cls(
            cohort.with_data(cohort.data), risk, sets.time, np.cumsum(discrete_hazard(sets, risk))
        )

    def follow_up(self, rng: np.random.Generator) -> FloatArray:
        """Each patient's censoring time: as observed or, after an event, drawn for the center."""
        cohort = self.cohort
        losses = loss_sets(cohort, cohort.center)
        lost_by = 1 - losses.kaplan_meier()
        so_far = losses.lookup(lost_by)
        drawn = so_far + (1 - so_far) * (1 - rng.random(len(cohort)))
        step = np.searchsorted(2 * losses.stratum + lost_by, 2 * cohort.center + drawn)
        own = np.append(losses.stratum, -1)[step] == cohort.center
        return np.where(
            cohort.event,
            np.where(own, np.append(losses.time, 0)[step], cohort.horizon),
            cohort.time,
        )

    def simulate(self, effect: FloatArray, rng: np.random.Generator) -> Cohort:
        followed = self.follow_up(rng)
        risk = self.risk * effect[self.cohort.center]
        return self.seen(rng.exponential(size=len(risk)) / np.maximum(risk, 1e-300), followed)

    def seen(self, endured: FloatArray, followed: FloatArray) -> Cohort:
        """The cohort whose events come at these values of the cumulative baseline hazard."""
        failure = np.append(self.times, np.inf)[np.searchsorted(self.baseline, endured)]
        time = np.minimum(failure, followed)
        outcome = replace(self.cohort.outcome, full_time=time, full_event=failure <= followed)
        return self.cohort.with_data(self.cohort.data.with_outcome(outcome))


def _replicate(
    model: NullModel, tests: Tests, effect: float, rng: np.random.Generator
) -> FloatArray:
    centers = len(model.cohort.centers)
    affected = np.zeros(centers, dtype=int)
    if effect != 1:
        affected[rng.choice(centers, max(round(AFFECTED * centers), 1), replace=False)] = 1
    cohort = model.simulate(np.where(affected, effect, 1.0), rng)
    return tally(cohort.with_horizon(cohort.horizon), tests, affected, 2)


def _chance_of_flag(side: str, mean: FloatArray, expected: FloatArray, alpha: float) -> FloatArray:
    """The chance that a Poisson count with this `mean` is flagged against `expected`."""

    def is_past(count: FloatArray) -> BoolArray:
        """Whether a count is high enough to be flagged as worse, or to escape a better flag."""
        if side == "worse":
            return upper_mid_p(count, expected) < alpha / 2
        return lower_mid_p(count, expected) >= alpha / 2

    least = first_count(is_past, np.full(expected.shape, -1.0), np.ceil(2 * expected + 100))
    from_there = np.where(least > 0, special.gammainc(least, mean), 1.0)
    return from_there if side == "worse" else 1 - from_there


def detectable(model: NullModel, alpha: float, power: float, seed: int) -> pd.DataFrame:
    """The hazard ratios nearest 1 that the calibrated SMR flags with the chance `power`.

    The center is the only one with an effect, which also moves the benchmark. Its count is taken
    as Poisson. NaN means that no ratio within 30-fold is enough.
    """
    cohort = model.cohort
    followed = model.follow_up(np.random.default_rng(seed))
    exposure = model.risk * step_value(model.times, model.baseline, followed)
    usual = cohort.per_center(-np.expm1(-exposure))
    table = pd.DataFrame({"n": cohort.per_center(), "expected": usual}, index=cohort.centers)
    for side, ratios in {"worse": RATIOS, "better": 1 / RATIOS}.items():
        events = np.array([cohort.per_center(-np.expm1(-ratio * exposure)) for ratio in ratios])
        time_at_risk = events / ratios[:, None]
        others = usual.sum() - usual
        expected = time_at_risk * (others + events) / (others + time_at_risk)
        chance = _chance_of_flag(side, events, expected, alpha)
        from_here_on = np.minimum.accumulate(chance[::-1])[::-1] >= power
        table[f"detectable_{side}"] = np.where(
            from_here_on[-1], ratios[from_here_on.argmax(axis=0)], np.nan
        )
    return table


@checked
def calibrate(
    cohort: Cohort,
    hazard_ratios: Sequence[float] = (1.5,),
    replicates: int = 100,
    seed: int = 0,
    *,
    alpha: float = 0.05,
    power: float = 0.8,
    runner: Runner | None = None,
) -> Calibration:
    """The false-flag rate and power of the metrics on your own cohort, estimated by simulation.

    The centers, case mix and follow-up are kept, and outcomes are drawn from the fitted risk model.
    Each replicate refits the models, and applies the SMR, excess survival, the SRR and the funnel
    under both the published and the calibrated rule.

    Parameters
    ----------
    cohort : Cohort
        A cohort with follow-up times.
    hazard_ratios : sequence of float, default (1.5,)
        The true effects at which to estimate power. Each goes to a random tenth of the centers at a
        time. A ratio of 1, for false flags, is always included.
    replicates : int, default 100
        The number of simulated cohorts for each hazard ratio.
    seed : int, default 0
        The seed of the random draws.
    alpha : float, default 0.05
        The two-sided level of the tests.
    power : float, default 0.8
        The chance of a flag at which a hazard ratio counts as detectable.
    runner : Runner, optional
        Where the replicates run.

    Returns
    -------
    Calibration, a named tuple of two DataFrames
        `rates` has a row per `metric`, `rule`, `hazard_ratio` and `size` (all centers, or a quarter
        of them), with the shares `judged` and, of those, flagged `better` and `worse`, each with
        its Monte Carlo error. `centers` has a row per center, with `n`, `expected`, and the hazard
        ratios nearest 1 that the calibrated SMR detects, as `detectable_worse` and
        `detectable_better`. These are NaN if no ratio within 30-fold is enough.
    """
    require_between("alpha", alpha, 0, 1)
    require_between("power", power, 0, 1)
    for ratio in hazard_ratios:
        require_between("A hazard ratio", ratio, 0)
    require_scope("calibrate", cohort)
    model = NullModel.of(cohort)
    parts = []
    tests = {key: partial(test, alpha=alpha) for key, test in both_rules(*COHORT_METRICS).items()}
    for k, ratio in enumerate(dict.fromkeys([1.0, *hazard_ratios])):
        task = partial(_replicate, model, tests, ratio)
        results = (runner or Runner()).run(task, replicates, seed + k, f"Hazard ratio {ratio:g}")
        rates = flag_rates(results, tests, [0, 1])
        parts.append(rates[rates["hazard_ratio"] == min(k, 1)].assign(hazard_ratio=ratio))
    rates = pd.concat(parts, ignore_index=True).drop(columns=["covered", "covered_error"])
    return Calibration(rates, detectable(model, alpha, power, seed))

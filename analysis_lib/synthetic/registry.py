"""Thesis-sized cohorts with one risk score, in which everything that matters can be set."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from analysis_lib.arrays import FloatArray, IntArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import quietly
from analysis_lib.synthetic.draws import center_sizes

SHAPE = 0.6  # of the Weibull baseline: the hazard is highest early
CUT = np.datetime64("2021-12-31")  # the data cut of a registry with dates


def observe(
    center: IntArray,
    failure: FloatArray,
    loss: FloatArray,
    horizon: float,
    **covariates: np.ndarray,
) -> Cohort:
    """The cohort in which each patient is followed to the earlier of two times."""
    outcome = {"center": center, "time": np.minimum(failure, loss), "event": failure <= loss}
    frame = pd.DataFrame(outcome | covariates)
    with quietly():  # its cautions concern nobody
        return Cohort.from_frame(frame, "center", "time", "event", list(covariates), horizon, 1)


def dated_cohort(
    center: IntArray,
    covariates: FloatArray,
    time: FloatArray,
    event: np.ndarray,
    potential: FloatArray,
    **settings: Any,
) -> Cohort:
    """A cohort with a horizon of one year, whose patients start `potential` years before the cut.

    The columns of `covariates` are named x0, x1 and so on. `settings` are for `Cohort.from_frame`.
    """
    frame = pd.DataFrame(covariates).add_prefix("x")
    names = list(frame)
    start = CUT - np.round(potential * 365.25).astype("timedelta64[D]")
    with quietly():
        return Cohort.from_frame(
            frame.assign(center=center, time=time, event=event, start=start),
            "center",
            "time",
            "event",
            names,
            horizon=1,
            min_center_size=1,
            start="start",
            data_cut=CUT,
            time_unit="years",
            **settings,
        )


@dataclass(frozen=True)
class Registry:
    """The settings of a simulated registry, whose horizon is 1.

    Attributes
    ----------
    event_rate : the probability of an event by the horizon, with no center effect
    follow_up_sd : of the centers' log rates of loss, whose median is 0.1
    case_mix_sd, within_sd : of the risk score, between and within centers
    """

    event_rate: float = 0.05
    follow_up_sd: float = 0.0
    case_mix_sd: float = 0.0
    within_sd: float = 0.5
    patients: int = 65_266
    centers: int = 201

    def draw(self, rng: np.random.Generator) -> tuple[IntArray, FloatArray, FloatArray]:
        """Each patient's center, risk score and time of loss. Centers are in order of size."""
        smallest = min(25, self.patients // self.centers)
        center = np.repeat(
            np.arange(self.centers), center_sizes(self.patients, self.centers, smallest)
        )
        score = rng.normal(rng.normal(0, self.case_mix_sd, self.centers)[center], self.within_sd)
        loss_rate = rng.lognormal(np.log(0.1), self.follow_up_sd, self.centers)
        return center, score, rng.exponential(1 / loss_rate[center])

    def hazard(self, log_risk: FloatArray) -> FloatArray:
        """Each patient's cumulative hazard at the horizon, scaled to give `event_rate`."""
        risk = np.exp(log_risk)
        return risk * optimize.brentq(
            lambda k: -np.expm1(-k * risk).mean() - self.event_rate, 0, 1e3, rtol=1e-6
        )

    def cohort(
        self, effect: FloatArray, rng: np.random.Generator
    ) -> tuple[Cohort, dict[str, FloatArray]]:
        """A cohort in which center j has the hazard ratio `effect[j]`, and each metric's truth."""
        center, score, loss = self.draw(rng)
        hazard = self.hazard(score)
        failure = failure_times(hazard * effect[center], rng)
        cohort = observe(center, failure, loss, 1, score=score)
        return cohort, _true_values(cohort, hazard, np.minimum(loss, 1) ** SHAPE, effect)


def failure_times(
    hazard: FloatArray, rng: np.random.Generator, shape: FloatArray | float = SHAPE
) -> FloatArray:
    """Weibull times for which the cumulative hazard at 1 is `hazard`."""
    return (rng.exponential(size=len(hazard)) / hazard) ** (1 / shape)


def _true_values(
    cohort: Cohort, hazard: FloatArray, exposure: FloatArray, effect: FloatArray
) -> dict[str, FloatArray]:
    """Each metric's estimand. The benchmark is the common hazard ratio with as many events."""

    def seen(ratio: FloatArray | float) -> FloatArray:
        """Each patient's probability of an event within their follow-up, at a hazard ratio."""
        return -np.expm1(-ratio * hazard * exposure)

    own = seen(effect[cohort.center])
    average = optimize.brentq(lambda ratio: seen(ratio).sum() - own.sum(), 0, 100, rtol=1e-6)
    # Everyone's mean survival under each center's effect. Few of the effects are distinct.
    levels, which = np.unique(effect, return_inverse=True)
    survival = np.array([np.exp(-level * hazard).mean() for level in levels])[which]
    # Each center's events by the horizon, with its effect and without, if nobody is lost.
    predicted = cohort.per_center(-np.expm1(-effect[cohort.center] * hazard))
    expected = cohort.per_center(-np.expm1(-hazard))
    return {
        "smr": effect / average,
        "srr": effect / average,
        "excess_survival": survival - survival.mean(),
        "funnel": cohort.per_center(own) / cohort.per_center(seen(average)),
        "follow_up_funnel": np.ones(len(effect)),
        "risk_standardized_rate": predicted / expected * cohort.event[~cohort.lost].mean(),
    }

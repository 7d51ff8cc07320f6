"""Firm flags in registries whose risk model or benchmark is wrong in a way that nobody declared."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib.app.validation.hard import CUT, SHAPE
from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import quietly
from analysis_lib.metrics.flags import BETTER, WORSE
from analysis_lib.metrics.saving import saved_model
from analysis_lib.replication import Runner, monte_carlo
from analysis_lib.stress.stress_test import FIRM, stress_test
from analysis_lib.synthetic.registry import Registry, failure_times

SHARES = ["flagged", "firm", "unnoted_better", "unnoted_worse", "noted"]
TWO = ("smr", "excess_survival")


@dataclass
class Draft:
    """A registry under construction, in which no center differs until a scenario changes it.

    The horizon is a year. `age` is the years from each patient's start to the data cut, and
    `score` their true log hazard. The covariates are normal, with means that differ by center.
    """

    rng: np.random.Generator
    sizes: np.ndarray
    covariates: int = 2
    event_rate: float = 0.2
    settings: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.center = np.repeat(np.arange(len(self.sizes)), self.sizes)
        means = self.rng.normal(0, 0.5, (len(self.sizes), self.covariates))
        self.x = self.rng.normal(means[self.center])
        self.score = self.x.sum(axis=1) * 0.7 / np.sqrt(self.covariates)
        self.age = self.rng.uniform(1, 4, len(self.center))
        self.watched = np.ones(len(self.sizes), dtype=bool)
        self.loss = self.rng.exponential(20, len(self.center))
        self.competing = np.full(len(self.center), np.inf)

    def by_center(self, low: float, high: float) -> FloatArray:
        return self.rng.uniform(low, high, len(self.sizes))[self.center]

    def watch(self, count: int) -> BoolArray:
        """Count only the first `count` centers' flags, and return a mask of their patients."""
        self.watched = np.arange(len(self.sizes)) < count
        return self.center < count

    def failures(self) -> FloatArray:
        return failure_times(Registry(self.event_rate).hazard(self.score), self.rng, SHAPE)

    def cohort(self, failure: FloatArray | None = None) -> Cohort:
        failure = self.failures() if failure is None else failure
        days = np.ceil(self.age * 365.25)
        time = np.min([failure, self.loss, self.competing, days / 365.25], axis=0)
        columns = {
            "center": self.center,
            "time": time,
            "start": CUT - days.astype("timedelta64[D]"),
        }
        columns["event"] = (failure == time) + 2 * (self.competing == time)
        frame = pd.DataFrame(self.x).add_prefix("x")
        dated: dict[str, Any] = {"start": "start", "data_cut": CUT, "time_unit": "years"}
        with quietly():
            roles = "center", "time", "event", list(frame)
            return Cohort.from_frame(frame.assign(**columns), *roles, 1, 1, **dated | self.settings)


Drawn = tuple[Cohort, BoolArray]


def usual(rng: np.random.Generator, centers: int = 40, **settings: Any) -> Draft:
    return Draft(rng, rng.integers(500, 901, centers), **settings)


def right_model(rng: np.random.Generator, covariates: int = 2) -> Drawn:
    draft = usual(rng, covariates=covariates)
    return draft.cohort(), draft.watched


def _opening_and_closing(rng: np.random.Generator) -> Draft:
    """Each center is open for four of eleven years."""
    draft = usual(rng)
    draft.age = draft.by_center(1, 8) + rng.uniform(0, 4, len(draft.age))
    return draft


def improving_care(rng: np.random.Generator) -> Drawn:
    draft = _opening_and_closing(rng)
    draft.score -= np.log(0.93) * draft.age
    return draft.cohort(), draft.watched


def bad_year(rng: np.random.Generator) -> Drawn:
    draft = _opening_and_closing(rng)
    draft.score += np.log(2) * (np.floor(draft.age) == 5)
    return draft.cohort(), draft.watched


def product(rng: np.random.Generator) -> Drawn:
    draft = usual(rng)
    draft.score += 0.4 * draft.x[:, 0] * draft.x[:, 1]
    return draft.cohort(), draft.watched


def mostly_zero(rng: np.random.Generator) -> Drawn:
    draft = usual(rng)
    some = rng.random(len(draft.age)) < 0.8 * draft.by_center(0, 1) ** 3
    draft.x[:, 1] = some * rng.lognormal(0, 1, len(some))
    draft.score = 0.5 * draft.x[:, 0] + 1.5 * some
    return draft.cohort(), draft.watched


def early_effect(rng: np.random.Generator) -> Drawn:
    """One covariate acts in the first tenth of the year, and a third of the centers are new."""
    draft = usual(rng)
    draft.age = np.where(draft.watch(13), 0.02 + rng.beta(0.3, 1.5, len(draft.age)) * 2, draft.age)
    draft.score = 0.5 * draft.x[:, 0]
    hazard = Registry(0.15).hazard(draft.score)
    endured = rng.exponential(size=len(draft.age))
    early = hazard * np.exp(1.2 * draft.x[:, 1])
    later = 0.1**SHAPE + (endured - early * 0.1**SHAPE) / hazard
    failure = np.where(endured < early * 0.1**SHAPE, endured / early, later) ** (1 / SHAPE)
    return draft.cohort(failure), draft.watched


def all_differ(rng: np.random.Generator) -> Drawn:
    draft = Draft(rng, np.geomspace(300, 3000, 40).astype(int))
    draft.score += rng.normal(0, 0.15, 40)[draft.center]
    return draft.cohort(), draft.watched


def one_large_and_bad(rng: np.random.Generator) -> Drawn:
    draft = Draft(rng, np.array([2450, *[700] * 14]))
    draft.score += np.log(2.5) * draft.watch(1)
    return draft.cohort(), ~draft.watched


def drifted(rng: np.random.Generator) -> Drawn:
    model = saved_model(usual(rng, event_rate=0.16).cohort())
    draft = usual(rng, settings={"benchmark_model": model})
    return draft.cohort(), draft.watched


def deaths_as_losses(rng: np.random.Generator) -> Drawn:
    draft = usual(rng)
    failure = draft.failures()
    hidden = draft.watch(8) & (rng.random(len(draft.age)) < 0.3)
    draft.loss = np.where(hidden, np.minimum(draft.loss, failure), draft.loss)
    return draft.cohort(np.where(hidden, np.inf, failure)), draft.watched


def late_reports(rng: np.random.Generator) -> Drawn:
    draft = usual(rng, 60)
    draft.age = rng.uniform(0, 2, len(draft.age))
    failure = draft.failures()
    unreported = ~draft.watch(15) & (failure > draft.age - 120 / 365.25)
    return draft.cohort(np.where(unreported, np.inf, failure)), draft.watched


def more_competing(rng: np.random.Generator) -> Drawn:
    draft = usual(rng, settings={"competing_values": [2]})
    hazard = Registry(0.25).hazard(draft.x[:, 0] / 2) * np.where(draft.watch(8), 2, 1)
    draft.competing = failure_times(hazard, rng, 1.0)
    return draft.cohort(), draft.watched


def truly_worse(
    rng: np.random.Generator, centers: int, hazard_ratio: float, curve: float = 0
) -> Drawn:
    """A tenth of the centers, and at least one, have the hazard ratio."""
    draft = Draft(rng, np.full(centers, 500))
    draft.score += curve * draft.x[:, 0] ** 2 + np.log(hazard_ratio) * draft.watch(
        max(centers // 10, 1)
    )
    return draft.cohort(), draft.watched


def three_way(rng: np.random.Generator) -> Drawn:
    draft = usual(rng, covariates=3)
    draft.score += 0.35 * draft.x.prod(axis=1)
    return draft.cohort(), draft.watched


def noisy_covariate(rng: np.random.Generator) -> Drawn:
    """The error is as large as the spread within a center, so half of the effect is missed."""
    draft = usual(rng)
    draft.x[:, 0] += rng.normal(size=len(draft.age))
    return draft.cohort(), draft.watched


def threshold(rng: np.random.Generator) -> Drawn:
    draft = usual(rng)
    draft.score += np.log(4) * (draft.x[:, 0] > 1.5)
    return draft.cohort(), draft.watched


def seasons(rng: np.random.Generator) -> Drawn:
    """Those who start in one half of the year have twice the hazard. Centers differ in that."""
    draft = usual(rng)
    winter = rng.random(len(draft.age)) < draft.by_center(0.2, 0.8)
    draft.age = np.floor(draft.age) + (rng.random(len(winter)) + winter) / 2
    draft.score += np.log(2) * winter
    return draft.cohort(), draft.watched


def fading_effect(rng: np.random.Generator) -> Drawn:
    draft = _opening_and_closing(rng)
    draft.score += 0.1 * (draft.age - 6.5) * draft.x[:, 0]
    return draft.cohort(), draft.watched


# Number, description, how to draw it, and its metrics.
SCENARIOS: list[tuple[str, str, Callable[[np.random.Generator], Drawn], tuple[str, ...]]] = [
    ("1", "Care improves 7% a year, while centers open and close", improving_care, TWO),
    ("2", "One calendar year has twice the hazard", bad_year, TWO),
    ("3", "Two covariates multiply", product, TWO),
    ("4", "A covariate is zero for 80%, and the risk jumps above zero", mostly_zero, TWO),
    ("5", "A covariate acts only early; the centers with short follow-up", early_effect, TWO),
    ("6", "All centers differ a little", all_differ, TWO),
    ("7", "One large center is bad; the other 14", one_large_and_bad, TWO),
    ("8", "Risk has risen from 16% to 20% since a saved model", drifted, TWO[:1]),
    ("9", "Centers that record 30% of their deaths as losses", deaths_as_losses, TWO),
    ("10", "Most centers report 120 days late; the prompt ones", late_reports, TWO),
    ("11", "Centers with twice the competing hazard", more_competing, ("smr", "excess_incidence")),
    ("R1", "The model is right", right_model, TWO),
    ("R2", "The model is right, with 25 covariates", partial(right_model, covariates=25), TWO),
    (
        "T1",
        "A true hazard ratio of 2.2 among 40",
        partial(truly_worse, centers=40, hazard_ratio=2.2),
        TWO,
    ),
    (
        "T2",
        "The same, under a missed curve",
        partial(truly_worse, centers=40, hazard_ratio=2.2, curve=0.25),
        TWO,
    ),
    (
        "T3",
        "A true hazard ratio of 2.5 among 8",
        partial(truly_worse, centers=8, hazard_ratio=2.5),
        TWO,
    ),
    # These were invented after the checks, which were not changed for them.
    ("N1", "Three covariates multiply", three_way, TWO),
    ("N2", "A covariate is recorded with much error", noisy_covariate, TWO),
    ("N3", "The hazard is four times as high above a threshold", threshold, TWO),
    ("N4", "The season matters", seasons, TWO),
    ("N5", "A covariate's effect fades over the years", fading_effect, TWO),
]


def one_registry(draw: Callable, metrics: tuple[str, ...], rng: np.random.Generator) -> FloatArray:
    """For each metric, the number of centers watched, then how many count for each of `SHARES`."""
    cohort, watched = draw(rng)
    counts = []
    for metric in metrics:
        table = stress_test(cohort, metric)[watched]
        better = table["flag"] == BETTER
        worse = table["flag"] == WORSE
        plain = table["note"] == ""
        marks = [better | worse, table["verdict"] == FIRM, better & plain, worse & plain, ~plain]
        counts.append([len(table), *np.sum(marks, axis=1)])
    return np.array(counts)


def unplanned_registries(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """Each scenario's `SHARES` of the centers watched, with their Monte Carlo errors."""
    parts = []
    for seed, (number, name, draw, metrics) in enumerate(SCENARIOS[2:4] if quick else SCENARIOS):
        results = runner.run(partial(one_registry, draw, metrics), 2 if quick else 100, 2100 + seed)
        counts = results.stacked()
        shares, errors = monte_carlo(counts[..., 1:], counts[..., :1])
        table = pd.DataFrame({"number": number, "registry": name, "metric": metrics})
        table[SHARES] = shares
        table["firm_error"] = errors[:, 1]
        table["unnoted_error"] = errors[:, 2:4].max(axis=1)
        parts.append(table.assign(replicates=len(counts), failed=len(results.failures)))
    return pd.concat(parts, ignore_index=True)

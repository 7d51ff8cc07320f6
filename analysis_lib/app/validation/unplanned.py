"""Firm flags in registries whose risk model or benchmark is wrong in a way that nobody declared.

To add a registry, write a function that changes a `Draft`, and put `@scenario` above it. Its place
in this file is its seed, so a new one goes after the last.
"""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib.app.validation.draft import Draft
from analysis_lib.app.validation.hard import SHAPE
from analysis_lib.app.validation.tallies import Drawn, by_condition, stress_tested
from analysis_lib.metrics.saving import saved_model
from analysis_lib.replication import Runner
from analysis_lib.synthetic.registry import Registry, failure_times

SHARES = ["flagged", "firm", "unnoted_better", "unnoted_worse", "noted"]
TWO = ("smr", "excess_survival")
# Number, description, how to draw it, and its metrics.
SCENARIOS: list[tuple[str, str, Callable, Sequence[str]]] = []


def scenario(number: str, name: str, metrics: Sequence[str] = TWO, **settings: Any) -> Callable:
    """A decorator that lists a change to a `Draft` in `SCENARIOS`. `settings` are for the Draft.

    The decorated function takes a generator, and returns a cohort and the centers watched.
    """

    def listed(change: Callable[[Draft], None]) -> Callable:
        @wraps(change)
        def draw(rng: np.random.Generator) -> Drawn:
            draft = Draft(rng, **settings)
            change(draft)
            return draft.cohort(), draft.watched

        SCENARIOS.append((number, name, draw, metrics))
        return draw

    return listed


def unplanned_registries(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """Each scenario's `SHARES` of the centers watched, with their Monte Carlo errors."""
    parts = {}
    for seed, (number, name, draw, metrics) in enumerate(SCENARIOS[2:4] if quick else SCENARIOS):
        table = stress_tested(draw, metrics, 2 if quick else 100, 2100 + seed, runner)
        table["unnoted_error"] = table[["unnoted_better_error", "unnoted_worse_error"]].max(axis=1)
        shown = ["metric", *SHARES, "firm_error", "unnoted_error", "replicates", "failed"]
        parts[number, name] = table[shown]
    return by_condition(parts, "number", "registry")


def _open_and_close(draft: Draft) -> None:
    """Each center is open for four of eleven years."""
    draft.potential = draft.by_center(1, 8) + draft.uniform(0, 4)


@scenario("1", "Care improves 7% a year, while centers open and close")
def improving_care(draft: Draft) -> None:
    _open_and_close(draft)
    draft.score -= np.log(0.93) * draft.potential


@scenario("2", "One calendar year has twice the hazard")
def bad_year(draft: Draft) -> None:
    _open_and_close(draft)
    draft.score += np.log(2) * (np.floor(draft.potential) == 5)


@scenario("3", "Two covariates multiply")
def product(draft: Draft) -> None:
    draft.score += 0.4 * draft.x[:, 0] * draft.x[:, 1]


@scenario("4", "A covariate is zero for 80%, and the risk jumps above zero")
def mostly_zero(draft: Draft) -> None:
    positive = draft.uniform() < 0.8 * draft.by_center(0, 1) ** 3
    draft.x[:, 1] = positive * draft.rng.lognormal(0, 1, draft.patients)
    draft.score = 0.5 * draft.x[:, 0] + 1.5 * positive


@scenario("5", "A covariate acts only early; the centers with short follow-up")
def early_effect(draft: Draft) -> None:
    """One covariate acts in the first tenth of the year, and a third of the centers are new."""
    short = 0.02 + draft.rng.beta(0.3, 1.5, draft.patients) * 2
    draft.potential = np.where(draft.watch(13), short, draft.potential)
    late_hazard = Registry(0.15).hazard(0.5 * draft.x[:, 0])
    early_hazard = late_hazard * np.exp(1.2 * draft.x[:, 1])
    # On the scale of time ** SHAPE both hazards are constant. Invert their cumulative hazard.
    change = 0.1**SHAPE
    early = draft.rng.exponential(size=draft.patients) / early_hazard
    late = change + (early - change) * early_hazard / late_hazard
    draft.failure = np.where(early < change, early, late) ** (1 / SHAPE)


@scenario("6", "All centers differ a little", sizes=list(np.geomspace(300, 3000, 40, dtype=int)))
def all_differ(draft: Draft) -> None:
    draft.score += draft.rng.normal(0, 0.15, 40)[draft.center]


@scenario("7", "One large center is bad; the other 14", sizes=[2450] + [700] * 14)
def one_large_and_bad(draft: Draft) -> None:
    draft.score += np.log(2.5) * (draft.center == 0)
    draft.watched[0] = False


@scenario("8", "Risk has risen from 16% to 20% since a saved model", ["smr"], event_rate=0.16)
def drifted(draft: Draft) -> None:
    model = saved_model(draft.cohort())
    draft.enrol()
    draft.event_rate = 0.2
    draft.settings["benchmark_model"] = model


@scenario("9", "Centers that record 30% of their deaths as losses")
def deaths_as_losses(draft: Draft) -> None:
    failure = draft.draw_failures()
    hidden = draft.watch(8) & (draft.uniform() < 0.3)
    draft.loss = np.where(hidden, np.minimum(draft.loss, failure), draft.loss)
    draft.failure = np.where(hidden, np.inf, failure)


@scenario("10", "Most centers report 120 days late; the prompt ones", centers=60)
def late_reports(draft: Draft) -> None:
    draft.potential = draft.uniform(0, 2)
    failure = draft.draw_failures()
    unreported = ~draft.watch(15) & (failure > draft.potential - 120 / 365.25)
    draft.failure = np.where(unreported, np.inf, failure)


@scenario("11", "Centers with twice the competing hazard", ["smr", "excess_incidence"])
def more_competing(draft: Draft) -> None:
    hazard = Registry(0.25).hazard(draft.x[:, 0] / 2) * np.where(draft.watch(8), 2, 1)
    draft.competing = failure_times(hazard, draft.rng, 1)
    draft.settings["competing_values"] = [2]


@scenario("R1", "The model is right")
def right_model(draft: Draft) -> None:
    """Nothing changes."""


@scenario("R2", "The model is right, with 25 covariates", covariates=25)
def many_covariates(draft: Draft) -> None:
    """Nothing changes."""


def truly_worse(
    rng: np.random.Generator, centers: int = 40, hazard_ratio: float = 2.2, curve: float = 0
) -> Drawn:
    """A tenth of the centers, and at least one, have the hazard ratio."""
    draft = Draft(rng, sizes=[500] * centers)
    worse = draft.watch(max(centers // 10, 1))
    draft.score += curve * draft.x[:, 0] ** 2 + np.log(hazard_ratio) * worse
    return draft.cohort(), draft.watched


SCENARIOS += [
    ("T1", "A true hazard ratio of 2.2 among 40", truly_worse, TWO),
    ("T2", "The same, under a missed curve", partial(truly_worse, curve=0.25), TWO),
    (
        "T3",
        "A true hazard ratio of 2.5 among 8",
        partial(truly_worse, centers=8, hazard_ratio=2.5),
        TWO,
    ),
]


# The rest were invented after the checks, which were not changed for them.


@scenario("N1", "Three covariates multiply", covariates=3)
def three_way(draft: Draft) -> None:
    draft.score += 0.35 * draft.x.prod(axis=1)


@scenario("N2", "A covariate is recorded with much error")
def noisy_covariate(draft: Draft) -> None:
    """The error is as large as the spread within a center, so half of the effect is missed."""
    draft.x[:, 0] += draft.rng.normal(size=draft.patients)


@scenario("N3", "The hazard is four times as high above a threshold")
def threshold(draft: Draft) -> None:
    draft.score += np.log(4) * (draft.x[:, 0] > 1.5)


@scenario("N4", "The season matters")
def seasons(draft: Draft) -> None:
    """Those who start in one half of the year have twice the hazard. Centers differ in that."""
    winter = draft.uniform() < draft.by_center(0.2, 0.8)
    draft.potential = np.floor(draft.potential) + (draft.uniform() + winter) / 2
    draft.score += np.log(2) * winter


@scenario("N5", "A covariate's effect fades over the years")
def fading_effect(draft: Draft) -> None:
    _open_and_close(draft)
    draft.score += 0.1 * (draft.potential - 6.5) * draft.x[:, 0]

"""Synthetic registries with a yes-or-no outcome: an example, and the study of false flags."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from analysis_lib.app.validation.tallies import Drawn, by_condition, stress_tested
from analysis_lib.arrays import FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import quietly
from analysis_lib.replication import Runner
from analysis_lib.synthetic.registry import Registry


def surgeries(seed: int = 0) -> pd.DataFrame:
    """Heart operations in 30 hospitals, of which two are truly worse and one is truly better.

    `old_score` is the chance of death under a dated model, which expects too many.
    """
    rng = np.random.default_rng(seed)
    hospital, frailty, _ = Registry(case_mix_sd=0.25, patients=15_000, centers=30).draw(rng)
    age = np.round(rng.normal(66 + 8 * frailty, 8)).clip(18, 95)
    emergency = rng.random(len(age)) < special.expit(frailty - 2)
    ejection = np.round(rng.normal(52 - 8 * frailty, 9)).clip(10, 80)
    log_odds = -3.5 + 0.05 * (age - 66) + 1.2 * emergency - 0.04 * (ejection - 52)
    effect = np.select([np.isin(hospital, [12, 24]), hospital == 27], np.log([2.2, 0.4]))
    columns = {"hospital": np.char.mod("H%02d", hospital + 1), "age": age, "ejection": ejection}
    return pd.DataFrame(columns).assign(
        urgency=np.where(emergency, "Emergency", "Planned"),
        old_score=special.expit(log_odds + 0.6).round(4),
        died=(rng.random(len(age)) < special.expit(log_odds + effect)) * 1,
    )


class Setting(NamedTuple):
    """One design for a binary outcome.

    The true log odds are the score, plus `curve` times its square, plus the center's effect. With a
    `slope`, the study has predicted risks, whose log odds are that multiple of the score.
    """

    registry: Registry
    curve: float = 0.0
    slope: float | None = None
    odds_ratio: float = 1.0  # in every tenth center, which alone is then watched


USUAL = Registry(case_mix_sd=0.2)
UNEQUAL = Registry(0.15, 0, 1, 0.7, 32_000, 40)
SETTINGS = {
    "5% risk": Setting(USUAL),
    "25% risk": Setting(replace(USUAL, event_rate=0.25)),
    "5% risk, predicted": Setting(USUAL, slope=1),
    "25% risk, predicted": Setting(replace(USUAL, event_rate=0.25), slope=1),
    "Unequal case mix": Setting(UNEQUAL),
    "Unequal case mix, a missed curve": Setting(UNEQUAL, curve=0.3),
    "Unequal case mix, predictions too steep": Setting(UNEQUAL, slope=1.3),
    "A true odds ratio of 2.5": Setting(Registry(0.1, 0, 0.2, 0.5, 12_000, 40), odds_ratio=2.5),
}


def draw(setting: Setting, rng: np.random.Generator) -> Drawn:
    """A cohort of this design, and the centers that are watched in it."""
    center, score, _ = setting.registry.draw(rng)

    def with_intercept(log_odds: FloatArray) -> FloatArray:
        """The log odds, shifted so that the mean probability is the event rate."""

        def gap(a: float) -> float:
            return special.expit(a + log_odds).mean() - setting.registry.event_rate

        return optimize.brentq(gap, -30, 30, rtol=1e-6) + log_odds

    effect = np.log(setting.odds_ratio) * (center % 10 == 9)
    probability = special.expit(with_intercept(score + setting.curve * score**2) + effect)
    frame = pd.DataFrame({"center": center, "event": rng.random(len(center)) < probability})
    frame["x"] = special.expit(with_intercept(setting.slope * score)) if setting.slope else score
    given = "x" if setting.slope else None
    with quietly():
        cohort = Cohort.from_frame(
            frame, "center", None, "event", ["x"], 1, 1, predicted_risk=given
        )
    return cohort, slice(None) if setting.odds_ratio == 1 else slice(9, None, 10)


def binary_outcome(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """The shares of centers with an SMR flag, a firm flag, and a note of a missed risk."""
    parts = {}
    for seed, name in enumerate(list(SETTINGS)[-1:] if quick else SETTINGS, 2400):
        task = partial(draw, SETTINGS[name])
        parts[name] = stress_tested(task, ["smr"], 2 if quick else 200, seed, runner)
    table = by_condition(parts, "registry")
    table["noted"] = table["missed_risk"]
    table["error"] = table[["better_error", "worse_error"]].max(axis=1)
    return table[
        ["registry", "better", "worse", "firm_better", "firm_worse", "noted", "error", "replicates"]
    ]

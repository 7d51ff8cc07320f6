"""Programs that run their CUSUM every month, against the model of the year before."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from analysis_lib.app.validation.tallies import by_condition, summary, totals_by
from analysis_lib.arrays import FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import quietly
from analysis_lib.metrics.cusum import cusum
from analysis_lib.metrics.flags import is_flagged
from analysis_lib.metrics.saving import saved_model
from analysis_lib.patients.saved_model import SavedModel
from analysis_lib.replication import Runner
from analysis_lib.synthetic.registry import failure_times

FIRST_DAY = np.datetime64("2021-01-01")
VOLUMES = (15, 100, 600)  # patients a year
CENTERS = (30, 30, 10)  # of each volume


@dataclass(frozen=True)
class Programs:
    """Centers in which about a tenth of the patients have the event within a year, in whole days.

    `growth` is the yearly rise in volume, and `day_zero` the share of the hazard on the first day.
    """

    years: int = 5
    growth: float = 0.0
    day_zero: float = 0.0
    hazard_ratio: float = 2.0

    def patients(self, volumes: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        """Each patient's start, and the day of their event however late that is."""
        by_day = (1 + self.growth) ** (np.arange(round(365.25 * self.years)) / 365.25) / 365.25
        center = np.repeat(np.arange(len(volumes)), rng.poisson(volumes * by_day.sum()))
        start = FIRST_DAY + rng.choice(len(by_day), len(center), p=by_day / by_day.sum())
        age = rng.normal(rng.normal(60, 3, len(volumes))[center], 10)
        hazard = 0.09 * np.exp(0.05 * (age - 60))
        days = np.ceil(365 * failure_times(hazard * (1 - self.day_zero), rng, 0.7))
        days[rng.exponential(size=len(days)) < hazard * self.day_zero] = 0
        return pd.DataFrame({"center": center, "start": start, "age": age, "event_day": days})

    def last_years_model(self, volumes: np.ndarray, rng: np.random.Generator) -> SavedModel:
        registry = replace(self, years=1).patients(volumes, rng)
        return saved_model(cohort_on(registry, "2023-01-01"))


def known_on(patients: pd.DataFrame, day: object) -> pd.DataFrame:
    """The patients as an extract made on `day` has them."""
    since = (pd.Timestamp(day) - patients["start"]).dt.days
    known = patients.assign(
        days=np.minimum(patients["event_day"], since), died=patients["event_day"] <= since
    )
    return known[since >= 0].drop(columns="event_day")


def cohort_on(patients: pd.DataFrame, day: object, model: SavedModel | None = None) -> Cohort:
    with quietly():
        return Cohort.from_frame(
            known_on(patients, day),
            "center",
            "days",
            "died",
            ["age"],
            365,
            1,
            start="start",
            benchmark_model=model,
        )


def monitored_program(seed: int = 4) -> tuple[pd.DataFrame, SavedModel]:
    """A synthetic program's patients of 2021, and its registry's risk model, for a CUSUM example.

    Patients who start from April to June have four times the usual hazard.

    Parameters
    ----------
    seed : int, default 4
        The seed of the random draws.

    Returns
    -------
    patients : DataFrame, a row per patient
        `center`, `start`, `age`, `days` and `died`, as known on the last day of the year.
    model : SavedModel
        A model of age, fitted to one year of 60 other centers.
    """
    rng = np.random.default_rng(seed)
    year = Programs(years=1)
    patients = year.patients(np.array([240]), rng).assign(center="Program")
    spring = patients["start"].dt.month.between(4, 6)
    patients.loc[spring, "event_day"] = np.ceil(patients["event_day"][spring] / 4 ** (1 / 0.7))
    return known_on(patients, "2021-12-31"), year.last_years_model(np.full(60, 200), rng)


def _signals(programs: Programs, monthly: bool, rng: np.random.Generator) -> FloatArray:
    """Counts by volume: all centers, those that ever signal, and those whose signal vanishes."""
    volumes = np.repeat(VOLUMES, CENTERS)
    model = programs.last_years_model(volumes, rng)
    patients = programs.patients(volumes, rng)
    ends = pd.date_range(FIRST_DAY, periods=12 * programs.years, freq="ME")
    runs = []
    for end in ends if monthly else ends[-1:]:
        table = cusum(cohort_on(patients, end, model), programs.hazard_ratio, until=ends[-1])
        # A program that has no patients yet has no row.
        runs.append(is_flagged(table["flag"].reindex(map(str, range(len(volumes))))))
    signals = np.array(runs)
    went = (signals[:-1] & ~signals[1:]).any(axis=0)
    found = np.column_stack([np.ones(len(volumes)), signals.any(axis=0), went])
    return totals_by(np.searchsorted(VOLUMES, volumes), len(VOLUMES), found)


def monthly_cusum(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """The share of programs with a false CUSUM signal over a planned span of monitoring.

    The first design makes every monthly run, and shows that a signal never vanishes in a later run.
    So the other designs make only the last run, which has every signal.
    """
    designs = {
        "Five years, with every monthly run made": (Programs(), 12),
        "Five years": (Programs(), 300),
        "One year": (Programs(years=1), 300),
        "Growing by 15% a year": (Programs(growth=0.15), 150),
        "A fifth of the events on day 0": (Programs(day_zero=0.2), 150),
        "The chart for a halved hazard": (Programs(hazard_ratio=0.5), 150),
    }
    parts = {}
    for seed, (name, (programs, replicates)) in enumerate(designs.items()):
        if quick and programs.years > 1:
            continue
        task = partial(_signals, programs, seed == 0)
        results = runner.run(task, 2 if quick else replicates, 2200 + seed)
        parts[name] = summary(results, ["centers", "signal", "went"]).assign(
            patients_a_year=VOLUMES,
            signals_that_went=results.stacked()[..., 2].sum(axis=0).astype(int),
        )
    table = by_condition(parts, "design").rename(columns={"signal_error": "error"})
    return table[
        ["design", "patients_a_year", "signal", "error", "signals_that_went", "replicates"]
    ]

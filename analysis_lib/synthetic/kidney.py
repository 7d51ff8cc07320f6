"""A synthetic cohort like the thesis's: invented patients, known center effects."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from analysis_lib.arrays import FloatArray
from analysis_lib.errors import InputError, require_between, require_count
from analysis_lib.synthetic.draws import center_sizes, systematic
from analysis_lib.synthetic.kidney_patients import kidney_patients

DATA_CLOSED = np.datetime64("2021-12-31")
SMALLEST = 25
# Conditional log hazard ratios, set so that the univariate ones come near Tables 2.3 and 2.4.
PER_UNIT = {
    "age": 0.0135,
    "bmi": 0.008,
    "donor_age": -0.001,
    "donor_creatinine": -0.035,
    "donor_weight": -0.001,
    "cold_ischemia": 0.011,
    "waitlist_years": 0.019,
    "dialysis_years": 0.019,
}
PER_LEVEL: dict[str, dict[object, float]] = {
    "a_mismatch": {1: 0.08, 2: 0.05},
    "b_mismatch": {1: 0.15, 2: 0.155},
    "dr_mismatch": {1: 0.18, 2: 0.295},
    "donor_sex": {"Female": -0.02},
    "donor_race": {"Black": 0.12},
    "donor_hcv": {"Yes": -0.24},
    "donor_diabetes": {"Yes": 0.13},
    "sex": {"Female": -0.165},
    "race": {"Hispanic": 0.13, "Black": 0.385, "Others": 0.295},
    "hcv": {"Yes": 0.12},
    "diabetes": {"Yes": 0.2},
    "blood_type": {"AB": -0.12, "B": 0.0, "O": 0.02},
    "malignancy": {"Yes": 0.01},
    "diagnosis": {"Diabetes": 0.05, "Glomerular": -0.08, "Polycystic": -0.3},
    "copd": {"Yes": 0.25},
    "insurance": {"Private": -0.1},
}
PER_LOG_KDRI = 0.88
ON_DIALYSIS = 0.22
SHORT_WAIT = 0.19  # under three months
BALANCED = [
    "hcv", "donor_hcv", "donor_diabetes", "donor_race", "malignancy", "diabetes", "sex",
    "donor_sex", "race", "dr_mismatch", "a_mismatch", "b_mismatch", "blood_type", "dialysis_years",
]  # fmt: skip


class Synthetic(NamedTuple):
    """A generated data set, and each center's true log hazard ratio."""

    patients: pd.DataFrame
    effects: pd.DataFrame


def log_hazard(patients: pd.DataFrame) -> FloatArray:
    """The true patient-level score. It has terms that the thesis's model leaves out."""
    score = PER_LOG_KDRI * np.log(patients["kdri"]) + ON_DIALYSIS * (patients["dialysis_years"] > 0)
    score += SHORT_WAIT * (patients["waitlist_years"] < 0.25)
    score += patients[list(PER_UNIT)] @ pd.Series(PER_UNIT)
    for name, effects in PER_LEVEL.items():
        score += patients[name].map(effects).fillna(0.0)
    return (score - score.mean()).to_numpy()


def baseline(days: np.ndarray) -> FloatArray:
    """The cumulative hazard up to a scale: steep in the weeks after surgery, then level."""
    return 0.022 * -np.expm1(-((days / 60) ** 0.6)) + 0.0205 * days / 365.25


def kidney_cohort(
    patients: int = 65_266,
    centers: int = 201,
    small_centers: int = 41,
    center_sd: float = 0.25,
    event_rate: float = 0.106,
    seed: int = 2023,
) -> Synthetic:
    """Generate deceased-donor kidney transplants of 2016-2020, followed to the end of 2021.

    Parameters
    ----------
    patients, centers : int
        The size of the cohort in centers with at least 25 patients.
    small_centers : int
        Further centers, with 1 to 24 patients each.
    center_sd : float
        The standard deviation of the centers' true log hazard ratios.
    event_rate : float
        The share of patients with a graft failure over the whole follow-up.
    """
    require_count("centers", centers, 2)
    require_count("patients", patients, SMALLEST * centers)
    require_count("small_centers", small_centers, 0)
    require_count("seed", seed, 0)
    require_between("event_rate", event_rate, 0, 0.9)
    if not 0 <= center_sd <= 2:
        raise InputError(f"center_sd must lie between 0 and 2, not {center_sd!r}.")
    rng = np.random.default_rng(seed)
    small = rng.integers(1, SMALLEST, small_centers)
    sizes = rng.permutation(np.append(center_sizes(patients, centers, SMALLEST), small))
    center = np.repeat(np.arange(len(sizes)), sizes)
    table = kidney_patients(center, rng)
    effect = rng.normal(0, center_sd, len(sizes))

    # Each patient is followed until lost, or until the data were closed.
    loss_per_day = rng.lognormal(np.log(0.025), 0.7, len(sizes)) / 365.25
    closed = (DATA_CLOSED - table["transplant_date"].to_numpy()) / np.timedelta64(1, "D")
    followed = np.minimum(closed, np.ceil(rng.exponential(1 / loss_per_day[center])))

    # Scale the risks so that the mean probability of a failure is the event rate.
    risk = np.exp(log_hazard(table) + effect[center])
    exposure = risk * baseline(followed)
    risk *= optimize.brentq(lambda k: -np.expm1(-k * exposure).mean() - event_rate, 0, 1e9)
    probability = -np.expm1(-risk * baseline(followed))

    # Systematic sampling keeps each patient's probability, and brings the tables' event columns
    # near their targets for any seed. Its order ignores centers, whose counts stay noisy.
    order = np.lexsort([rng.random(len(table)), *(table[name] for name in reversed(BALANCED))])
    failed = systematic(probability, order, rng)

    # Draw the day of a failure, given that it falls within the follow-up.
    hazard_at_failure = -np.log1p(-rng.random(len(table)) * probability) / risk
    failure_day = np.searchsorted(baseline(np.arange(followed.max() + 1)), hazard_at_failure)

    ids = np.char.mod("C%03d", np.arange(1, len(sizes) + 1))
    table.insert(0, "center", ids[center])
    table.insert(1, "graft_days", np.where(failed, failure_day, followed).astype(int))
    table.insert(2, "graft_failed", failed.astype(int))
    effects = pd.DataFrame({"center": ids, "patients": sizes, "log_hazard_ratio": effect.round(6)})
    return Synthetic(table, effects)

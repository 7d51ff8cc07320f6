"""Invented kidney donors and recipients, with the margins of the thesis's Tables 2.1 and 2.2.

Each variable is a printed margin laid over a latent normal. Shared latent terms make the
associations, and a term per center makes case mix differ between centers. Tails, and the
variables that the thesis lists without a table, are assumptions.
"""

import numpy as np
import pandas as pd

from analysis_lib.arrays import FloatArray, IntArray
from analysis_lib.patients.kdri import kdri
from analysis_lib.synthetic.draws import top, with_quantiles, with_shares

FIRST_DAY = np.datetime64("2016-01-01")
LAST_DAY = np.datetime64("2020-12-31")
LEVELS = (0.0002, 0.02, 0.25, 0.5, 0.75, 0.98, 0.9998)
# Quantiles of the years on dialysis and on the list. The extra points put the quartiles of those
# with a graft failure in place.
_DIALYSIS = {
    0.01: 0.0, 0.255: 0, 0.285: 0.26, 0.315: 0.3, 0.5: 1.11, 0.535: 1.38, 0.56: 1.45, 0.75: 3.2,
    0.78: 3.64, 0.98: 10, 0.9998: 24,
}  # fmt: skip
_WAITING = {
    0.0002: 0.0, 0.02: 0.01, 0.212: 0.27, 0.238: 0.29, 0.25: 0.33, 0.47: 1.42, 0.5: 1.51,
    0.735: 3.68, 0.75: 3.74, 0.98: 8.5, 0.9998: 16,
}  # fmt: skip


def _spread(latent: FloatArray, *quantiles: float, digits: int = 0) -> FloatArray:
    return with_quantiles(latent, dict(zip(LEVELS, quantiles, strict=True)), digits)


def _yes_no(chosen: np.ndarray) -> np.ndarray:
    return np.where(chosen, "Yes", "No")


def kidney_patients(center: IntArray, rng: np.random.Generator) -> pd.DataFrame:
    """A donor, a recipient and a transplant date for each entry of `center`."""

    def noise(between_centers: float = 0.0) -> FloatArray:
        shift = rng.normal(0, between_centers, center.max() + 1)[center]
        return (shift + rng.normal(size=len(center))) / np.hypot(1, between_centers)

    when = noise()
    donor_age = noise(0.22)
    recipient_age = noise(0.18)
    match = noise()
    recipient_age = 0.35 * donor_age + 0.94 * recipient_age  # older kidneys go to older patients
    span = (LAST_DAY - FIRST_DAY).astype(int)
    day = _spread(when, *(span * np.array([0, 0.024, 0.28, 0.54, 0.78, 0.983, 1])))
    date = FIRST_DAY + day.astype("timedelta64[D]")

    # The donors.
    donor_female = top(noise() + 0.15 * donor_age, 25066 / 65266)
    donor_tall = noise() - 1.9 * donor_female + 0.9 * np.minimum(donor_age + 1.3, 0)
    donor_heavy = noise() + 0.48 * donor_tall + 0.2 * donor_age
    donor: dict[str, np.ndarray] = {
        "age": _spread(donor_age, 9, 15, 28, 39, 51, 66, 79),
        "height": _spread(donor_tall, 135, 151, 163.4, 172, 178.4, 191, 205),
        "weight": _spread(donor_heavy, 34, 48, 68, 81, 96, 136, 185, digits=1),
        "creatinine": _spread(
            noise() - 0.5 * donor_female, 0.2, 0.36, 0.7, 0.94, 1.4, 5, 12, digits=2
        ),
        "black": top(noise(0.3) - 0.1 * donor_age, 8823 / 65266),
        "hcv": top(noise(0.3) + 0.4 * when - 0.1 * donor_age, 3397 / 65266),
        "diabetes": top(noise() + 0.5 * donor_age + 0.2 * donor_heavy, 5007 / 65266),
        "hypertension": top(noise() + 0.8 * donor_age + 0.2 * donor_heavy, 0.33),
        "stroke": top(noise() + 0.55 * donor_age, 0.29),
        "circulatory_death": top(noise(0.2) + 0.1 * when, 0.28),
    }

    # The recipients.
    female = top(noise(), 25806 / 65266)
    race = np.full(len(center), "Black", dtype=object)
    rest = ~top(noise(0.6) - 0.12 * recipient_age, 21704 / 65266)
    race[rest] = with_shares(noise(0.6)[rest], {"Others": 25876, "Hispanic": 12706, "Asian": 4980})
    tall = noise() - 1.9 * female - 0.7 * np.isin(race, ["Asian", "Hispanic"])
    heavy = noise() + 0.1 * recipient_age - 0.5 * (race == "Asian")
    height = _spread(tall, 140, 150, 163, 170, 178, 191, 204)
    weight = (
        _spread(heavy, 15.5, 18.8, 24.4, 28.1, 32.1, 39.5, 47, digits=2) * height**2 / 1e4
    ).round(1)
    diabetes = top(noise() + 0.4 * recipient_age + 0.25 * heavy, 25423 / 65266)
    diagnosis = np.where(
        diabetes & top(noise(), 0.8),
        "Diabetes",
        with_shares(
            noise() - 0.6 * (race == "Black"),
            {"Hypertension": 35, "Other": 28, "Glomerular": 26, "Polycystic": 11},
        ),
    )
    dialysis = noise(0.2) + 0.3 * (race == "Black") - 0.1 * recipient_age
    payer = noise(0.3) + 0.4 * dialysis + 0.2 * recipient_age

    def mismatches(*counts: int) -> np.ndarray:
        return with_shares(noise() + 0.7 * match, dict(zip("012", counts, strict=True))).astype(int)

    columns = {
        "transplant_date": date,
        "year": date.astype("datetime64[Y]").astype(int) + 1970,
        "a_mismatch": mismatches(6606, 25381, 33279),
        "b_mismatch": mismatches(3967, 15940, 45359),
        "dr_mismatch": mismatches(9514, 31566, 24186),
        "cold_ischemia": _spread(
            noise(0.35) + 0.1 * donor_age, 1, 4, 11.3, 17, 22.3, 37, 62, digits=1
        ),
        "donor_sex": np.where(donor_female, "Female", "Male"),
        "donor_race": np.where(donor["black"], "Black", "Non-Black"),
        **{
            f"donor_{name}": _yes_no(values) if values.dtype == bool else values
            for name, values in donor.items()
            if name != "black"
        },
        "kdri": kdri({name: values.astype(float) for name, values in donor.items()}).round(6),
        "age": _spread(recipient_age, 18, 24, 45, 56, 64, 75, 86),
        "sex": np.where(female, "Female", "Male"),
        "race": race,
        "hcv": _yes_no(top(noise() + 0.3 * donor["hcv"], 525 / 65266)),
        "height": height,
        "weight": weight,
        "bmi": (weight / height**2 * 1e4).round(1),
        "diabetes": _yes_no(diabetes),
        "blood_type": with_shares(noise(), {"A": 22854, "AB": 3395, "B": 9394, "O": 29623}),
        "malignancy": _yes_no(top(noise() + 0.4 * recipient_age, 5993 / 65266)),
        "waitlist_years": with_quantiles(noise(0.35) - 0.25 * dialysis, _WAITING, digits=2),
        "dialysis_years": with_quantiles(dialysis, _DIALYSIS, digits=2),
        "diagnosis": diagnosis,
        "copd": _yes_no(top(noise() + 0.3 * recipient_age, 0.015)),
        "hypertension": _yes_no(top(noise(), 0.85) | (diagnosis == "Hypertension")),
        "insurance": with_shares(payer, {"Private": 20, "Other": 9, "Medicare": 71}),
    }
    return pd.DataFrame(columns)

"""A small invented liver registry, exported as a European spreadsheet would save it."""

import numpy as np
import pandas as pd

from analysis_lib.synthetic.draws import center_sizes

CLOSED = np.datetime64("2023-12-31")
HOSPITALS = [
    "007", "012", "031", "044", "058", "063", "NA", "Érable",
    "Bergsjö", "Côte Nord", "Lindenhöhe", "Río Claro", "Sør", "Westmoor",
]  # fmt: skip
INDICATIONS = {"Alcohol": 0.0, "Cancer": 0.3, "Viral": 0.1, "Cholestatic": -0.3, "Acute": 0.4}


def liver_registry(patients: int = 2400, seed: int = 7) -> pd.DataFrame:
    """The registry as a clean table, a row per transplant."""
    rng = np.random.default_rng(seed)
    sizes = rng.permutation(center_sizes(patients, len(HOSPITALS), smallest=12))
    hospital = np.repeat(np.arange(len(sizes)), sizes)

    def days(counts: np.ndarray) -> np.ndarray:
        return np.ceil(np.minimum(counts, 40_000)).astype("timedelta64[D]")

    # Draw the patients and their donors. A few patients are children.
    start = np.datetime64("2014-01-01") + days(rng.uniform(0, 2555, patients))
    age = np.where(
        rng.random(patients) < 0.04,
        rng.uniform(12, 18, patients),
        18 + 56 * rng.beta(4, 2, patients),
    )
    female = rng.random(patients) < 0.35
    height = rng.normal(176 - 13 * female, 7).round()
    meld = np.clip(
        rng.gamma(5, 3.6, patients) + rng.normal(0, 2, len(sizes))[hospital], 6, 40
    ).round()
    indication = rng.choice(list(INDICATIONS), patients, p=[0.3, 0.28, 0.2, 0.14, 0.08])
    donor_age = 16 + 66 * rng.beta(3, 2.5, patients)
    cold = rng.gamma(9, 0.9, patients)

    # Draw the outcomes. The hospitals truly differ, and a failure is a death or a new transplant.
    score = 0.02 * (age - 55) + 0.035 * (meld - 18) + 0.012 * (donor_age - 52) + 0.04 * (cold - 8)
    score += (
        pd.Series(indication).map(INDICATIONS).to_numpy() + rng.normal(0, 0.3, len(sizes))[hospital]
    )
    failure = start + days(365.25 * (rng.exponential(size=patients) / 0.115 / np.exp(score)) ** 2)
    last_seen = np.minimum(CLOSED, start + days(rng.exponential(12_000, patients)))
    failed = failure <= last_seen
    regrafted = rng.random(patients) < 0.25
    never = np.datetime64("NaT", "D")
    columns = {
        "Patient ID": [f"L{k:05d}" for k in rng.permutation(patients)],
        "Hospital": np.array(HOSPITALS)[hospital],
        "Born": start - days(age * 365.25),
        "Transplanted": start,
        "Retransplanted": np.where(failed & regrafted, failure, never),
        "Died": np.where(failed & ~regrafted, failure, never),
        "Last seen": np.minimum(failure, last_seen),
        "Sex": np.where(female, "F", "M"),
        "Height": height,
        "Weight": (rng.normal(26, 4, patients).clip(16) * height**2 / 1e4).round(1),
        "MELD": meld,
        "Indication": indication,
        "Donor age": donor_age.round(),
        "Cold time": cold.round(1),
    }
    return pd.DataFrame(columns).sort_values("Patient ID", ignore_index=True)


def liver_export(seed: int = 7) -> bytes:
    """The registry as a messy CSV: a title, decimal commas, Windows-1252 and missing codes."""
    table = liver_registry(seed=seed)
    rng = np.random.default_rng(seed + 1)

    def some(share: float) -> np.ndarray:
        return rng.random(len(table)) < share

    table["Indication"] = table["Indication"].mask(
        some(0.05), table["Indication"].str.upper() + " "
    )
    table["Sex"] = table["Sex"].mask(some(0.03), table["Sex"].str.lower())
    table["MELD"] = table["MELD"].mask(some(0.01) | some(0.2) & (table["Hospital"] == "Sør"), 999)
    table["Cold time"] = table["Cold time"].mask(some(0.08))
    text = table.to_csv(
        sep=";",
        decimal=",",
        float_format="%g",
        date_format="%d.%m.%Y",
        index=False,
        lineterminator="\r\n",
    )
    lines = text.splitlines(keepends=True)
    lines.insert(1200, ";" * (table.shape[1] - 1) + "\r\n")  # an empty row
    title = "Synthetic liver registry: invented patients\r\n\r\n"
    return (title + "".join(lines)).encode("cp1252")

"""The Model for End-Stage Liver Disease, in the three versions that the OPTN has used."""

import numpy as np
import pandas as pd

_ALWAYS = ("bilirubin", "inr", "creatinine", "dialysis")
NEEDS = {
    "meld": _ALWAYS,
    "meld-na": (*_ALWAYS, "sodium"),
    "meld-3.0": (*_ALWAYS, "sodium", "albumin", "sex"),
}
# The floors and caps would hide a missing code or another unit, such as µmol/L or g/L. These
# limits are wide enough for any living patient, and catch those.
POSSIBLE = {
    "bilirubin": (0, 150, "mg/dL"),
    "inr": (0.1, 100, ""),
    "creatinine": (0, 50, "mg/dL"),
    "sodium": (80, 200, "mmol/L"),
    "albumin": (0.1, 12, "g/dL"),
    "age_at_listing": (0, 120, "years"),
    "otherwise": (-20, 100, "points"),  # a registry may store the score before it is held to 6-40
}
FEMALE = {"f": 1, "female": 1, "m": 0, "male": 0}


def meld(patients: pd.DataFrame, formula: str) -> pd.Series:
    """Each patient's score, as a whole number from 6 to 40.

    `patients` has the columns that the formula `NEEDS`, with 1 for dialysis and for the female
    sex. An incomplete row takes the score in the column `otherwise`, or else has none.
    The coefficients, floors and caps are part of each formula, as docs/study-file.md lists them.

    References
    ----------
    Kamath PS, et al. (2001). A model to predict survival in patients with end-stage liver disease.
    Hepatology 33, 464-470.

    Kim WR, et al. (2021). MELD 3.0: the Model for End-Stage Liver Disease updated for the modern
    era. Gastroenterology 161, 1887-1895.
    """
    # The laboratory values enter as logs, within their limits. Dialysis counts as the cap.
    cap = 3 if formula == "meld-3.0" else 4
    creatinine = np.log(patients["creatinine"].clip(1, cap).mask(patients["dialysis"] == 1, cap))
    bilirubin = np.log(patients["bilirubin"].clip(lower=1))
    inr = np.log(patients["inr"].clip(lower=1))
    score = _rounded(9.57 * creatinine + 3.78 * bilirubin + 11.2 * inr + 6.43)
    # MELD-Na adjusts that score for low sodium, and MELD 3.0 replaces it.
    if formula != "meld":
        sodium = 137 - patients["sodium"].clip(125, 137)
    if formula == "meld-na":
        score = score.mask(score > 11, score + 1.32 * sodium - 0.033 * score * sodium)
    if formula == "meld-3.0":
        albumin = 3.5 - patients["albumin"].clip(1.5, 3.5)
        female_or_child = (patients["sex"] == 1) | (patients.get("age_at_listing", 18) < 18)
        score = 6 + 1.33 * female_or_child + 4.56 * bilirubin + 9.09 * inr + 11.14 * creatinine
        score += (0.82 - 0.24 * bilirubin) * sodium + (1.85 - 1.83 * creatinine) * albumin
    complete = patients.drop(columns="otherwise", errors="ignore").notna().all(axis=1)
    return _rounded(score.where(complete, patients.get("otherwise", np.nan))).clip(6, 40)


def _rounded(score: pd.Series) -> pd.Series:
    """The nearest whole number. A half goes up, where NumPy would take it to the even one."""
    return np.floor(score + 0.5)

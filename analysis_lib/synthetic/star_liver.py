"""Synthetic liver transplants in the layout of STAR's LIVER_DATA, with rows to exclude."""

from pathlib import Path

import numpy as np
import pandas as pd

from analysis_lib.files import write_whole
from analysis_lib.synthetic.liver import liver_registry

_DIAGNOSES = {"Alcohol": 4215, "Cancer": 4401, "Viral": 4204, "Cholestatic": 4220, "Acute": 4100}
# The columns that have no bearing on the outcome: each code, and its share of the rows.
_SHARES: dict[str, dict] = {
    "DON_TY": {"C": 0.95, "L": 0.05},
    "MULTIORG": {".": 0.92, "Y": 0.08},
    "PREV_TX": {"N": 0.95, "Y": 0.05},
    "ETHCAT": {1: 0.7, 2: 0.09, 4: 0.16, 5: 0.05},
    "ABO": {"O": 0.45, "A": 0.37, "B": 0.13, "AB": 0.05},
    "DIAB": {1: 0.7, 3: 0.28, 998: 0.02},
    "MED_COND_TRR": {3: 0.65, 2: 0.2, 1: 0.15},
    "FUNC_STAT_TRR": {2080: 0.25, 2060: 0.4, 2020: 0.32, 998: 0.03},
    "END_STAT": {6228: 0.96, 6011: 0.04},
    "EXC_HCC": {"non-HCC": 0.95, "HCC": 0.05},
    "DIAL_TX": {"N": 1},
    "ON_VENT_TRR": {0: 0.95, 1: 0.05},
    "ASCITES_TX": {1: 0.25, 2: 0.45, 3: 0.3},
    "PORTAL_VEIN_TRR": {"N": 0.86, "Y": 0.14},
    "PREV_AB_SURG_TRR": {"N": 0.52, "Y": 0.45, "U": 0.03},
    "TX_PROCEDUR_TY": {701: 0.96, 703: 0.04},
    "COD_CAD_DON": {1: 0.4, 2: 0.28, 3: 0.29, 999: 0.03},
    "NON_HRT_DON": {"N": 0.9, "Y": 0.1},
}


def liver_delivery(folder: Path, patients: int = 9000, seed: int = 7) -> Path:
    """Write a synthetic liver registry in the layout of a UNOS STAR file, to try the liver preset.

    Parameters
    ----------
    folder : Path
        An existing folder, which gets LIVER_DATA.DAT and its layout LIVER_DATA.htm.
    patients : int, default 9000
        The number of transplants. Rows for candidates without a transplant are added.
    seed : int, default 7
        The seed of the random draws.

    Returns
    -------
    Path
        The data file.
    """
    clean = liver_registry(patients, seed)
    rng = np.random.default_rng(seed + 1)
    points = (clean["MELD"] - 6.43).clip(lower=0)  # shared among the three laboratory values
    table = pd.DataFrame(
        {
            "CTR_CODE": [f"{31 * k + 124:05}" for k in pd.factorize(clean["Hospital"])[0]],
            "ORGAN": "LI",
            "TX_DATE": clean["Transplanted"].dt.strftime("%m/%d/%Y"),
            "GTIME": (clean["Last seen"] - clean["Transplanted"]).dt.days,
            "GSTATUS": clean[["Retransplanted", "Died"]].notna().any(axis=1) * 1,
            "AGE": (clean["Transplanted"] - clean["Born"]).dt.days // 365.25,
            "GENDER": clean["Sex"],
            "BMI_CALC": (clean["Weight"] / (clean["Height"] / 100) ** 2).round(1),
            "DIAG": clean["Indication"].map(_DIAGNOSES),
            "FINAL_MELD_PELD_LAB_SCORE": clean["MELD"],
            "TBILI_TX": np.exp(0.35 * points / 3.78).round(1),
            "INR_TX": np.exp(0.35 * points / 11.2).round(2),
            "CREAT_TX": np.exp(0.3 * points / 9.57).round(2),
            "FINAL_DIALYSIS_PRIOR_WEEK": np.where(clean["MELD"] == 40, "Y", "N"),
            "FINAL_SERUM_SODIUM": rng.normal(136, 4, patients).round(),
            "ALBUMIN_TX": rng.normal(3.1, 0.5, patients).round(1),
            "AGE_DON": clean["Donor age"],
            "COLD_ISCH": clean["Cold time"].mask(rng.random(patients) < 0.02),
        }
        | {name: rng.choice(list(s), patients, p=list(s.values())) for name, s in _SHARES.items()}
    )
    waiting = table[["AGE", "GENDER", "ABO"]].sample(frac=0.6, random_state=rng)
    text = pd.concat([table, waiting]).to_csv(
        sep="\t", header=False, index=False, na_rep=".", float_format="%g", lineterminator="\n"
    )
    names = "".join(f"<tr><td>{name}</td></tr>" for name in table)
    write_whole(folder / "LIVER_DATA.htm", f"<table><tr><th>LABEL</th></tr>{names}</table>")
    write_whole(folder / "LIVER_DATA.DAT", text)
    return folder / "LIVER_DATA.DAT"

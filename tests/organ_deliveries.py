"""Invented liver, heart and lung recipients, as a clean table and in each registry's layout.

Nothing here reads a preset: the names and codes are typed again, so that a slip in either shows.
"""

import math

import numpy as np
import pandas as pd
import pyreadstat

from tests.deliveries import write_star

YN, BINARY = {"No": "N", "Yes": "Y"}, {"No": 0, "Yes": 1}
# clean name: STAR name, SRTR name, and each level's codes or else a number's median and spread
EVERY_ORGAN = {
    "sex": ("GENDER", "CAN_GENDER", {"Male": "M", "Female": "F"}),
    "blood_type": ("ABO", "CAN_ABO", {"O": "O", "A": ["A", "A1"], "B": "B", "AB": "A2B"}),
    "bmi": ("BMI_CALC", "REC_BMI", (27, 0.15)),
    "diabetes": ("DIAB", "CAN_DIAB_TY", {"No": 1, "Yes": [2, 3, 4, 5], "Unknown": 998}),
    "condition": (
        "MED_COND_TRR",
        "REC_MED_COND",
        {"Not in hospital": 3, "In hospital": 2, "Intensive care": 1},
    ),
    "function": (
        "FUNC_STAT_TRR",
        "REC_FUNCTN_STAT",
        {
            "Independent": [1, 2080, 2100],
            "Needs some help": [2, 2050, 2070, 4060],
            "Dependent": [3, 2010, 2040],
            "Unknown": [996, 998],
        },
    ),
    "donor_age": ("AGE_DON", "DON_AGE", (38, 0.25)),
    "donor_death": (
        "COD_CAD_DON",
        "DON_CAD_DON_COD",
        {"Head trauma": 3, "Anoxia": 1, "Stroke": 2, "Other": [4, 999]},
    ),
    "circulatory_death": ("NON_HRT_DON", "DON_NON_HR_BEAT", YN),
}
THORACIC = {
    "creatinine": ("CREAT_TRR", "REC_CREAT", (1.1, 0.3)),
    "bilirubin": ("TBILI", "REC_TOT_BILI", (0.8, 0.5)),
    "ecmo": ("ECMO_TRR", "REC_ECMO", BINARY),
    "ventilator": ("VENTILATOR_TRR", "REC_VENTILATOR", BINARY),
    "dialysis": ("DIAL_AFTER_LIST", "REC_DIAL", YN),
    "pulmonary_pressure": ("HEMO_PA_MN_TRR", "REC_PULM_ART_MEAN", (26, 0.25)),
    "ischemia": ("ISCHTIME", "REC_HR_ISCH", (4, 0.25)),
}
LIVER_DIAGNOSES = {
    "Alcohol": [4215, 4218, 4219],
    "Hepatitis B or C": [4202, 4204, 4216],
    "Fatty liver or cryptogenic": [4213, 4214],
    "Other": [999, 4405],
    "Cholestatic": [4220, 4241],
    "Autoimmune or metabolic": [4212, 4315],
    "Acute failure": [4100, 4110],
}
HEART_DIAGNOSES = {
    "Dilated": [1000, 1008, 1049],
    "Ischemic": [1007, 1200],
    "Restrictive or hypertrophic": [1050, 1201],
    "Congenital": [1203, 1207],
    "Other": [999, 1202],
}
HEART_STATUSES = {
    "New 1 or 2": [2110, 2120],
    "New 3": 2130,
    "New 4 to 6": [2140, 2160],
    "Old 1A or 1": [2010, 2090],
    "Old 1B": 2020,
    "Old 2": 2030,
}
DEVICES = {
    "No device": 1,
    "Left or unspecified": [2, 6],
    "Right or both or artificial heart": [3, 4, 5],
}
LUNG_GROUPS = {
    "Restrictive": [1604, 1616, 402],
    "Obstructive": [1607, 105],
    "Cystic fibrosis": 1602,
    "Vascular": [1601, 200],
}
FIELDS = {
    "liver": EVERY_ORGAN
    | {
        "diagnosis": ("DIAG", "REC_DGN", LIVER_DIAGNOSES),
        "bilirubin": ("TBILI_TX", "CAN_LAST_BILI", (4, 0.8)),
        "creatinine": ("CREAT_TX", "CAN_LAST_SERUM_CREAT", (1.3, 0.5)),
        "inr": ("INR_TX", "CAN_LAST_INR", (1.6, 0.3)),
        "albumin": ("ALBUMIN_TX", "CAN_LAST_ALBUMIN", (3, 0.15)),
        "sodium": ("FINAL_SERUM_SODIUM", "CAN_LAST_SERUM_SODIUM", (135, 0.03)),
        "status_1": ("END_STAT", "CAN_LAST_STAT", {"No": [6215, 6228, 6240], "Yes": [6010, 6011]}),
        "dialysis": ("FINAL_DIALYSIS_PRIOR_WEEK", "CAN_LAST_DIAL_PRIOR_WEEK", YN),
        "ventilator": ("ON_VENT_TRR", "REC_VENTILATOR", BINARY),
        "portal_vein_thrombosis": ("PORTAL_VEIN_TRR", "REC_PORTAL_VEIN", YN | {"Unknown": "U"}),
        "abdominal_surgery": ("PREV_AB_SURG_TRR", "REC_PREV_ABDOM_SURG", YN),
        "ascites": ("ASCITES_TX", "CAN_LAST_ASCITES", {"Absent": 1, "Slight": 2, "Moderate": 3}),
        "graft_type": (
            "TX_PROCEDUR_TY",
            "REC_TX_PROCEDURE_TY",
            {"Whole": 701, "Partial or split": [702, 703]},
        ),
        "ischemia": ("COLD_ISCH", "REC_COLD_ISCH_TM", (6, 0.3)),
    },
    "heart": EVERY_ORGAN
    | THORACIC
    | {
        "diagnosis": ("DIAG", "REC_DGN", HEART_DIAGNOSES),
        "status": ("END_STAT", "CAN_LAST_STAT", HEART_STATUSES),
        "assist_device": ("VAD_DEVICE_TY_TRR", "REC_VAD_TY", DEVICES),
        "balloon_pump": ("IABP_TRR", "REC_IABP", BINARY),
        "inotropes": ("INOTROPES_TRR", "REC_INOTROP", BINARY),
    },
    "lung": EVERY_ORGAN
    | THORACIC
    | {
        "diagnosis_group": ("DIAG", "REC_DGN", LUNG_GROUPS),
        "fev1": ("FEV1_TRR", "REC_FEV1", (38, 0.3)),
        "fvc": ("FVC_TRR", "REC_FVC", (48, 0.2)),
        "steroids": ("STEROID", "REC_CHRONIC_STEROIDS", YN),
        "donor_smoked": ("HIST_CIG_DON", "DON_HIST_CIGARETTE_GT20_PKYR", YN),
        "procedure": (
            "TX_PROCEDUR_TY",
            "REC_TX_PROCEDURE_TY",
            {"Double or lobes": [603, 604, 605], "Single": [601, 602]},
        ),
    },
}
CODE = {"liver": "LI", "heart": "HR", "lung": "LU"}
CENTERS = ["00124", "00775", "01240", "13020", "20491", "24800"]
WORST = CENTERS[0]
OUTSIDERS = 12  # rows of each kind that a preset must leave out


def meld(row):
    creatinine = 4 if row["dialysis"] == "Yes" else min(max(row["creatinine"], 1), 4)
    logs = [math.log(max(value, 1)) for value in (creatinine, row["bilirubin"], row["inr"])]
    return min(int(10 * (0.957 * logs[0] + 0.378 * logs[1] + 1.12 * logs[2] + 0.643) + 0.5), 40)


def clean_patients(organ, n=900, seed=0):
    """The patients whom a preset must keep. The center `WORST` has three times the hazard."""
    rng = np.random.default_rng(seed)
    clean = pd.DataFrame({"center": rng.choice(CENTERS, n), "age": rng.integers(18, 75, n)})
    for name, (_, _, values) in FIELDS[organ].items():
        if isinstance(values, dict):
            shares = 1 / np.arange(1, len(values) + 1) ** (2 if len(values) == 2 else 1)
            clean[name] = rng.choice(list(values), n, p=shares / shares.sum())
        else:
            clean[name] = rng.lognormal(np.log(values[0]), values[1], n).round(1)
    clean["date"] = pd.Timestamp("2009-01-01") + pd.to_timedelta(rng.integers(0, 4000, n), "D")
    clean["year"] = clean["date"].dt.year
    if organ == "liver":
        clean["meld"] = clean.apply(meld, axis=1)
        clean["hcc"] = rng.choice(["No", "Yes"], n, p=[0.7, 0.3])
    risk = np.exp(0.02 * (clean["age"] - 50)) * np.where(clean["center"] == WORST, 3, 1)
    failure, seen = np.ceil(rng.exponential(1400 / risk)), rng.integers(250, 2000, n)
    clean["days"], clean["failed"] = np.minimum(failure, seen), (failure <= seen) * 1
    # Of those whose graft fails, a third get another and live on.
    clean["died"] = clean["failed"] * (clean.index % 3 > 0)
    clean["days_alive"] = clean["days"] + 400 * (clean["failed"] - clean["died"])
    return clean


def _coded(clean, organ, which):
    rng, columns = np.random.default_rng(1), {}
    for name, field in FIELDS[organ].items():
        column = columns[field[which]] = clean[name].copy()
        for level, codes in field[2].items() if isinstance(field[2], dict) else ():
            chosen = clean[name] == level
            column[chosen] = rng.choice(np.atleast_1d(codes), chosen.sum()).tolist()
    return pd.DataFrame(columns).infer_objects().assign(DON_TY="C")


def _hcc_fields(clean):
    """Whose cancer is the primary diagnosis, and whose is recorded elsewhere only."""
    primary = (clean["hcc"] == "Yes") & (clean["diagnosis"] == "Other")
    return primary, (clean["hcc"] == "Yes") & ~primary


def _with_outsiders(table, changes):
    extra = [table.iloc[:OUTSIDERS].assign(**change) for change in changes]
    return pd.concat([table, *extra], ignore_index=True)


def star(clean, organ):
    """The patients come first and in order, and then the rows that must be left out."""
    table = _coded(clean, organ, 0).assign(
        ORGAN=CODE[organ],
        WL_ORG=np.where(clean.index % 50, CODE[organ], "HL"),
        CTR_CODE=clean["center"],
        LISTING_CTR_CODE=CENTERS[1],
        TX_DATE=clean["date"],
        MULTIORG="",
        PREV_TX=np.where(clean.index % 40, "N", ""),
        PREV_TX_ANY=np.where(clean.index % 30, "N", "Y"),
        AGE=clean["age"],
        ETHCAT=np.resize([1, 2, 1, 4, 5, 9, 998], len(clean)),
        GTIME=clean["days"],
        GSTATUS=clean["failed"],
        PTIME=clean["days_alive"],
        PSTATUS=clean["died"],
        PST_DIAL=np.where(clean["failed"], "Y", "N"),
    )
    waiting = {"ORGAN": "", "TX_DATE": table["TX_DATE"][:0], "DON_TY": "", "GTIME": np.nan}
    outsiders = [waiting, {"DON_TY": "L"}, {"DON_TY": "F"}, {"MULTIORG": "Y"}, {"AGE": 17}]
    outsiders += [{"PREV_TX": "Y"}, {"CTR_CODE": "Unknown"}]
    if organ == "liver":
        primary, elsewhere = _hcc_fields(clean)
        table["DIAG"] = table["DIAG"].mask(primary, 4401)
        table["EXC_HCC"] = np.where(elsewhere, "HCC", "non-HCC")
        table["FINAL_MELD_PELD_LAB_SCORE"] = clean["meld"] + 2  # as by a later formula
        table["DIAL_TX"] = ""
        return _with_outsiders(table, [*outsiders, {"TX_PROCEDUR_TY": 704}])
    groups = {"Obstructive": "A", "Vascular": "B", "Cystic fibrosis": "C", "Restrictive": "D"}
    table["GROUPING"] = clean["diagnosis_group"].map(groups) if organ == "lung" else ""
    other, failed_graft = ("LU", 1100) if organ == "heart" else ("HR", 1550)
    outsiders += [{"ORGAN": "HL"}, {"ORGAN": other}, {"DIAG": failed_graft}]
    return _with_outsiders(table, outsiders)


def srtr(clean, organ):
    """The patients come first and in order, and then the rows that must be left out."""
    earlier = f"REC_PREV_{CODE[organ]}"
    table = _coded(clean, organ, 1).assign(
        REC_TX_ORG_TY=CODE[organ],
        REC_CTR_CD=clean["center"],
        REC_TX_DT=clean["date"],
        REC_AGE_IN_MONTHS_AT_TX=clean["age"] * 12 + clean.index % 12,
        CAN_RACE=np.resize([8, 16, 8, 2000, 64, 24, 1024], len(clean)),
        CAN_PREV_TX=(clean.index % 30 == 0) * 1,
        REC_PREV_HL=0,
        REC_PORTAL_VEIN_THROMB=np.where(clean["failed"], "Y", ""),
        **{earlier: np.where(clean.index % 40, 0, np.nan)},
    )
    end = clean["date"] + pd.to_timedelta(clean["days"], "D")
    regrafted = clean["failed"] > clean["died"]
    for k, name in enumerate(["TFL_GRAFT_DT", "PERS_RETX"]):
        table[name] = end.where(regrafted & (clean.index % 2 == k))
    for k, name in enumerate(["PERS_OPTN_DEATH_DT", "PERS_SSA_DEATH_DT", "TFL_DEATH_DT"]):
        table[name] = end.where((clean["died"] == 1) & (clean.index // 3 % 3 == k))
    table["TFL_LAFUDATE"] = end
    outsiders = [{"REC_TX_ORG_TY": f"KI {CODE[organ]}"}, {"DON_TY": "L"}, {"DON_TY": "L"}]
    outsiders += [{"REC_AGE_IN_MONTHS_AT_TX": 215}, {earlier: 1}]
    if organ == "liver":
        primary, elsewhere = _hcc_fields(clean)
        table["REC_DGN"] = table["REC_DGN"].mask(primary, 4400)
        table["REC_DGN2"] = np.where(elsewhere & (clean.index % 2 == 0), 4401, np.nan)
        table["CANHX_MPXCPT_HCC_APPROVE_IND"] = (elsewhere & (clean.index % 2 == 1)) * 1
        table["CAN_LAST_SRTR_LAB_MELD"] = 6200 + clean["meld"] + 2
        return _with_outsiders(table, [*outsiders, {"REC_TX_PROCEDURE_TY": 705}])
    table["REC_HR_ISCH"] *= 60
    if organ == "lung":
        longer, left = table.pop("REC_HR_ISCH"), clean.index % 2 == 0
        shorter = (longer - 70).where(clean["procedure"] != "Single")
        table["REC_LU_LF_ISCH"] = longer.where(left, shorter)
        table["REC_LU_RT_ISCH"] = shorter.where(left, longer)
    outsiders += [{"REC_PREV_HL": 1}, {"REC_DGN": 1700 if organ == "heart" else 1599}]
    return _with_outsiders(table, outsiders)


def delivery(preset, clean):
    registry, organ = preset.split("-")
    return (star if registry == "unos" else srtr)(clean, organ)


def write(preset, table, folder):
    """STAR's text with its layout, or for SRTR the one SAS format that Python can write."""
    if preset.startswith("unos"):
        return write_star(table, folder, "LIVER_DATA" if "liver" in preset else "THORACIC_DATA")
    pyreadstat.write_xport(table, path := folder / "tx.xpt")
    return path

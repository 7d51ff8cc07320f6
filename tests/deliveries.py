"""The same invented patients as a UNOS STAR file, an SRTR TX_KI file and a clean table."""

import numpy as np
import pandas as pd

from analysis_lib.synthetic.kidney import kidney_cohort

YN, HISTORY, SEX = (
    {"Yes": "Y", "No": "N"},
    {"Yes": [2, 3, 5], "No": 1},
    {"Male": "M", "Female": "F"},
)
SEROLOGY = {"Yes": "P", "No": "N"}
BLOOD = {"A": ["A", "A1", "A2"], "AB": ["AB", "A1B"], "B": "B", "O": "O"}
DIAGNOSIS = {
    "Diabetes": [3011, 3070],
    "Hypertension": 3040,
    "Polycystic": 3008,
    "Glomerular": [3004, 3041],
    "Other": [999, 3050],
}
PAYER = {"Private": 1, "Medicare": [3, 4, 13], "Other": [2, 7]}
# clean name: STAR name, TX_KI name, STAR codes, TX_KI codes
FIELDS = {
    "center": ("CTR_CODE", "REC_CTR_CD", None, None),
    "transplant_date": ("TX_DATE", "REC_TX_DT", None, None),
    "listed": ("INIT_DATE", "CAN_LISTING_DT", None, None),
    "dialysed": ("DIALYSIS_DATE", "REC_DIAL_DT", None, None),
    "a_mismatch": ("AMIS", "REC_A_MM_EQUIV_TX", None, None),
    "b_mismatch": ("BMIS", "REC_B_MM_EQUIV_TX", None, None),
    "dr_mismatch": ("DRMIS", "REC_DR_MM_EQUIV_TX", None, None),
    "cold_ischemia": ("COLD_ISCH_KI", "REC_COLD_ISCH_TM", None, None),
    "donor_age": ("AGE_DON", "DON_AGE", None, None),
    "donor_height": ("HGT_CM_DON_CALC", "DON_HGT_CM", None, None),
    "donor_weight": ("WGT_KG_DON_CALC", "DON_WGT_KG", None, None),
    "donor_creatinine": ("CREAT_DON", "DON_CREAT", None, None),
    "donor_sex": ("GENDER_DON", "DON_GENDER", SEX, SEX),
    "donor_race": (
        "ETHCAT_DON",
        "DON_RACE",
        {"Black": 2, "Non-Black": [1, 4]},
        {"Black": 16, "Non-Black": [8, 2000]},
    ),
    "donor_hcv": ("HEP_C_ANTI_DON", "DON_ANTI_HCV", *[{"Yes": "P", "No": ["N", "N", "ND"]}] * 2),
    "donor_diabetes": ("DIABETES_DON", "DON_HIST_DIAB", YN, HISTORY),
    "donor_hypertension": ("HIST_HYPERTENS_DON", "DON_HIST_HYPERTEN", YN, HISTORY),
    "donor_stroke": ("COD_CAD_DON", "DON_CAD_DON_COD", *[{"Yes": 2, "No": [1, 3, 999]}] * 2),
    "donor_circulatory_death": ("NON_HRT_DON", "DON_NON_HR_BEAT", YN, YN),
    "sex": ("GENDER", "CAN_GENDER", SEX, SEX),
    "race": (
        "ETHCAT",
        "CAN_RACE",
        {"Asian": 5, "Hispanic": 4, "Black": 2, "Others": [1, 9]},
        {"Asian": 64, "Hispanic": 2000, "Black": 16, "Others": [8, 24]},
    ),
    "hcv": ("HCV_SEROSTATUS", "REC_HCV_STAT", SEROLOGY, SEROLOGY),
    "height": ("HGT_CM_CALC", "REC_HGT_CM", None, None),
    "weight": ("WGT_KG_CALC", "REC_WGT_KG", None, None),
    "bmi": ("BMI_CALC", "REC_BMI", None, None),
    "diabetes": ("DIAB", "CAN_DIAB_TY", *[HISTORY | {"": 998}] * 2),
    "blood_type": ("ABO", "CAN_ABO", BLOOD, BLOOD),
    "malignancy": ("MALIG", "CAN_MALIG", YN, YN),
    "diagnosis": ("DIAG_KI", "REC_DGN", DIAGNOSIS, DIAGNOSIS),
    "copd": ("DRUGTRT_COPD", "CAN_DRUG_TREAT_COPD", YN, YN),
    "hypertension": ("DRUGTRT_HYP", "CAN_DRUG_TREAT_HYPERTEN", YN, YN),
    "insurance": ("PRI_PAYMENT_TRR_KI", "REC_PRIMARY_PAY", PAYER, PAYER),
}


def clean_patients(patients=3000, centers=10):
    clean = kidney_cohort(patients, centers, small_centers=1, event_rate=0.4, seed=11).patients
    clean["transplant_date"] = clean["transplant_date"].astype("datetime64[ns]")
    waited, dialysed = ((clean[n] * 365.25).round() for n in ("waitlist_years", "dialysis_years"))
    clean["listed"] = clean["transplant_date"] - pd.to_timedelta(waited, "D")
    clean["dialysed"] = clean["listed"] - pd.to_timedelta(dialysed.where(dialysed > 0), "D")
    clean["waitlist_years"], clean["dialysis_years"] = waited / 365.25, dialysed / 365.25
    clean.loc[::97, "diabetes"] = ""
    clean.loc[5, "graft_days"] = 998  # a missing code elsewhere, and a valid time
    return clean


def _coded(clean, which):
    rng, columns = np.random.default_rng(0), {}
    for name, field in FIELDS.items():
        column = columns[field[which]] = clean[name].copy()
        for level, codes in (field[2 + which] or {}).items():
            chosen = clean[name] == level
            column[chosen] = rng.choice(np.atleast_1d(codes), chosen.sum()).tolist()
    return pd.DataFrame(columns).infer_objects().assign(DON_TY="C")


def _with_outsiders(table, changes):
    extra = [table.iloc[:40].assign(**change) for change in changes]
    return pd.concat([table, *extra], ignore_index=True).sample(frac=1, random_state=0)


def star(clean):
    table = _coded(clean, 0).assign(ORGAN="KI", MULTIORG="", AGE=clean["age"], NOTE="5'10\" José")
    table = table.assign(GTIME_KI=clean["graft_days"], GSTATUS_KI=clean["graft_failed"])
    outsiders = [
        {"ORGAN": "", "CTR_CODE": ""},
        {"ORGAN": "KP"},
        {"DON_TY": "L", "ABO": "?"},
        {"MULTIORG": "Y"},
        {"AGE": 17},
    ]
    return _with_outsiders(
        table, [*outsiders, {"TX_DATE": pd.Timestamp("2021-01-01")}, {"CTR_CODE": "Unknown"}]
    )


def tx_ki(clean):
    table = _coded(clean, 1).assign(
        REC_TX_ORG_TY="KI", REC_AGE_IN_MONTHS_AT_TX=clean["age"] * 12 + 7
    )
    end = clean["transplant_date"] + pd.to_timedelta(clean["graft_days"], "D")
    failed, later = clean["graft_failed"] == 1, end + pd.Timedelta(30, "D")
    ways = ["TFL_GRAFT_DT", "PERS_RETX", "PERS_OPTN_DEATH_DT", "PERS_SSA_DEATH_DT", "TFL_DEATH_DT"]
    for k, name in enumerate(ways):
        table[name] = end.where(failed & (clean.index % 5 == k))
    table["TFL_LAFUDATE"] = later.where(failed, end)
    # Some deaths follow a graft failure, and some are found only after the last visit.
    table["TFL_DEATH_DT"] = table["TFL_DEATH_DT"].fillna(
        later.where(failed & (clean.index % 7 == 0))
    )
    table.loc[failed & (clean.index % 10 == 3), "TFL_LAFUDATE"] = clean["transplant_date"]
    outsiders = [{"REC_TX_ORG_TY": "KI LI"}, {"DON_TY": "L"}, {"REC_AGE_IN_MONTHS_AT_TX": 215}]
    return _with_outsiders(table, outsiders)


def star_lines(table):
    text = table.mask(table == "").to_csv(
        sep="\t",
        header=False,
        index=False,
        na_rep=".",
        date_format="%m/%d/%Y",
        quoting=3,
        lineterminator="\r\n",
    )
    return text.encode("latin-1")


def write_layout(names, path):
    head = "".join(
        f"<th>{n}</th>" for n in ("Obs", "LABEL", "FORMAT", "LENGTH", "TYPE", "START", "END")
    )
    rows = "".join(
        f"<tr><th>{k}<td> {n}&nbsp;<td><td>8<td>NUM<td>1<td>8" for k, n in enumerate(names, 1)
    )
    path.write_text(f"<html><body><table><tr>{head}</tr>{rows}</table></body></html>")


def write_star(table, folder, name="KIDPAN_DATA"):
    write_layout(table.columns, folder / f"{name}.htm")
    (folder / f"{name}.DAT").write_bytes(star_lines(table))
    return folder / f"{name}.DAT"

# The thesis's analysis of an SRTR standard analysis file (TX_KI).
# Tested on synthetic files in this layout, never on a real delivery: run `centerprofile check`.
version: 1
title: Kidney transplant centers
data: tx_ki.sas7bdat
signs: {columns: [REC_CTR_CD, REC_TX_DT, REC_TX_ORG_TY], organ: REC_TX_ORG_TY}
read: {date_order: month-first}
show_thesis: true
words: {patient: recipient, event: graft failure}

include:
  REC_TX_ORG_TY: {is: KI}
  DON_TY: {is: C}
  transplant_date: {min: 2016-01-01, max: 2020-12-31}
  age: {min: 18}

center: center
dates:
  start: transplant_date
  events: [TFL_GRAFT_DT, PERS_RETX, death_date]
  last_follow_up: TFL_LAFUDATE  # some analysts use TFL_ENDTXFU
  late_events: count  # deaths that the death index finds after the last visit
start: transplant_date
# data_cut: 2023-12-31  # add your delivery's, to tell a loss from the end of the data
time_unit: days
horizon: 365
min_center_size: 25

covariates: [age, sex, race, year, diagnosis, waitlist_years, dialysis_years, diabetes, bmi,
             blood_type, hcv, copd, hypertension, malignancy, insurance, kdri]
describe: [a_mismatch, b_mismatch, dr_mismatch, donor_creatinine, donor_age, donor_sex, donor_race,
           donor_hcv, donor_height, donor_weight, cold_ischemia, donor_diabetes, height, weight]
case_mix_index: kdri

# An optional variable that a release lacks is left out with a caution. An unknown answer to a
# category that is adjusted for is a level of its own.
variables:
  a_mismatch: {<<: &donor {group: Donor, optional: true, unknown_level: Unknown},
    label: HLA-A mismatches, column: REC_A_MM_EQUIV_TX, levels: [0, 1, 2]}
  b_mismatch: {<<: *donor, label: HLA-B mismatches,
    column: REC_B_MM_EQUIV_TX, levels: [0, 1, 2]}
  dr_mismatch: {<<: *donor, label: HLA-DR mismatches,
    column: REC_DR_MM_EQUIV_TX, levels: [0, 1, 2]}
  donor_creatinine: {<<: *donor, label: Donor creatinine,
    column: DON_CREAT, unit: mg/dL}
  donor_age: {<<: *donor, label: Donor age,
    column: DON_AGE, unit: years, per: 5}
  donor_sex: {<<: *donor, label: Donor sex,
    column: DON_GENDER, recode: {Male: M, Female: F}}
  donor_race: {<<: *donor, label: Donor race,
    column: DON_RACE, recode: {Non-Black: 8, Black: 16}, other: Non-Black, missing: 1024}
  donor_hcv: {<<: *donor, label: Donor hepatitis C,
    column: DON_ANTI_HCV, recode: {No: N, Yes: P}, missing: [ND, U, C, I, PD]}
  donor_height: {<<: *donor, label: Donor height,
    column: DON_HGT_CM, unit: cm, per: 10}
  donor_weight: {<<: *donor, label: Donor weight,
    column: DON_WGT_KG, unit: kg, per: 5}
  cold_ischemia: {<<: *donor, label: Cold ischemia time,
    column: REC_COLD_ISCH_TM, unit: hours}
  donor_diabetes: {<<: *donor, label: Donor diabetes,
    column: DON_HIST_DIAB, recode: {No: 1, Yes: [2, 3, 4, 5]}, missing: 998}
  kdri: {<<: *donor, label: KDRI,
    transform: log,
    derive: {kdri: {formula: rao, age: donor_age, height: donor_height, weight: donor_weight,
      creatinine: donor_creatinine, black: donor_black, hypertension: donor_hypertension,
      diabetes: donor_diabetes, stroke: donor_stroke, hcv: donor_hcv,
      circulatory_death: donor_circulatory_death}}}
  age: {<<: &recipient {group: Recipient, optional: true, unknown_level: Unknown},
    label: Age, column: REC_AGE_IN_MONTHS_AT_TX, divide_by: 12, round_down: true, unit: years, per: 5}
  sex: {<<: *recipient, label: Sex,
    column: CAN_GENDER, recode: {Male: M, Female: F}}
  race: {<<: *recipient, label: Race,
    column: CAN_RACE, missing: 1024,
    recode: {Asian: 64, Hispanic: 2000, Black: 16, Others: 8}, other: Others}
  hcv: {<<: *recipient, label: Hepatitis C,
    column: REC_HCV_STAT, recode: {No: N, Yes: P}, missing: [ND, U, C]}
  height: {<<: *recipient, label: Height,
    column: REC_HGT_CM, unit: cm, per: 10}
  weight: {<<: *recipient, label: Weight,
    column: REC_WGT_KG, unit: kg, per: 5}
  diabetes: {<<: *recipient, label: Diabetes,
    column: CAN_DIAB_TY, recode: {No: 1, Yes: [2, 3, 4, 5]}, missing: 998}
  blood_type: {<<: *recipient, label: Blood type,
    column: CAN_ABO, recode: {A: [A, A1, A2], AB: [AB, A1B, A2B], B: B, O: O}}
  malignancy: {<<: *recipient, label: Malignancy,
    column: CAN_MALIG, recode: {No: N, Yes: Y}, missing: U}
  waitlist_years: {<<: *recipient, label: Years on the waiting list,
    derive: {years_between: [listing_date, transplant_date]}}
  dialysis_years: {<<: *recipient, label: Years on dialysis before listing,
    derive: {years_between: [dialysis_date, listing_date]}, at_least: 0, if_missing: 0}
  bmi: {<<: *recipient, label: Body mass index,
    column: REC_BMI, unit: kg/m², per: 5}
  diagnosis: {<<: *recipient, label: Primary diagnosis,
    column: REC_DGN, other: Other,
    recode: {Glomerular: [3000, 3001, 3002, 3003, 3004, 3006, 3018, 3041, 3042, 3067, 3068],
      Hypertension: [3034, 3040],
      Diabetes: [3011, 3012, 3038, 3039, 3069, 3070, 3071], Polycystic: 3008}}
  copd: {<<: *recipient, label: COPD,
    column: CAN_DRUG_TREAT_COPD, recode: {No: N, Yes: Y}, missing: U}
  hypertension: {<<: *recipient, label: Hypertension,
    column: CAN_DRUG_TREAT_HYPERTEN, recode: {No: N, Yes: Y}, missing: U}
  insurance: {<<: *recipient, label: Insurance,
    column: REC_PRIMARY_PAY, missing: 15,
    recode: {Private: 1, Medicare: [3, 4, 13], Other: [2, 5, 6, 7, 8, 9, 10, 11, 12, 14]}}
  year: {<<: *recipient, label: Year of transplant,
    derive: {year_of: transplant_date}}

  # Used only to select rows or to derive the variables above. In the KDRI an unknown answer counts
  # as no, except that hypertension and diabetes take the reference donors' prevalence.
  center: {column: REC_CTR_CD}
  transplant_date: {column: REC_TX_DT, label: transplant date, optional: true}
  listing_date: {column: CAN_LISTING_DT}
  dialysis_date: {column: REC_DIAL_DT}
  donor_black: {column: DON_RACE, recode: {Yes: 16}, other: No,
    missing: 1024, if_missing: No}
  donor_hypertension: {column: DON_HIST_HYPERTEN, recode: {No: 1, Yes: [2, 3, 4, 5]}, missing: 998}
  donor_stroke: {column: DON_CAD_DON_COD, recode: {No: [1, 3, 4, 999], Yes: 2},
    missing: 998, if_missing: No}
  donor_circulatory_death: {column: DON_NON_HR_BEAT, recode: {No: N, Yes: Y},
    missing: U, if_missing: No}
  death_date: {derive: {first_date: [PERS_OPTN_DEATH_DT, PERS_SSA_DEATH_DT, TFL_DEATH_DT]}}

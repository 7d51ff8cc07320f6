# The thesis's analysis of a UNOS/OPTN STAR file (KIDPAN_DATA).
# Tested on synthetic files in this layout, never on a real delivery: run `centerprofile check`.
version: 1
title: Kidney transplant centers
data: KIDPAN_DATA.DAT
signs: {columns: [GTIME_KI, GSTATUS_KI, DON_TY], organ: ORGAN, without_organ: GTIME_KI}
read: {date_order: month-first}
show_thesis: true
words: {patient: recipient, event: graft failure}

include:
  ORGAN: {is: KI}
  DON_TY: {is: C}
  MULTIORG: {is_not: Y}
  transplant_date: {min: 2016-01-01, max: 2020-12-31}
  age: {min: 18}

center: center
time: GTIME_KI
event: GSTATUS_KI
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
    label: HLA-A mismatches, column: AMIS, levels: [0, 1, 2]}
  b_mismatch: {<<: *donor, label: HLA-B mismatches,
    column: BMIS, levels: [0, 1, 2]}
  dr_mismatch: {<<: *donor, label: HLA-DR mismatches,
    column: DRMIS, levels: [0, 1, 2]}
  donor_creatinine: {<<: *donor, label: Donor creatinine,
    column: CREAT_DON, unit: mg/dL}
  donor_age: {<<: *donor, label: Donor age,
    column: AGE_DON, unit: years, per: 5}
  donor_sex: {<<: *donor, label: Donor sex,
    column: GENDER_DON, recode: {Male: M, Female: F}}
  donor_race: {<<: *donor, label: Donor race,
    column: ETHCAT_DON, recode: {Non-Black: [1, 4, 5, 6, 7, 9], Black: 2}, missing: 998}
  donor_hcv: {<<: *donor, label: Donor hepatitis C,
    column: HEP_C_ANTI_DON, recode: {No: N, Yes: P}, missing: [ND, U, C, I, PD]}
  donor_height: {<<: *donor, label: Donor height,
    column: HGT_CM_DON_CALC, unit: cm, per: 10}
  donor_weight: {<<: *donor, label: Donor weight,
    column: WGT_KG_DON_CALC, unit: kg, per: 5}
  cold_ischemia: {<<: *donor, label: Cold ischemia time,
    column: COLD_ISCH_KI, unit: hours}
  donor_diabetes: {<<: *donor, label: Donor diabetes,
    column: DIABETES_DON, recode: {No: N, Yes: Y}, missing: U}
  kdri: {<<: *donor, label: KDRI,
    transform: log,
    derive: {kdri: {formula: rao, age: donor_age, height: donor_height, weight: donor_weight,
      creatinine: donor_creatinine, black: donor_black, hypertension: donor_hypertension,
      diabetes: donor_diabetes, stroke: donor_stroke, hcv: donor_hcv,
      circulatory_death: donor_circulatory_death}}}
  age: {<<: &recipient {group: Recipient, optional: true, unknown_level: Unknown},
    label: Age, column: AGE, unit: years, per: 5}
  sex: {<<: *recipient, label: Sex,
    column: GENDER, recode: {Male: M, Female: F}}
  race: {<<: *recipient, label: Race,
    column: ETHCAT, missing: 998,
    recode: {Asian: 5, Hispanic: 4, Black: 2, Others: [1, 6, 7, 9]}}
  hcv: {<<: *recipient, label: Hepatitis C,
    column: HCV_SEROSTATUS, recode: {No: N, Yes: P}, missing: [ND, U, C]}
  height: {<<: *recipient, label: Height,
    column: HGT_CM_CALC, unit: cm, per: 10}
  weight: {<<: *recipient, label: Weight,
    column: WGT_KG_CALC, unit: kg, per: 5}
  diabetes: {<<: *recipient, label: Diabetes,
    column: DIAB, recode: {No: 1, Yes: [2, 3, 4, 5]}, missing: 998}
  blood_type: {<<: *recipient, label: Blood type,
    column: ABO, recode: {A: [A, A1, A2], AB: [AB, A1B, A2B], B: B, O: O}}
  malignancy: {<<: *recipient, label: Malignancy,
    column: MALIG, recode: {No: N, Yes: Y}, missing: U}
  waitlist_years: {<<: *recipient, label: Years on the waiting list,
    derive: {years_between: [listing_date, transplant_date]}}
  dialysis_years: {<<: *recipient, label: Years on dialysis before listing,
    derive: {years_between: [dialysis_date, listing_date]}, at_least: 0, if_missing: 0}
  bmi: {<<: *recipient, label: Body mass index,
    column: BMI_CALC, unit: kg/m², per: 5}
  diagnosis: {<<: *recipient, label: Primary diagnosis,
    column: DIAG_KI, other: Other,
    recode: {Glomerular: [3000, 3001, 3002, 3003, 3004, 3006, 3018, 3041, 3042, 3067, 3068],
      Hypertension: [3034, 3040],
      Diabetes: [3011, 3012, 3038, 3039, 3069, 3070, 3071], Polycystic: 3008}}
  copd: {<<: *recipient, label: COPD,
    column: DRUGTRT_COPD, recode: {No: N, Yes: Y}, missing: U}
  hypertension: {<<: *recipient, label: Hypertension,
    column: DRUGTRT_HYP, recode: {No: N, Yes: Y}, missing: U}
  insurance: {<<: *recipient, label: Insurance,
    column: PRI_PAYMENT_TRR_KI, missing: 15,
    recode: {Private: 1, Medicare: [3, 4, 13], Other: [2, 5, 6, 7, 8, 9, 10, 11, 12, 14]}}
  year: {<<: *recipient, label: Year of transplant,
    derive: {year_of: transplant_date}}

  # Used only to select rows or to derive the variables above. In the KDRI an unknown answer counts
  # as no, except that hypertension and diabetes take the reference donors' prevalence.
  center: {column: CTR_CODE, missing: Unknown}
  transplant_date: {column: TX_DATE, label: transplant date, optional: true}
  listing_date: {column: INIT_DATE}
  dialysis_date: {column: DIALYSIS_DATE}
  donor_black: {column: ETHCAT_DON, recode: {No: [1, 4, 5, 6, 7, 9], Yes: 2},
    missing: 998, if_missing: No}
  donor_hypertension: {column: HIST_HYPERTENS_DON, recode: {No: N, Yes: Y}, missing: U}
  donor_stroke: {column: COD_CAD_DON, recode: {No: [1, 3, 4, 999], Yes: 2},
    missing: 998, if_missing: No}
  donor_circulatory_death: {column: NON_HRT_DON, recode: {No: N, Yes: Y},
    missing: U, if_missing: No}

# What STAR's LIVER_DATA and THORACIC_DATA share. A row is a registration or a transplant.
signs: {columns: [GTIME, GSTATUS, DON_TY], organ: ORGAN}
time: GTIME
event: GSTATUS

include:
  ORGAN: {}  # the organ received, which each preset names. WL_ORG is the one listed for
  transplant_date: {known: true}
  DON_TY: {is: C}
  multi_organ: {is_not: Yes}
  age: {min: 18}
  earlier_transplant: {is_not: Yes}

variables:
  center: {column: CTR_CODE, missing: Unknown}
  transplant_date: {column: TX_DATE}
  multi_organ: {column: MULTIORG, label: multi-organ transplant,
    recode: {No: [N, 0], Yes: [Y, 1]}, missing: U}
  earlier_transplant: {column: PREV_TX}
  age: {column: AGE}
  sex: {column: GENDER}
  race: {column: ETHCAT, missing: 998,
    recode: {White: 1, Black: 2, Hispanic: 4, Asian: 5, Other: [6, 7, 9]}}
  blood_type: {column: ABO}
  bmi: {column: BMI_CALC}
  diabetes: {column: DIAB}
  condition: {column: MED_COND_TRR}
  function: {column: FUNC_STAT_TRR}
  donor_age: {column: AGE_DON}
  donor_death: {column: COD_CAD_DON}
  circulatory_death: {column: NON_HRT_DON}

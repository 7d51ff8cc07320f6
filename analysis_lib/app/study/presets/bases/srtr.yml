# What SRTR's TX_LI, TX_HR and TX_LU share. A row is a transplant.
signs: {columns: [REC_CTR_CD, REC_TX_DT, REC_TX_ORG_TY], organ: REC_TX_ORG_TY}
dates:
  start: transplant_date
  events: [TFL_GRAFT_DT, PERS_RETX, death_date]
  last_follow_up: TFL_LAFUDATE
  late_events: count  # deaths that the death index finds after the last visit

include:
  REC_TX_ORG_TY: {}  # each preset names its organ, which a combination such as `KI LI` is not
  transplant_date: {known: true}
  DON_TY: {is: C}  # this also removes the two rows of a double lung from living donors
  age: {min: 18}
  earlier_transplant: {is_not: Yes}

variables:
  center: {column: REC_CTR_CD}
  transplant_date: {column: REC_TX_DT}
  death_date: {derive: {first_date: [PERS_OPTN_DEATH_DT, PERS_SSA_DEATH_DT, TFL_DEATH_DT]}}
  age: {column: REC_AGE_IN_MONTHS_AT_TX, divide_by: 12, round_down: true}
  sex: {column: CAN_GENDER}
  race: {column: CAN_RACE, missing: 1024,
    recode: {White: 8, Black: 16, Hispanic: 2000, Asian: 64}, other: Other}
  blood_type: {column: CAN_ABO}
  bmi: {column: REC_BMI}
  diabetes: {column: CAN_DIAB_TY}
  diagnosis: {column: REC_DGN}
  condition: {column: REC_MED_COND}
  function: {column: REC_FUNCTN_STAT}
  ventilator: {column: REC_VENTILATOR}
  donor_age: {column: DON_AGE}
  donor_death: {column: DON_CAD_DON_COD}
  circulatory_death: {column: DON_NON_HR_BEAT}

# The columns that the heart and the lung share in SRTR's files.
include:
  earlier_heart_lung: {is_not: Yes, optional: true}

variables:
  creatinine: {column: REC_CREAT}
  bilirubin: {column: REC_TOT_BILI}
  dialysis: {column: REC_DIAL}
  ecmo: {column: REC_ECMO}
  pulmonary_pressure: {column: REC_PULM_ART_MEAN}
  ischemia: {divide_by: 60}  # SRTR has minutes
  retransplant: {column: REC_DGN}
  earlier_heart_lung: {column: REC_PREV_HL, label: earlier heart-lung transplant,
    recode: {No: [N, 0], Yes: [Y, 1]}, missing: U}

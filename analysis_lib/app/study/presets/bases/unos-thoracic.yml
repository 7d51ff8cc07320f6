# The columns that the heart and the lung share in STAR. ORGAN leaves out heart-lung, which is HL.
data: THORACIC_DATA.DAT
variables:
  creatinine: {column: CREAT_TRR}
  bilirubin: {column: TBILI}
  dialysis: {column: DIAL_AFTER_LIST}
  ecmo: {column: ECMO_TRR}
  ventilator: {column: VENTILATOR_TRR}
  pulmonary_pressure: {column: HEMO_PA_MN_TRR}
  ischemia: {column: ISCHTIME}
  retransplant: {column: DIAG}

# The variables that the heart and the lung share.
include:
  retransplant: {is_not: Yes, optional: true}

variables:
  creatinine: {<<: &recipient {group: Recipient, optional: true, unknown_level: Unknown},
    label: Creatinine, unit: mg/dL, transform: log, missing: 0}
  bilirubin: {<<: *recipient, label: Bilirubin, unit: mg/dL, transform: log, missing: 0}
  dialysis: {<<: *recipient, label: Dialysis since listing,
    recode: &answer {No: [N, 0], Yes: [Y, 1]}, missing: U}
  ecmo: {<<: *recipient, label: ECMO, recode: *answer, missing: U}
  pulmonary_pressure: {<<: *recipient, label: Mean pulmonary artery pressure, unit: mmHg, per: 10,
    missing: 0}
  retransplant: {label: diagnosis of a failed graft, other: No}

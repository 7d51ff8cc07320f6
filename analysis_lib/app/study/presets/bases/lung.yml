# The lung's risk model, for both registries. It has no allocation score: SRTR's file lacks one, and
# STAR's changed its scale in March 2023.
title: Lung transplant centers
covariates: [age, sex, bmi, diabetes, diagnosis_group, fev1, fvc, steroids, ecmo, ventilator, dialysis,
             creatinine, bilirubin, pulmonary_pressure, condition, function, year,
             donor_age, donor_death, circulatory_death, donor_smoked, procedure, ischemia]

variables:
  diagnosis_group: {<<: &recipient {group: Recipient, optional: true, unknown_level: Unknown},
    label: Diagnosis group, levels: [Obstructive, Vascular, Cystic fibrosis, Restrictive]}
  fev1: {<<: *recipient, label: FEV1, unit: "% of predicted", per: 10, missing: 0}
  fvc: {<<: *recipient, label: FVC, unit: "% of predicted", per: 10, missing: 0}
  steroids: {<<: *recipient, label: Chronic steroids,
    recode: &answer {No: [N, 0], Yes: [Y, 1]}, missing: U}
  donor_smoked: {<<: &donor {group: Donor, optional: true, unknown_level: Unknown},
    label: Donor smoked over 20 pack-years, recode: *answer, missing: U}
  # Lobes from a deceased donor are too rare for a coefficient.
  procedure: {<<: *donor, label: Procedure,
    recode: {Double or lobes: [603, 604, 605, 606, 607], Single: [601, 602]}}

  # The allocation groups A to D, from the diagnosis. Sarcoidosis is in A or D by the pulmonary
  # pressure, so it stands apart.
  diagnosis: {other: Other, missing: 1999,
    recode: {Obstructive: [1606, 1607, 1608, 1611, 100, 105, 109, 111, 113, 114, 116],
      Vascular: [1500, 1501, 1502, 1517, 1548, 1549, 1601, 1614, 1615, 200, 203, 206, 208, 209, 210,
        212, 216, 218, 220],
      Cystic fibrosis: [1602, 300, 302, 303, 305],
      Restrictive: [1604, 1609, 1610, 1612, 1613, 1616, 1617, 1519, 1521, 1522, 1523, 1524, 402, 403,
        408, 420, 434, 438, 444, 447, 448, 213, 215, 217, 219],
      Sarcoidosis: 1605}}
  retransplant: {recode: {Yes: [1550, 1551, 1552, 1553, 1554, 1555, 1556, 1557, 1599]}}

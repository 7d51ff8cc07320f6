# The heart's risk model, for both registries.
title: Heart transplant centers
covariates: [age, sex, bmi, diabetes, diagnosis, status, assist_device, ecmo, balloon_pump, inotropes,
             ventilator, dialysis, creatinine, bilirubin, pulmonary_pressure, condition, function, year,
             donor_age, donor_death, circulatory_death, ischemia]

variables:
  diagnosis: {other: Other, missing: 1999,
    recode: {Dilated: [1000, 1001, 1002, 1003, 1004, 1005, 1006, 1008, 1009, 1010, 1049],
      Ischemic: [1007, 1200],
      Restrictive or hypertrophic: [1050, 1051, 1052, 1053, 1054, 1099, 1201],
      Congenital: [1203, 1205, 1206, 1207]}}
  # The three statuses before October 2018 and the six since are different scales.
  status: {<<: &recipient {group: Recipient, optional: true, unknown_level: Unknown},
    label: Urgency status, missing: 2999,
    recode: {New 1 or 2: [2110, 2120], New 3: 2130, New 4 to 6: [2140, 2150, 2160],
      Old 1A or 1: [2010, 2090], Old 1B: 2020, Old 2: 2030}}
  # Right-sided devices and artificial hearts are too rare for a coefficient each.
  assist_device: {<<: *recipient, label: Assist device,
    recode: {No device: 1, Left or unspecified: [2, 6], Right or both or artificial heart: [3, 4, 5]}}
  balloon_pump: {<<: *recipient, label: Balloon pump,
    recode: &answer {No: [N, 0], Yes: [Y, 1]}, missing: U}
  inotropes: {<<: *recipient, label: Inotropes, recode: *answer, missing: U}
  retransplant: {recode: {Yes: [1100, 1101, 1102, 1103, 1104, 1105, 1106, 1199, 1700]}}

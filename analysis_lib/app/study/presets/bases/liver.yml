# The liver's risk model, for both registries.
title: Liver transplant centers
include:
  with_pancreas: {is_not: Yes, optional: true}

covariates: [age, sex, bmi, diabetes, diagnosis, hcc, meld, sodium, albumin, status_1, dialysis,
             ventilator, condition, function, ascites, portal_vein_thrombosis, abdominal_surgery, year,
             donor_age, donor_death, circulatory_death, graft_type, ischemia]
case_mix_index: meld

variables:
  # Cancer as the primary diagnosis leaves the underlying disease open, so it is under Other here.
  # Hepatocellular carcinoma has its own variable, whichever field records it.
  diagnosis: {other: Other, missing: 1999,
    recode: {Alcohol: [4215, 4217, 4218, 4219],
      Hepatitis B or C: [4202, 4204, 4206, 4207, 4216, 4592, 4593],
      Fatty liver or cryptogenic: [4208, 4213, 4214],
      Cholestatic: [4220, 4230, 4231, 4235, 4240, 4241, 4242, 4245, 4250, 4255, 4260],
      Autoimmune or metabolic: [4212, 4300, 4301, 4302, 4303, 4304, 4305, 4306, 4307, 4308, 4315],
      Acute failure: [4100, 4101, 4102, 4103, 4104, 4105, 4106, 4107, 4108, 4110]}}
  hcc: {<<: &recipient {group: Recipient, optional: true, unknown_level: Unknown},
    label: Hepatocellular carcinoma}
  # One formula serves for all years, where the stored score's may change. Sodium, albumin and sex,
  # which the later formulas add, are covariates of their own.
  meld: {<<: *recipient, label: Laboratory MELD, unit: points, per: 5,
    derive: {meld: {formula: meld, bilirubin: bilirubin, inr: inr, creatinine: creatinine,
      dialysis: dialysis, otherwise: stored_meld}}}
  sodium: {<<: *recipient, label: Sodium, unit: mmol/L, per: 5, missing: 0}
  albumin: {<<: *recipient, label: Albumin, unit: g/dL, missing: 0}
  # The status field's other codes hold the allocation score, with its exception points.
  status_1: {<<: *recipient, label: Status 1, levels: [No, Yes],
    recode: {Yes: [6010, 6011, 6012]}, other: No, missing: 6999}
  # Only a yes counts, so that an unknown answer does not waste the laboratory values.
  dialysis: {<<: *recipient, label: Dialysis in the past week, levels: [No, Yes]}
  ascites: {<<: *recipient, label: Ascites, recode: {Absent: 1, Slight: 2, Moderate: 3}, missing: 4}
  portal_vein_thrombosis: {<<: *recipient, label: Portal vein thrombosis,
    recode: &answer {No: [N, 0], Yes: [Y, 1]}, missing: U}
  abdominal_surgery: {<<: *recipient, label: Earlier abdominal surgery, recode: *answer, missing: U}
  graft_type: {group: Donor, optional: true, unknown_level: Unknown, label: Graft type,
    recode: {Whole: [701, 704], Partial or split: [702, 703, 705, 706]}}
  ischemia: {label: Cold ischemia time}

  # Used only to select rows or to derive the variables above.
  with_pancreas: {label: pancreas in the graft, recode: {Yes: [704, 705, 706]}, other: No}
  hcc_diagnosis: {recode: {Yes: [4400, 4401, 4402]}, other: No, missing: 1999}
  hcc_exception: {recode: {No: [non-HCC, HBL, N, 0], Yes: [HCC, Y, 1]}, other: No}
  bilirubin: {missing: 0}
  inr: {missing: 0}
  creatinine: {missing: 0}

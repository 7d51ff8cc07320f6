# What the liver, heart and lung presets share. Both registries use the same codes, so a variable's
# meaning is given once, here or in its organ's base. The registry's base or the preset adds its column.
version: 1
read: {date_order: month-first}
words: {patient: recipient, event: graft failure}

center: center
start: transplant_date
time_unit: days
horizon: 365
min_center_size: 25
# Dropping a patient who lacks a number would let a center shed its failures, and one fixed value for
# every gap would misjudge a center whose patients are sicker, or healthier, than that.
missing_covariates: impute-neutral
describe: [race, blood_type]

variables:
  age: {<<: &recipient {group: Recipient, optional: true, unknown_level: Unknown},
    label: Age, unit: years, per: 5}
  sex: {<<: *recipient, label: Sex, recode: {Male: M, Female: F}, missing: U}
  race: {<<: *recipient, label: Race}
  blood_type: {<<: *recipient, label: Blood type, type: category}
  bmi: {<<: *recipient, label: Body mass index, unit: kg/m², per: 5, missing: 0}
  diabetes: {<<: *recipient, label: Diabetes, recode: {No: 1, Yes: [2, 3, 4, 5]}, missing: 998}
  diagnosis: {<<: *recipient, label: Primary diagnosis}
  condition: {<<: *recipient, label: Medical condition,
    recode: {Not in hospital: 3, In hospital: 2, Intensive care: 1}, missing: 998}
  # 1-3 are an older scale. 2010-2100 are 10-100% on the adults' scale, 4010-4100 on the children's.
  function: {<<: *recipient, label: Functional status, missing: [996, 998],
    recode: {Independent: [1, 2080, 2090, 2100, 4080, 4090, 4100],
      Needs some help: [2, 2050, 2060, 2070, 4050, 4060, 4070],
      Dependent: [3, 2010, 2020, 2030, 2040, 4010, 4020, 4030, 4040]}}
  ventilator: {<<: *recipient, label: Ventilator, recode: &answer {No: [N, 0], Yes: [Y, 1]}, missing: U}
  year: {<<: *recipient, label: Year of transplant, derive: {year_of: transplant_date}}
  donor_age: {<<: &donor {group: Donor, optional: true, unknown_level: Unknown},
    label: Donor age, unit: years, per: 5}
  donor_death: {<<: *donor, label: Donor's cause of death, missing: 998,
    recode: {Head trauma: 3, Anoxia: 1, Stroke: 2, Other: [4, 999]}}
  circulatory_death: {<<: *donor, label: Donation after circulatory death, recode: *answer, missing: U}
  ischemia: {<<: *donor, label: Ischemic time, unit: hours}

  transplant_date: {label: transplant date, type: date}
  earlier_transplant: {label: earlier transplant of this organ, recode: *answer, missing: U}

# Death within 30 days of an invented heart operation: a binary outcome.
version: 1
title: Death within 30 days of heart surgery
synthetic: true
data: surgery.csv.gz
words: {center: hospital, event: death}

center: hospital
outcome: died
primary: smr
covariates: [age, ejection, urgency]
# To judge by another model's chances instead:
# predicted_risk: old_score

variables:
  age: {label: Age, unit: years, per: 10}
  ejection: {label: Ejection fraction, unit: points, per: 10}
  urgency: {label: Urgency, reference: Planned}

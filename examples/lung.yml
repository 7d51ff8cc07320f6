# Real data: advanced lung cancer in 18 institutions of the North Central Cancer Treatment Group
# (Loprinzi et al. 1994), as shipped in the lifelines package.
version: 1
title: Lung cancer survival by institution
data: lifelines:lung
words: {center: institution, event: death}

center: inst
time: time
event: status
time_unit: days
horizon: 365
min_center_size: 5
covariates: [age, sex, ph_ecog]

variables:
  age: {label: Age, unit: years, per: 10}
  sex: {label: Sex, recode: {Male: 1, Female: 2}}
  ph_ecog: {label: ECOG performance score, column: ph.ecog}

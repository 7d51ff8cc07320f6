# An invented waiting list, with a simulator's output. docs/rates.md explains the keys.
version: 1
title: Waiting list rates
synthetic: true
data: waitlist.csv.gz
simulations: waitlist_policies.csv.gz
validation: {data: waitlist_collections.csv.gz, outcome: transplant}
words: {patient: candidate}

time: days
time_unit: days
outcome: outcome
outcomes: [transplant, death, removal]
censored: waiting
per: 100

by: [blood_type, age, sex, sensitized]
bins: {age: [35, 50, 65]}
variables:
  blood_type: {label: Blood type, levels: [O, A, B, AB]}
  age: {label: Age at listing}
  sex: {label: Sex}
  sensitized: {label: Sensitized}

# Adults' first lung transplant, alone and from a deceased donor, in STAR's THORACIC_DATA.
# Tested on synthetic files in this layout, never on a real delivery: run `centerprofile check`.
# The outcome is graft failure or death by one year. For death alone, set these in your study file:
#   time: PTIME
#   event: PSTATUS
#   words: {event: death}
bases: [transplant, unos, thoracic, unos-thoracic, lung]
include:
  ORGAN: {is: LU}

variables:
  diagnosis_group: {derive: {first_known: [allocation_group, diagnosis]}}
  allocation_group: {column: GROUPING,
    recode: {Obstructive: A, Vascular: B, Cystic fibrosis: C, Restrictive: D}}
  diagnosis: {column: DIAG}
  fev1: {column: FEV1_TRR}
  fvc: {column: FVC_TRR}
  steroids: {column: STEROID}
  donor_smoked: {column: HIST_CIG_DON}
  procedure: {column: TX_PROCEDUR_TY}

# Adults' first lung transplant, alone and from a deceased donor, in SRTR's TX_LU.
# Tested on synthetic files in this layout, never on a real delivery: run `centerprofile check`.
# The outcome is graft failure or death by one year. For death alone, set these in your study file:
#   dates: {events: [death_date]}
#   words: {event: death}
# If all deaths up to TFL_ENDTXFU are known, also make that `last_follow_up`, which outlasts the graft.
bases: [transplant, srtr, thoracic, srtr-thoracic, lung]
data: tx_lu.sas7bdat
include:
  REC_TX_ORG_TY: {is: LU}

variables:
  earlier_transplant: {column: REC_PREV_LU}
  diagnosis_group: {derive: {first_known: [diagnosis]}}
  fev1: {column: REC_FEV1}
  fvc: {column: REC_FVC}
  steroids: {column: REC_CHRONIC_STEROIDS}
  donor_smoked: {column: DON_HIST_CIGARETTE_GT20_PKYR}
  procedure: {column: REC_TX_PROCEDURE_TY}
  ischemia: {derive: {highest: [REC_LU_LF_ISCH, REC_LU_RT_ISCH]}}

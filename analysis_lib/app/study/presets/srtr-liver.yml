# Adults' first liver transplant, alone and from a deceased donor, in SRTR's TX_LI.
# Tested on synthetic files in this layout, never on a real delivery: run `centerprofile check`.
# The outcome is graft failure or death by one year. For death alone, set these in your study file:
#   dates: {events: [death_date]}
#   words: {event: death}
# If all deaths up to TFL_ENDTXFU are known, also make that `last_follow_up`, which outlasts the graft.
bases: [transplant, srtr, liver]
data: tx_li.sas7bdat
include:
  REC_TX_ORG_TY: {is: LI}

variables:
  earlier_transplant: {column: REC_PREV_LI}
  hcc: {derive: {any_of: [hcc_diagnosis, hcc_second_diagnosis, hcc_exception]}}
  hcc_diagnosis: {column: REC_DGN}
  hcc_second_diagnosis: {column: REC_DGN2, recode: {Yes: [4400, 4401, 4402]}, other: No, missing: 1999}
  hcc_exception: {column: CANHX_MPXCPT_HCC_APPROVE_IND}
  bilirubin: {column: CAN_LAST_BILI}
  inr: {column: CAN_LAST_INR}
  creatinine: {column: CAN_LAST_SERUM_CREAT}
  # SRTR stores 6200 + points, in a field that can also hold a status.
  stored_meld: {column: CAN_LAST_SRTR_LAB_MELD, subtract: 6200, missing: [6010, 6011, 6012, 6999]}
  sodium: {column: CAN_LAST_SERUM_SODIUM}
  albumin: {column: CAN_LAST_ALBUMIN}
  status_1: {column: CAN_LAST_STAT}
  dialysis: {column: CAN_LAST_DIAL_PRIOR_WEEK, recode: {No: [N, A, 0], Yes: [Y, 1]}, other: No, if_missing: No}
  ascites: {column: CAN_LAST_ASCITES}
  portal_vein_thrombosis: {column: REC_PORTAL_VEIN}  # REC_PORTAL_VEIN_THROMB is an outcome
  abdominal_surgery: {column: REC_PREV_ABDOM_SURG}
  graft_type: {column: REC_TX_PROCEDURE_TY}
  with_pancreas: {column: REC_TX_PROCEDURE_TY}
  ischemia: {column: REC_COLD_ISCH_TM}

# Adults' first liver transplant, alone and from a deceased donor, in STAR's LIVER_DATA.
# Tested on synthetic files in this layout, never on a real delivery: run `centerprofile check`.
# The outcome is graft failure or death by one year. For death alone, set these in your study file:
#   time: PTIME
#   event: PSTATUS
#   words: {event: death}
bases: [transplant, unos, liver]
data: LIVER_DATA.DAT
signs: {without_organ: [FINAL_MELD_PELD_LAB_SCORE, INR_TX, EXC_HCC, PORTAL_VEIN_TRR]}
include:
  ORGAN: {is: LI, optional: true}

variables:
  diagnosis: {column: DIAG}
  hcc: {derive: {any_of: [hcc_diagnosis, hcc_exception]}}
  hcc_diagnosis: {column: DIAG}
  hcc_exception: {column: EXC_HCC}
  bilirubin: {column: TBILI_TX}
  inr: {column: INR_TX}
  creatinine: {column: CREAT_TX}
  stored_meld: {column: FINAL_MELD_PELD_LAB_SCORE}
  sodium: {column: FINAL_SERUM_SODIUM}
  albumin: {column: ALBUMIN_TX}
  status_1: {column: END_STAT}
  dialysis: {derive: {any_of: [dialysis_on_the_list, dialysis_at_transplant]}}
  dialysis_on_the_list: {<<: &only_yes {recode: {No: [N, A, 0], Yes: [Y, 1]}, other: No, if_missing: No},
    column: FINAL_DIALYSIS_PRIOR_WEEK}
  dialysis_at_transplant: {<<: *only_yes, column: DIAL_TX}
  ventilator: {column: ON_VENT_TRR}
  ascites: {column: ASCITES_TX}
  portal_vein_thrombosis: {column: PORTAL_VEIN_TRR}
  abdominal_surgery: {column: PREV_AB_SURG_TRR}
  graft_type: {column: TX_PROCEDUR_TY}
  with_pancreas: {column: TX_PROCEDUR_TY}
  ischemia: {column: COLD_ISCH}

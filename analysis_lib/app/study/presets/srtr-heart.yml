# Adults' first heart transplant, alone and from a deceased donor, in SRTR's TX_HR.
# Tested on synthetic files in this layout, never on a real delivery: run `centerprofile check`.
# The outcome is graft failure or death by one year. For death alone, set these in your study file:
#   dates: {events: [death_date]}
#   words: {event: death}
# If all deaths up to TFL_ENDTXFU are known, also make that `last_follow_up`, which outlasts the graft.
bases: [transplant, srtr, thoracic, srtr-thoracic, heart]
data: tx_hr.sas7bdat
include:
  REC_TX_ORG_TY: {is: HR}

variables:
  earlier_transplant: {column: REC_PREV_HR}
  status: {column: CAN_LAST_STAT}
  assist_device: {column: REC_VAD_TY}
  balloon_pump: {column: REC_IABP}
  inotropes: {column: REC_INOTROP}
  ischemia: {column: REC_HR_ISCH}

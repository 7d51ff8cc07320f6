# Adults' first heart transplant, alone and from a deceased donor, in STAR's THORACIC_DATA.
# Tested on synthetic files in this layout, never on a real delivery: run `centerprofile check`.
# The outcome is graft failure or death by one year. For death alone, set these in your study file:
#   time: PTIME
#   event: PSTATUS
#   words: {event: death}
bases: [transplant, unos, thoracic, unos-thoracic, heart]
include:
  ORGAN: {is: HR}

variables:
  diagnosis: {column: DIAG}
  status: {column: END_STAT}
  assist_device: {column: VAD_DEVICE_TY_TRR}
  balloon_pump: {column: IABP_TRR}
  inotropes: {column: INOTROPES_TRR}

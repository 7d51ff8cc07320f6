from analysis_lib.app.classroom.trusts import trust_counts
from analysis_lib.app.validation.further import CURVED, detection_days
from analysis_lib.app.validation.monitoring import monitored_program
from analysis_lib.app.validation.putter import base_centers
from analysis_lib.synthetic.examples import five_patients, liver_patients
from analysis_lib.synthetic.liver import liver_registry as liver_registry
from analysis_lib.synthetic.star_liver import liver_delivery
from analysis_lib.synthetic.twins import twin_centers
from analysis_lib.synthetic.waitlist import waitlist

__all__ = [
    "CURVED",
    "base_centers",
    "detection_days",
    "five_patients",
    "liver_delivery",
    "liver_patients",
    "monitored_program",
    "trust_counts",
    "twin_centers",
    "waitlist",
]

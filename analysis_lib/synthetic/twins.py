"""Two centers with the same hazard and different patients, where the SMR and the SRR part ways."""

import numpy as np
import pandas as pd

from analysis_lib.cohort.cohort import Cohort
from analysis_lib.synthetic.registry import failure_times


def twin_centers(patients: int = 20_000, seed: int = 0) -> Cohort:
    """A synthetic cohort in which two centers give the same care, and yet their SMRs differ.

    Both twins have a high hazard early and a low one later, and a third center has the reverse.
    Frail patients have their events early, so the SMR judges the twin that treats them mostly on
    its bad period, and the other twin mostly on its good one. The SRR judges both on the same
    patients.

    Parameters
    ----------
    patients : int, default 20,000
        The size of each twin. The third center is twice as large.
    seed : int, default 0
        The seed of the random draws.

    Returns
    -------
    Cohort
        Three centers, the covariate `frailty`, and a horizon of 1.5.
    """
    rng = np.random.default_rng(seed)
    center = np.repeat([0, 1, 2], [patients, patients, 2 * patients])
    frailty = rng.normal(np.array([-1.2, 1.2, 0.0])[center], 0.6)
    shape = np.array([0.6, 0.6, 1.6])[center]
    time = failure_times(np.exp(frailty), rng, shape)
    names = np.array(["Twin with fit patients", "Twin with frail patients", "Everyone else"])
    frame = pd.DataFrame({"center": names[center], "time": time, "event": 1, "frailty": frailty})
    return Cohort.from_frame(frame, "center", "time", "event", ["frailty"], horizon=1.5)

"""Twelve invented hospitals, small enough to reason about by hand."""

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import quietly
from analysis_lib.synthetic.registry import Registry, failure_times

NAMES = list("ABCDEFGHIJKL")
SEVERITY = {"mild": 0.0, "moderate": 0.9, "severe": 1.8}  # log hazard ratios
# A gets the mildest patients and L the most severe. Only B's care truly differs.
TRUE_HAZARD_RATIO = pd.Series(1.0, NAMES).mask(np.array(NAMES) == "B", 1.8)


def patients(
    size: int = 300,
    event_rate: float = 0.2,
    case_mix: float = 1.0,
    equal_care: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """`size` patients in each hospital, all followed for a year or until they die.

    `case_mix` is how far the hospitals' patients differ in severity; at 0 they do not.
    """
    rng = np.random.default_rng(seed)
    hospital = np.repeat(np.arange(len(NAMES)), size)
    illness = rng.normal(case_mix * np.linspace(-1, 1, len(NAMES))[hospital])
    severity = np.searchsorted(special.ndtri([0.4, 0.7]), illness)
    hazard = Registry(event_rate).hazard(np.array(list(SEVERITY.values()))[severity])
    years = failure_times(
        hazard * (1 if equal_care else TRUE_HAZARD_RATIO.to_numpy()[hospital]), rng, shape=1
    )
    columns = {
        "hospital": np.array(NAMES)[hospital],
        "severity": pd.Categorical.from_codes(severity, list(SEVERITY)),
        "days": np.ceil(365 * np.minimum(years, 1)),
        "died": years <= 1,
    }
    return pd.DataFrame(columns)


def as_cohort(table: pd.DataFrame, adjusted: bool = True) -> Cohort:
    covariates = ["severity"] if adjusted else []
    with quietly():
        return Cohort.from_frame(
            table,
            "hospital",
            "days",
            "died",
            covariates,
            min_center_size=1,
            time_unit="days",
            words={"center": "hospital", "event": "death"},
        )

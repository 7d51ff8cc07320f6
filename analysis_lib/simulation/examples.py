"""Invented data for notebooks to explain with."""

import pandas as pd

from analysis_lib.simulation._monitoring import monitored_program
from analysis_lib.simulation._star_liver import liver_delivery
from analysis_lib.simulation._trusts import trust_counts
from analysis_lib.simulation.further import CURVED, detection_days
from analysis_lib.simulation.liver import liver_registry
from analysis_lib.simulation.putter import base_centers
from analysis_lib.simulation.twins import twin_centers
from analysis_lib.simulation.waitlist import waitlist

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


def five_patients() -> pd.DataFrame:
    """Two centers, three events and no covariates, followed to time 4."""
    return pd.DataFrame(
        {"center": list("AABBB"), "time": [1, 3, 2, 4, 4], "event": [1, 1, 0, 1, 0]}
    )


def liver_patients() -> pd.DataFrame:
    """A tidy table of invented liver transplants, a row per patient."""
    registry = liver_registry()
    days = (registry["Last seen"] - registry["Transplanted"]).dt.days
    lost = registry[["Retransplanted", "Died"]].notna().any(axis=1)
    columns = {"hospital": registry["Hospital"].replace({"NA": "Northam"}), "days": days}
    return pd.DataFrame(
        columns | {"graft_lost": lost, "meld": registry["MELD"], "donor_age": registry["Donor age"]}
    )

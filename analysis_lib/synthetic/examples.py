"""The two data sets of the docstrings' examples."""

import pandas as pd

from analysis_lib.synthetic.liver import liver_registry


def five_patients() -> pd.DataFrame:
    """A synthetic data set of five patients in two centers, small enough to work by hand.

    Returns
    -------
    DataFrame, a row per patient
        `center`, `time` (up to 4) and `event` (1 for three of them). There are no covariates.

    Examples
    --------
    >>> import analysis_lib as al
    >>> five = al.examples.five_patients()
    >>> five.groupby("center")["event"].sum().to_dict()
    {'A': 2, 'B': 1}
    """
    return pd.DataFrame(
        {"center": list("AABBB"), "time": [1, 3, 2, 4, 4], "event": [1, 1, 0, 1, 0]}
    )


def liver_patients() -> pd.DataFrame:
    """A synthetic data set of 2,400 liver transplants in 14 hospitals, with no missing values.

    Returns
    -------
    DataFrame, a row per patient
        `hospital`, `days` of follow-up, `graft_lost` (death or a new transplant), and the
        covariates `meld` and `donor_age`.

    Examples
    --------
    >>> import analysis_lib as al
    >>> liver = al.examples.liver_patients()
    >>> len(liver), list(liver)
    (2400, ['hospital', 'days', 'graft_lost', 'meld', 'donor_age'])
    """
    registry = liver_registry()
    days = (registry["Last seen"] - registry["Transplanted"]).dt.days
    lost = registry[["Retransplanted", "Died"]].notna().any(axis=1)
    columns = {"hospital": registry["Hospital"].replace({"NA": "Northam"}), "days": days}
    return pd.DataFrame(
        columns | {"graft_lost": lost, "meld": registry["MELD"], "donor_age": registry["Donor age"]}
    )

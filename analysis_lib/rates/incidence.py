"""Cumulative incidence: from constant rates, and without that assumption."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis_lib.models.risk_sets import RiskSets, step_value
from analysis_lib.rates.candidates import Candidates


def cumulative_incidence(
    rates: Mapping[str, float] | pd.Series, years: ArrayLike, per: float = 1
) -> pd.DataFrame:
    """The chance of each outcome by each time, if the competing rates never change (eq. 12).

    `rates` maps each outcome to its rate per `per` person-years. Returns a row per time.
    """
    hazards, times = pd.Series(rates, dtype=float) / per, np.array(years, dtype=float, ndmin=1)
    total = hazards.sum(skipna=False)
    time_waiting = -np.expm1(-total * times) / total if total else times
    return pd.DataFrame(
        np.outer(time_waiting, hazards), pd.Index(times, name="years"), hazards.index
    )


def aalen_johansen(
    candidates: Candidates, years: ArrayLike, time_per_year: float = 365.25
) -> pd.DataFrame:
    """The same chances, estimated with no assumption on the rates' shape. Tied times stay tied."""
    used, times = candidates.take(candidates.complete), np.array(years, dtype=float, ndmin=1)
    sets = RiskSets(used.time / time_per_year, used.outcome >= 0)
    curves = {
        name: step_value(sets.time, sets.incidence(used.outcome == k), times)
        for k, name in enumerate(used.outcomes)
    }
    table = pd.DataFrame(curves, pd.Index(times, name="years"))
    table.attrs["patients"] = len(used.time)
    return table


def compare_incidence(
    candidates: Candidates, time_per_year: float = 365.25
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both estimates for the whole list, over the time in which 5% or more are still on it."""
    used = candidates.take(candidates.complete)
    years = np.linspace(0, np.quantile(used.time, 0.95) / time_per_year, 201)
    events = np.bincount(used.outcome + 1, minlength=len(used.outcomes) + 1)[1:]
    crude = pd.Series(events * time_per_year / used.time.sum(), used.outcomes)
    return cumulative_incidence(crude, years), aalen_johansen(used, years, time_per_year)

"""Cumulative incidence: from constant rates, and without that assumption."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis_lib.models.risk_sets import RiskSets, step_value
from analysis_lib.rates.candidates import Candidates

# The comparison ends at this quantile of the times, since the Aalen-Johansen estimate is noisy once
# few are at risk.
_LAST_QUANTILE = 0.95


def cumulative_incidence(
    rates: Mapping[str, float] | pd.Series, years: ArrayLike, per: float = 1
) -> pd.DataFrame:
    """The cumulative incidence of each competing outcome, if all their rates stay constant.

    For an outcome with rate h it is h / H * (1 - exp(-H t)), where H is the sum of the rates
    (Weaver and Lyden 2023, eq. 12).

    Parameters
    ----------
    rates : mapping or Series
        Each outcome's rate, by name.
    years : float or array-like
        The times at which it is wanted.
    per : float, default 1
        The rates are per this many person-years.

    Returns
    -------
    DataFrame, a row per time and a column per outcome
        The probability of having had the outcome by then.

    Examples
    --------
    >>> import analysis_lib as al
    >>> rates = {"transplant": 30, "death": 10}
    >>> al.cumulative_incidence(rates, years=[1, 3], per=100).round(2).to_dict("list")
    {'transplant': [0.25, 0.52], 'death': [0.08, 0.17]}

    References
    ----------
    Weaver T, Lyden G (2023). Time-to-event rate calculations in simulation analysis: OASim.
    """
    hazards = pd.Series(rates, dtype=float) / per
    times = np.array(years, dtype=float, ndmin=1)
    total = hazards.sum(skipna=False)
    time_waiting = -np.expm1(-total * times) / total if total else times
    return pd.DataFrame(
        np.outer(time_waiting, hazards), pd.Index(times, name="years"), hazards.index
    )


def aalen_johansen(
    candidates: Candidates, years: ArrayLike, time_per_year: float = 365.25
) -> pd.DataFrame:
    """The Aalen-Johansen estimate of each outcome's cumulative incidence. Ties are not broken.

    References
    ----------
    Aalen OO, Johansen S (1978). An empirical transition matrix for non-homogeneous Markov chains
    based on censored observations. Scandinavian Journal of Statistics 5, 141-150.
    """
    used = candidates.take(candidates.complete)
    times = np.array(years, dtype=float, ndmin=1)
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
    """Cumulative incidence under constant rates and by Aalen-Johansen, to check the assumption.

    Both use all complete cases, without adjustment.

    Parameters
    ----------
    candidates : Candidates
        The waiting list, as from `Candidates.from_frame`.
    time_per_year : float, default 365.25
        How many units of the candidates' time make a year.

    Returns
    -------
    constant, observed : DataFrame
        The estimate from the crude rates, and the Aalen-Johansen estimate. Each has a column per
        outcome and a row for each of 201 times in years, up to when 5% are still at risk.
    """
    used = candidates.take(candidates.complete)
    years = np.linspace(0, np.quantile(used.time, _LAST_QUANTILE) / time_per_year, 201)
    events = np.bincount(used.outcome[used.outcome >= 0], minlength=len(used.outcomes))
    crude = pd.Series(events * time_per_year / used.time.sum(), used.outcomes)
    return cumulative_incidence(crude, years), aalen_johansen(used, years, time_per_year)

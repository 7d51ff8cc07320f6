"""Crude and standardized rates for each outcome and level, with each model's diagnostics."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arrays import FloatArray, ratio
from analysis_lib.errors import InputError, require_between
from analysis_lib.metrics.flags import critical_value
from analysis_lib.patients.variables import is_category
from analysis_lib.rates.candidates import Bins, Candidates, Names
from analysis_lib.rates.poisson import PoissonFit, fit_poisson, pattern_codes

EVERYONE = "all"
RATES = ["crude", "crude_lower", "crude_upper", "adjusted", "adjusted_lower", "adjusted_upper"]
COLUMNS = [
    "outcome",
    "variable",
    "level",
    "n",
    "events",
    "years",
    *RATES,
    "events_at_zero",
    "dropped",
    "note",
]


class RateFit(NamedTuple):
    """The table of `event_rates`, and a row of diagnostics for each outcome's model."""

    rates: pd.DataFrame
    diagnostics: pd.DataFrame


def event_rates(
    frame: pd.DataFrame,
    time: str,
    outcome: str,
    censored: object,
    by: Names = (),
    adjust: Names = (),
    time_per_year: float = 365.25,
    *,
    per: float = 1,
    bins: Bins | None = None,
    outcomes: Collection[object] = (),
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Crude and standardized rates of competing outcomes per person-year, by level of a covariate.

    The crude rate is events over person-time. The adjusted rate is the mean that a Poisson model
    predicts if every candidate had the level (Weaver and Lyden 2023, eq. 5 and 9). Only complete
    cases are used.

    Parameters
    ----------
    frame : DataFrame
        A row per candidate.
    time, outcome : str
        The columns with the time at risk and the code of how it ended.
    censored : code or list of codes
        The values of `outcome` that mean censored.
    by : str, Variable or a sequence of them, optional
        Rates are given for each level of each of these. One model per outcome has them all, so each
        is adjusted for the others. By default there is one overall rate per outcome.
    adjust : str, Variable or a sequence of them, optional
        Further covariates to adjust for.
    time_per_year : float, default 365.25
        How many units of `time` make a year.
    per : float, default 1
        Rates are per this many person-years.
    bins : mapping from a numeric column to its cut points, optional
        Each bin includes its lower cut point, and the outer two are unbounded.
    outcomes : collection, optional
        The codes that are outcomes, so that any other is an error. By default, every code that does
        not mean censored.
    alpha : float, default 0.05
        The intervals have coverage 1 - `alpha`.

    Returns
    -------
    DataFrame, a row per `outcome`, `variable` and `level`
        `n`, `events`, `years`; `crude` with its exact interval; `adjusted` with its delta-method
        interval; `events_at_zero`, which are among the events; `dropped`, the level's rows with a
        missing value; and `note`. The limits end in `_lower` and `_upper`. `attrs["dropped"]`
        counts all incomplete rows.

    Examples
    --------
    >>> import analysis_lib as al
    >>> five = al.examples.five_patients()  # synthetic; take its times as years
    >>> rates = al.event_rates(five, "time", "event", censored=0, by="center", time_per_year=1)
    >>> rates[["level", "events", "years", "crude"]].round(2)
      level  events  years  crude
    0     A       2    4.0    0.5
    1     B       1   10.0    0.1

    References
    ----------
    Weaver T, Lyden G (2023). Time-to-event rate calculations in simulation analysis: OASim.
    """
    candidates = Candidates.from_frame(frame, time, outcome, censored, by, adjust, outcomes, bins)
    return require_a_model(fit_rates(candidates, time_per_year, per, alpha)).rates


def require_a_model(fit: RateFit) -> RateFit:
    """Raise InputError if no outcome's model converged. Fewer failures only get a note."""
    if not fit.diagnostics["converged"].any():
        raise InputError(fit.diagnostics["note"].iloc[0])
    return fit


def fit_rates(
    candidates: Candidates, time_per_year: float = 365.25, per: float = 1, alpha: float = 0.05
) -> RateFit:
    """Sum events and time by covariate pattern, then fit one model per outcome."""
    require_between("time_per_year", time_per_year, 0)
    require_between("per", per, 0)
    require_between("alpha", alpha, 0, 1)
    used = candidates if candidates.complete.all() else candidates.take(candidates.complete)
    pattern, table = _patterns(used.covariates)

    people = np.bincount(pattern)
    years = np.bincount(pattern, used.time) / time_per_year
    groups = list(_groups(candidates, table))
    levels = [column.array.codes for _, column in table.items() if is_category(column)]
    rows = []
    diagnostics = []
    for k, name in enumerate(candidates.outcomes):
        happened = used.outcome == k
        events = np.bincount(pattern, happened).astype(float)
        at_zero = np.bincount(pattern, happened & (used.time == 0))
        fit, trouble = _try_fit(candidates, table, years, events)
        for variable, level, inside, dropped in groups:
            row = {
                "outcome": name,
                "variable": variable or EVERYONE,
                "level": level,
                "n": people[inside].sum(),
                "events": int(events[inside].sum()),
                "years": years[inside].sum(),
                "events_at_zero": int(at_zero[inside].sum()),
                "dropped": dropped,
            }
            standardized = None
            if fit and row["n"]:
                standardized = fit.standardize(variable, level, inside, people)
            rows.append(row | _estimates(row, standardized, trouble, per, alpha))
        by_level = [np.bincount(codes, events) for codes in levels]
        diagnostics.append(
            {
                "outcome": name,
                "converged": fit is not None,
                "events": int(events.sum()),
                "fewest_events": int(np.concatenate([[events.sum()], *by_level]).min()),
                "absent_levels": sum(not inside.any() for _, _, inside, _ in groups),
                "dispersion": fit.dispersion() if fit else np.nan,
                "aic": fit.aic() if fit else np.nan,
                "note": trouble,
            }
        )
    rates = pd.DataFrame(rows, columns=COLUMNS)
    rates.attrs["dropped"] = int((~candidates.complete).sum())
    return RateFit(rates, pd.DataFrame(diagnostics))


def _patterns(covariates: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's covariate pattern as a code, and a table of the distinct patterns."""
    pattern = pattern_codes((column for _, column in covariates.items()), len(covariates))
    example = np.zeros(pattern.max(initial=-1) + 1, dtype=np.intp)
    example[pattern] = np.arange(len(pattern))
    table = covariates.iloc[example]
    return pattern, table.assign(
        **{n: c.cat.remove_unused_categories() for n, c in table.items() if is_category(c)}
    )


def _groups(
    candidates: Candidates, table: pd.DataFrame
) -> Iterator[tuple[str | None, str, np.ndarray, int]]:
    """Each variable and level, with its patterns and its number of incomplete rows."""
    incomplete = candidates.covariates[~candidates.complete]
    if not candidates.by:
        yield None, EVERYONE, np.ones(len(table), dtype=bool), len(incomplete)
    for variable in candidates.by:
        name = variable.name
        for level in candidates.covariates[name].cat.categories:
            dropped = int((incomplete[name].array == level).sum())
            yield name, level, table[name].array == level, dropped


def _try_fit(
    candidates: Candidates, table: pd.DataFrame, years: FloatArray, events: FloatArray
) -> tuple[PoissonFit | None, str]:
    if not events.any():
        return None, "Nobody has this outcome."
    try:
        return fit_poisson(table, candidates.by + candidates.adjust, years, events), ""
    except InputError as error:
        return None, str(error)


def _estimates(
    row: dict,
    standardized: tuple[float, float, float] | None,
    trouble: str,
    per: float,
    alpha: float,
) -> dict:
    """A row's crude and adjusted rates, each with its limits, and its note."""
    events = row["events"]
    # These are the exact limits of a Poisson count.
    lower = special.gammaincinv(events, alpha / 2) if events else 0
    upper = special.gammainccinv(events + 1, alpha / 2)
    exact = np.array([events, lower, upper])
    crude = ratio(exact, row["years"])
    if standardized:
        rate, log_se, per_event = standardized
        margins = np.array([0, -1, 1]) * critical_value(alpha) * log_se
        adjusted = rate * np.exp(margins) if events else exact * per_event
    else:
        # Without a model, only a rate of zero needs no adjustment.
        adjusted = np.full(3, np.nan) if events else crude
    notes = {
        "no candidates": not row["n"],
        "no events: the upper limit is exact, not from the delta method": row["n"] and not events,
        "no time at risk": row["n"] and not row["years"],
        "events at time zero are counted": row["events_at_zero"],
        "rows with a missing value are left out": row["dropped"],
        trouble: trouble,
    }
    note = "; ".join(text for text, applies in notes.items() if applies)
    return dict(zip(RATES, per * np.append(crude, adjusted), strict=True)) | {"note": note}

"""Event rates in simulated scenarios: a fit per iteration, their summary, and validation."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis_lib.errors import InputError, quoted, require_choice
from analysis_lib.patients import coding
from analysis_lib.rates.candidates import Bins, Candidates, Names
from analysis_lib.rates.event_rates import fit_rates
from analysis_lib.replication import by_condition

CELL = ["outcome", "variable", "level"]


@dataclass(frozen=True)
class Thresholds:
    """The limits beyond which a simulated scenario's rates are marked as not interpretable.

    Weaver and Lyden (2023, section 5.5) give no values, so the defaults are this library's own.

    Parameters
    ----------
    max_failed : int, default 0
        How many iterations may fail, by not converging or by having a level with no candidates.
    min_events : int, default 5
        A level with fewer events than this is sparse.
    max_sparse_share : float, default 0.5
        The share of iterations that may have a sparse level.
    max_dispersion : float, default 2
        The limit on the median, over iterations, of Pearson's chi-square per degree of freedom.
    """

    max_failed: int = 0
    min_events: int = 5
    max_sparse_share: float = 0.5
    max_dispersion: float = 2.0


@dataclass(frozen=True, eq=False)
class ScenarioRates:
    """`event_rates` and its diagnostics for every `scenario` and `iteration`, stacked."""

    rates: pd.DataFrame
    diagnostics: pd.DataFrame

    def summary(self, thresholds: Thresholds | None = None) -> pd.DataFrame:
        """Mean, minimum and maximum over the iterations that have a rate (section 5.2)."""
        cells = self.rates.groupby(["scenario", *CELL], sort=False)
        table = cells[["crude", "adjusted"]].agg(["mean", "min", "max"])
        table.columns = table.columns.map("_".join)
        table = table.assign(iterations=cells["adjusted"].count()).reset_index()
        sound = self.quality(thresholds).groupby("scenario")["interpretable"].all()
        return table.assign(interpretable=table["scenario"].map(sound))

    def quality(self, thresholds: Thresholds | None = None) -> pd.DataFrame:
        """The diagnostics of each scenario and outcome, summed up over iterations (section 5.3).

        A scenario is interpretable only if all its outcomes are, since they compete.
        """
        limits = thresholds or Thresholds()
        fits = self.diagnostics
        fits = fits.assign(
            failed=~fits["converged"] | (fits["absent_levels"] > 0),
            sparse=fits["fewest_events"] < limits.min_events,
        )
        table = fits.groupby(["scenario", "outcome"], sort=False).agg(
            iterations=("failed", "size"),
            failed=("failed", "sum"),
            sparse_share=("sparse", "mean"),
            median_dispersion=("dispersion", "median"),
            max_dispersion=("dispersion", "max"),
            mean_aic=("aic", "mean"),
        )
        faults = {
            "failed iterations": table["failed"] > limits.max_failed,
            "sparse levels": table["sparse_share"] > limits.max_sparse_share,
            "overdispersion": table["median_dispersion"] > limits.max_dispersion,
        }
        reasons = ["; ".join(row.index[row]) for _, row in pd.DataFrame(faults).iterrows()]
        return table.assign(interpretable=[not r for r in reasons], reason=reasons).reset_index()

    def validate(
        self, historic: pd.DataFrame, outcome: str, thresholds: Thresholds | None = None
    ) -> pd.DataFrame:
        """Rank the scenarios, as collections of submodels, against historic rates (section 5.4).

        `historic` is `event_rates` with the same covariates and bins. `distance` is the root mean
        square, over levels, of the relative gap between a scenario's mean adjusted rate of
        `outcome` and the historic one. One failed iteration, or a missing level, disqualifies.
        """
        require_choice("The outcome to validate", outcome, list(historic["outcome"].unique()))
        target = historic[historic["outcome"] == outcome].set_index(CELL)["adjusted"]
        if not (target > 0).all():
            raise InputError(
                f"The historic cohort has no adjusted rate of {outcome!r} above zero for "
                f"{quoted(target.index[~(target > 0)].get_level_values('level'))}. Merge levels or "
                "widen bins first."
            )
        summary = self.summary(thresholds)
        extra = set(summary["variable"]) ^ set(historic["variable"])
        if extra:
            raise InputError(
                "The historic and simulated rates differ in their variables: "
                f"{quoted(sorted(extra))}."
            )
        by_scenario = summary.set_index([*CELL, "scenario"])["adjusted_mean"].unstack()
        gaps = by_scenario.reindex(target.index).div(target, axis=0) - 1
        quality = self.quality(thresholds).groupby("scenario")
        table = pd.DataFrame(
            {
                "distance": np.sqrt((gaps**2).mean(skipna=False)),
                "failed_iterations": quality["failed"].max(),
                "interpretable": quality["interpretable"].all(),
            }
        )
        table["disqualified"] = (table["failed_iterations"] > 0) | table["distance"].isna()
        rank = table["distance"].mask(table["disqualified"]).rank(method="min")
        table.insert(0, "rank", rank.astype("Int64"))
        return table.sort_values(["disqualified", "distance"]).rename_axis("scenario")


def scenario_rates(
    frame: pd.DataFrame,
    time: str,
    outcome: str,
    censored: object,
    by: Names = (),
    adjust: Names = (),
    time_per_year: float = 365.25,
    *,
    scenario: str = "scenario",
    iteration: str = "iteration",
    per: float = 1,
    bins: Bins | None = None,
    outcomes: Collection[object] = (),
    alpha: float = 0.05,
) -> ScenarioRates:
    """Crude and standardized event rates in every scenario and iteration of a simulator's output.

    Each iteration is fitted on its own and standardized to its own candidates, as in Weaver and
    Lyden (2023).

    Parameters
    ----------
    frame : DataFrame
        A row per candidate in each iteration of each scenario.
    time, outcome, censored, by, adjust, time_per_year
        As for `event_rates`.
    scenario, iteration : str, default "scenario" and "iteration"
        The columns that say which run a row belongs to.
    per, bins, outcomes, alpha
        As for `event_rates`.

    Returns
    -------
    ScenarioRates
        Its `rates` stacks every run's `event_rates`, and its `diagnostics` has a row per run and
        outcome. `summary()` gives the mean and range over iterations, `quality()` applies
        `Thresholds`, and `validate(historic, outcome)` ranks the scenarios against historic rates.

    References
    ----------
    Weaver T, Lyden G (2023). Time-to-event rate calculations in simulation analysis: OASim.
    """
    coding.require_columns(list(frame.columns), [scenario, iteration])
    candidates = Candidates.from_frame(frame, time, outcome, censored, by, adjust, outcomes, bins)
    return fit_scenarios(candidates, frame[scenario], frame[iteration], time_per_year, per, alpha)


def fit_scenarios(
    candidates: Candidates,
    scenario: pd.Series,
    iteration: pd.Series,
    time_per_year: float,
    per: float,
    alpha: float,
) -> ScenarioRates:
    """`fit_rates` in each run, which is one iteration of one scenario."""
    keys = {}
    for name, column in [("scenario", scenario), ("iteration", iteration)]:
        key = coding.categories(column)
        coding.reject(key, key.isna(), "missing values")
        keys[name] = key.array

    # The runs keep the order of their first rows.
    rates = {}
    diagnostics = {}
    for run, rows in pd.DataFrame(keys).groupby(list(keys), observed=True, sort=False):
        fit = fit_rates(candidates.take(rows.index), time_per_year, per, alpha)
        rates[run] = fit.rates
        diagnostics[run] = fit.diagnostics
    return ScenarioRates(by_condition(rates, *keys), by_condition(diagnostics, *keys))

"""Funnel plots for survival: observed over expected, given follow-up (Putter et al. 2022)."""

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, ratio
from analysis_lib.data.cohort import Cohort
from analysis_lib.errors import InputError, require_choice
from analysis_lib.metrics.flags import BETTER, RULES, WORSE, center_table, critical_value, wald_test
from analysis_lib.metrics.poisson_binomial import PoissonBinomial, exact_test
from analysis_lib.models.mixtures import averaged_failure
from analysis_lib.models.risk_sets import RiskSets, step_value


def funnel(
    cohort: Cohort,
    *,
    fit_on: Cohort | None = None,
    alpha: float = 0.05,
    rule: str = "calibrated",
    adjust: str = "none",
) -> pd.DataFrame:
    """Observed events over those that would be seen under the benchmark and the center's censoring.

    Parameters
    ----------
    fit_on : Cohort, optional
        The patients whose pooled Cox model is the benchmark: chosen centers, say, or an earlier
        period (see `Cohort.subset`). By default, `cohort` itself.
    alpha, adjust
        As for `smr`.
    rule : {"calibrated", "published"}
        The exact Poisson-binomial mid-p, or the normal approximation.

    Returns
    -------
    DataFrame, a row per center
        The shared columns, then `expected`, `variance`, `z` and `effective_n`; the funnel's limits
        at this center, `limit_lower` and `limit_upper`; the same at Bonferroni's level,
        `strict_lower` and `strict_upper`; and `performance`, the five classes that they make.
    """
    return _funnel_table(cohort, event_chance(cohort, fit_on), cohort.event, alpha, rule, adjust)


def follow_up_funnel(
    cohort: Cohort, *, alpha: float = 0.05, rule: str = "calibrated", adjust: str = "none"
) -> pd.DataFrame:
    """As `funnel`, for patients lost before the horizon. `observed` counts them; more is worse."""
    return _funnel_table(cohort, loss_chance(cohort), cohort.lost, alpha, rule, adjust)


def loss_sets(cohort: Cohort, center: IntArray | None = None) -> RiskSets:
    """Risk sets for being lost. At a tied time, those with the event have left already."""
    time = np.where(cohort.event, np.nextafter(cohort.time, -np.inf), cohort.time)
    return RiskSets(time, cohort.lost, center)


def event_chance(cohort: Cohort, fit_on: Cohort | None = None) -> FloatArray:
    """Each patient's chance that an event is seen, under the benchmark (eq. 2)."""
    benchmark = cohort if fit_on is None else fit_on
    if not isinstance(benchmark, Cohort) or benchmark.horizon != cohort.horizon:
        raise InputError("fit_on must be a Cohort with the same horizon as the one that is judged.")
    cohort.require_times()
    coef, pooled = benchmark.pooled_fit.coef, benchmark.pooled_sets

    def risk_of(patients: Cohort) -> FloatArray:
        design, can_fail = benchmark.encode(patients)
        return np.exp(design @ coef) * can_fail

    increments = [pooled.hazard(risk_of(each)) for each in benchmark.completed]
    baseline = np.cumsum(np.mean(increments, axis=0))
    losses = loss_sets(cohort, cohort.center)
    followed = losses.kaplan_meier()
    lost_then = losses.previous(followed, first=1.0) - followed
    hazard = np.append(
        step_value(pooled.time, baseline, losses.time), [baseline[-1]] * losses.strata
    )
    mass = np.append(lost_then, np.maximum(1 - losses.total(lost_then), 0))
    owner = np.append(losses.stratum, np.arange(losses.strata))
    return averaged_failure(risk_of(cohort), cohort.center, hazard, mass, owner)


def loss_chance(cohort: Cohort) -> FloatArray:
    """Each patient's chance of being lost, under the cohort's losses and their center's hazard.

    This is eq. 3: the chance of a loss before the horizon, less that of an event coming first.
    """
    risk, sets, losses = cohort.stratified_fit.risk, cohort.center_sets, loss_sets(cohort)
    lost_by = 1 - losses.kaplan_meier()
    ever = lost_by[-1] if losses.size else 0.0
    from_step_on = ever - step_value(losses.time, lost_by, np.nextafter(sets.time, -np.inf))
    last = np.diff(sets.stratum, append=-1) != 0
    mass = from_step_on - np.where(last, 0, np.roll(from_step_on, -1))
    hazard = sets.cumulative(sets.hazard(risk))
    return np.maximum(ever - averaged_failure(risk, cohort.center, hazard, mass, sets.stratum), 0)


def _funnel_table(
    cohort: Cohort, chance: FloatArray, happened: BoolArray, alpha: float, rule: str, adjust: str
) -> pd.DataFrame:
    require_choice("rule", rule, RULES)
    observed, expected = cohort.per_center(happened), cohort.per_center(chance)
    variance, share = cohort.per_center(chance * (1 - chance)), happened.mean()
    estimate, se = ratio(observed, expected), ratio(np.sqrt(variance), expected)
    if rule == "published":
        test = wald_test(estimate, se, null=1)
    else:
        null = PoissonBinomial(chance, cohort.center)
        test = exact_test(null, chance, cohort.center, observed).mapped(
            lambda m: ratio(m, expected)
        )
    columns = {
        "observed": observed,
        "expected": expected,
        "variance": variance,
        "z": ratio(observed - expected, np.sqrt(variance)),
        "effective_n": ratio(expected**2 * (1 - share), variance * share),
    }
    not_evaluable = {
        "none are expected": expected == 0,
        "all are expected": (variance == 0) & (expected > 0),
    }
    table = center_table(cohort, estimate, se, test, alpha, adjust, columns, not_evaluable)

    level = np.broadcast_to(table.get("alpha", alpha), len(table))
    strict = np.minimum(level, alpha / max(table["p_value"].count(), 1))
    for name, levels in {"limit": level, "strict": strict}.items():
        if rule == "published":
            limits = 1 - critical_value(levels) * se, 1 + critical_value(levels) * se
        else:
            limits = ratio(np.array(null.limits(levels)), expected)  # type: ignore[assignment]
        table[f"{name}_lower"], table[f"{name}_upper"] = limits
    clear = table["flag"].isin([BETTER, WORSE]) & (table["p_value"] < strict)
    return table.assign(performance=table["flag"].mask(clear, "clearly " + table["flag"]))

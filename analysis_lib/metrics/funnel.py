"""Funnel plots for survival: observed over expected, given follow-up (Putter et al. 2022)."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from analysis_lib.arguments import checked
from analysis_lib.arrays import BoolArray, FloatArray, IntArray, ratio
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError, require_choice
from analysis_lib.estimators import risk_classes
from analysis_lib.findings import doubt
from analysis_lib.metrics.doubts import (
    _TINY_CENTERS,
    DOUBTFUL,
    FEWER_COMPETING,
    UNSURE_GAPS,
    _competing_flags,
    _overstated,
    imputation_variance,
    loss_tracks_risk,
)
from analysis_lib.metrics.flags import (
    RULES,
    CenterTest,
    Measure,
    center_table,
    critical_value,
    is_flagged,
    wald_test,
)
from analysis_lib.metrics.poisson_binomial import PoissonBinomial, exact_test
from analysis_lib.metrics.scope import require_scope
from analysis_lib.models.cox import MAX_SCORE
from analysis_lib.models.mixtures import averaged_failure, averaged_incidence, failure_until
from analysis_lib.models.risk_sets import RiskSets, step_value
from analysis_lib.models.ties import discrete_hazard, discrete_power, heavily_tied
from analysis_lib.models.within_centers import as_chances, baseline_odds

NO_CUT = doubt(
    "a loss cannot be told from the end of the data", "give the study `start` and `data_cut`"
)
NOBODY_LOST = "no center lost anyone"
CUT_IGNORED = doubt(
    "the published rule counts the end of the data as a loss", "use the calibrated one"
)
# A center with this many patients gets a censoring curve for each tenth of risk, and a smaller one
# for each fifth. It is a judgment, which leaves about 40 patients for a curve.
_ENOUGH_FOR_TENTHS = 400


@checked
def funnel(
    cohort: Cohort,
    *,
    fit_on: Cohort | None = None,
    alpha: float = 0.05,
    rule: str = "calibrated",
    adjust: str = "none",
) -> pd.DataFrame:
    """The funnel-plot comparison of Putter et al. (2022): observed over expected events by center.

    A patient's expected count is the probability that an event is seen, given the benchmark and the
    center's own censoring (see `event_chance`). A ratio above 1 is worse. For a binary outcome,
    with or without `predicted_risk`, the probabilities are by default those of `smr`.

    Parameters
    ----------
    cohort : Cohort
        It can have no delayed entry and no saved model.
    fit_on : Cohort, optional
        The patients to whom the benchmark is fitted: chosen centers, say, or an earlier period (see
        `Cohort.subset`). By default, `cohort` itself. It needs the same horizon, and cannot be
        combined with `predicted_risk`.
    alpha : float, default 0.05
        The level of the two-sided test, and one minus the interval's coverage.
    rule : {"calibrated", "published"}, default "calibrated"
        The exact Poisson-binomial mid-p test, with a baseline hazard that suits tied times; or the
        paper's normal approximation, with Breslow's baseline.
    adjust : {"none", "bonferroni", "benjamini-hochberg", "empirical-null"}, default "none"
        How the flags allow for multiple testing. Any but "none" adds the column `alpha`, the level
        at which each center is tested.

    Returns
    -------
    DataFrame, a row per center
        `n`, `observed`, `estimate`, `se`, `lower`, `upper`, `p_value`, `flag` and `note`, as in
        every metric's table (see `smr`). Then the count's null mean and variance, `expected` and
        `variance`; `z`; the effective sample size, `effective_n`; the control limits at this
        center, `limit_lower` and `limit_upper`; those at Bonferroni's level, `strict_lower` and
        `strict_upper`; and `performance`, which is the flag, with "clearly" before it beyond the
        strict limits.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.funnel(cohort).loc[["031", "Westmoor"], ["estimate", "performance"]].round(2)
              estimate    performance
    center
    031           0.86    as expected
    Westmoor      1.92  clearly worse
    """
    chances = [event_chance(each, fit_on, rule) for each in cohort.judged_on]
    risk = _benchmark_risk(cohort.judged_on[0], fit_on or cohort.judged_on[0])
    remarks: dict[str, BoolArray] = {FEWER_COMPETING: _competing_flags(cohort)[1]}
    if not (cohort.timed or cohort.predicted_risk or fit_on):
        remarks[_TINY_CENTERS] = _overstated(cohort, risk)
    return _funnel_table(cohort, chances, cohort.event, alpha, rule, adjust, remarks, risk)


@checked
def follow_up_funnel(
    cohort: Cohort, *, alpha: float = 0.05, rule: str = "calibrated", adjust: str = "none"
) -> pd.DataFrame:
    """The funnel-plot comparison of losses to follow-up: observed over expected losses by center.

    A loss is a censoring before the horizon (Putter et al. 2022), and a ratio above 1 is worse.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up from time 0, and no saved model.
    alpha : float, default 0.05
        The level of the two-sided test, and one minus the interval's coverage.
    rule : {"calibrated", "published"}, default "calibrated"
        The exact Poisson-binomial mid-p test, or the paper's normal approximation. Under the first,
        given `start` and `data_cut`, administrative censoring is no loss. Otherwise all censoring
        before the horizon is, and `note` says so.
    adjust : {"none", "bonferroni", "benjamini-hochberg", "empirical-null"}, default "none"
        How the flags allow for multiple testing. Any but "none" adds the column `alpha`, the level
        at which each center is tested.

    Returns
    -------
    DataFrame, a row per center
        The columns of `funnel`, in which `observed` and `expected` count losses.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.follow_up_funnel(cohort)[["observed", "expected"]].head(2).round(1)
            observed  expected
    center
    007            4       1.7
    012           10       8.2
    """
    require_choice("rule", rule, RULES)
    require_scope("follow_up_funnel", cohort)
    chances = [loss_chance(each.any_event, rule) for each in cohort.judged_on]
    lost = cohort.dropped_out
    remarks = dict[str, BoolArray]()
    if not cohort.has_cut:
        remarks[NO_CUT] = np.full(len(cohort.centers), lost.any())
    elif rule == "published":
        remarks[CUT_IGNORED] = np.full(len(cohort.centers), (lost != cohort.lost).any())
        lost = cohort.lost
    elif not lost.any():
        remarks[NOBODY_LOST] = np.ones(len(cohort.centers), dtype=bool)
    return _funnel_table(cohort, chances, lost, alpha, rule, adjust, remarks)


def loss_sets(cohort: Cohort, center: IntArray | None = None) -> RiskSets:
    """Risk sets for being censored. At a tied time, those with the event have left already."""
    return RiskSets(_last_at_risk(cohort), cohort.lost, center)


def _last_at_risk(cohort: Cohort) -> FloatArray:
    return np.where(
        cohort.event | cohort.competing, np.nextafter(cohort.time, -np.inf), cohort.time
    )


def _baseline(sets: RiskSets, risk: FloatArray, rule: str) -> FloatArray:
    return sets.hazard(risk) if rule == "published" else discrete_hazard(sets, risk)


def _benchmark_risk(patients: Cohort, benchmark: Cohort) -> FloatArray:
    if patients.predicted_risk:
        return patients._risk
    design, can_fail = benchmark.encode(patients)
    fit = benchmark.pooled_fit if benchmark.timed else benchmark.stratified_fit
    return np.exp(np.minimum(design @ fit.coef, MAX_SCORE)) * can_fail


@checked
def event_chance(
    cohort: Cohort, fit_on: Cohort | None = None, rule: str = "published"
) -> FloatArray:
    """Each patient's probability of an observed event by the horizon, under the benchmark.

    It combines the pooled Cox model with the center's own censoring distribution (Putter et al.
    2022, eq. 2). For a binary outcome it comes from the logistic model with a term for each center,
    under one common intercept. With `predicted_risk` it is that column, unchanged.

    Parameters
    ----------
    cohort : Cohort
        It can have no delayed entry and no saved model.
    fit_on : Cohort, optional
        The patients to whom the benchmark is fitted, by default `cohort` itself. It needs the same
        horizon, and cannot be combined with `predicted_risk`.
    rule : {"published", "calibrated"}, default "published"
        The first uses Breslow's baseline hazard. The second, which is the default of `funnel`, uses
        one that suits tied times, and a censoring curve per risk class in a center whose losses
        depend on risk. They agree for a binary outcome.

    Returns
    -------
    ndarray, a value per patient
        A center's sum is the `expected` of `funnel` under the same rule. After a neutral imputation
        each value is a mean over the completed data sets.
    """
    require_choice("rule", rule, RULES)
    if len(cohort.judged_on) > 1:
        return np.mean([event_chance(each, fit_on, rule) for each in cohort.judged_on], axis=0)
    benchmark = cohort if fit_on is None else fit_on
    if not isinstance(benchmark, Cohort) or benchmark.horizon != cohort.horizon:
        raise InputError("fit_on must be a Cohort with the same horizon as the one that is judged.")
    require_scope("funnel", cohort)
    require_scope("funnel", benchmark)
    if not (cohort.timed or benchmark.timed):
        return _binary_chance(cohort, benchmark)
    cohort.require_times()
    pooled = benchmark.pooled_sets
    risk = _benchmark_risk(cohort, benchmark)
    own = [risk if c is cohort else _benchmark_risk(c, benchmark) for c in benchmark.completed]
    if benchmark.competing.any():
        return _incidence_seen(cohort, benchmark, risk, own, rule)
    if rule == "calibrated" and heavily_tied(pooled):
        power = discrete_power(pooled, own[0])
        risk = risk**power
        own = [each**power for each in own]
    baseline = np.cumsum(np.mean([_baseline(pooled, each, rule) for each in own], axis=0))
    group, until, mass, owner = _follow_up(cohort, risk, rule)
    return averaged_failure(risk, group, step_value(pooled.time, baseline, until), mass, owner)


def _binary_chance(cohort: Cohort, benchmark: Cohort) -> FloatArray:
    """Each patient's probability of a binary outcome, under the model fitted to `benchmark`."""
    if cohort.predicted_risk:
        if benchmark is not cohort:
            raise InputError("With `predicted_risk`, those chances are the funnel's benchmark.")
        return cohort._predicted
    together = np.zeros(len(benchmark), dtype=np.intp)
    odds = baseline_odds(_benchmark_risk(benchmark, benchmark), benchmark.event, together)
    return as_chances(odds * _benchmark_risk(cohort, benchmark))


def _follow_up(
    cohort: Cohort, risk: FloatArray, rule: str
) -> tuple[IntArray, FloatArray, FloatArray, IntArray]:
    """The censoring distribution of each group of patients, by reverse Kaplan-Meier.

    A group is a center, or a risk class within one. Returns each patient's group, then the times at
    which follow-up can end, with the probability and the group of each.
    """
    group = cohort.center
    if rule == "calibrated" and np.ptp(risk) > 0:
        split = loss_tracks_risk(cohort, risk)
        if split.any():
            tenths_per_class = np.where(
                split, np.where(cohort.per_center() < _ENOUGH_FOR_TENTHS, 2, 1), 10
            )
            group = 10 * group + risk_classes(risk, 10) // tenths_per_class[group]
    losses = loss_sets(cohort, group)
    followed = losses.kaplan_meier()
    lost_then = losses.previous(followed, first=1.0) - followed
    return (
        group,
        np.append(losses.time, np.full(losses.strata, np.inf)),
        np.append(lost_then, np.maximum(1 - losses.total(lost_then), 0)),
        np.append(losses.stratum, np.arange(losses.strata)),
    )


def _incidence_seen(
    cohort: Cohort, benchmark: Cohort, risk: FloatArray, own: list[FloatArray], rule: str
) -> FloatArray:
    """The chance that the event comes first and is seen, from a pooled model for each kind."""
    rival = benchmark.rival
    theirs = [_benchmark_risk(each.rival, rival) for each in benchmark.completed]
    risks = [risk, _benchmark_risk(rival if cohort is benchmark else cohort, rival)]
    return _seen_first(cohort, benchmark, risks, [own, theirs], rule)


def _seen_first(
    cohort: Cohort, benchmark: Cohort, risks: list, fitted: list[list], rule: str
) -> FloatArray:
    """The chance that the event comes first and is seen, given the cohort's `risks` of each kind.

    `fitted` has, for each kind, the risks of the benchmark's patients in each of its data sets.
    The competing event's are None if nobody has it.
    """
    if risks[1] is None:
        risks = [risks[0], 0 * risks[0]]
        fitted = fitted[:1]
    either = benchmark.any_event.pooled_sets
    hazards = np.zeros((2, either.size))
    overall = np.zeros(len(benchmark))
    for kind, each in enumerate(fitted):
        sets = (benchmark.rival if kind else benchmark).pooled_sets
        steps = np.mean(list(map(sets.hazard, each)), axis=0)
        hazards[kind, np.searchsorted(either.time, sets.time)] = steps
        overall += steps.sum() * each[0]
    if rule == "calibrated":
        hazards *= discrete_hazard(either, overall) / either.hazard(overall)
    group, until, mass, owner = _follow_up(cohort, risks[0], rule)
    reached = np.searchsorted(either.time, until, side="right")
    return averaged_incidence(np.array(risks), hazards, group, reached, mass, owner)


def loss_chance(cohort: Cohort, rule: str = "published") -> FloatArray:
    """Each patient's chance of being lost, under the cohort's losses and their center's hazard.

    This is eq. 3, by parts: lost before the limit and free of the event until then, or lost before
    an event that would have come. The limit is the horizon, or the time from which the data's cut
    explains a silence.
    """
    require_choice("rule", rule, RULES)
    risk = cohort.stratified_fit.risk
    sets = cohort.center_sets
    limit = np.full(len(cohort), float(cohort.horizon))
    lost = cohort.lost
    if rule == "calibrated" and cohort.calendar and cohort.has_cut:
        limit = np.minimum(limit, cohort.calendar.overdue_until())
        lost = cohort.dropped_out
    limit = np.nextafter(limit, -np.inf)
    losses = RiskSets(np.minimum(_last_at_risk(cohort), limit), lost)
    lost_by = 1 - losses.kaplan_meier()
    hazard = sets.cumulative(_baseline(sets, risk, rule))
    last = sets.step_at(limit, cohort.center)
    spared = np.exp(-risk * sets.lookup(hazard, last)) * step_value(losses.time, lost_by, limit)
    before_step = step_value(losses.time, lost_by, np.nextafter(sets.time, -np.inf))
    return spared + failure_until(risk, sets, hazard, before_step, last)


def _funnel_table(
    cohort: Cohort,
    chances: Sequence[FloatArray],
    happened: BoolArray,
    alpha: float,
    rule: str,
    adjust: str,
    remarks: Mapping[str, BoolArray],
    risk: FloatArray | None = None,
    measure: Measure | None = None,
) -> pd.DataFrame:
    """The table of a funnel, from who had the outcome (`happened`) and each patient's probability.

    `chances` has one array for each data set in `cohort.judged_on`.
    """
    chance = np.clip(np.mean(chances, axis=0), 0, 1)
    observed = cohort.per_center(happened)
    expected = cohort.per_center(chance)
    variance = cohort.per_center(chance * (1 - chance))
    share = happened.mean() or chance.mean()
    estimate = ratio(observed, expected)
    se = ratio(np.sqrt(variance), expected)
    null = None if rule == "published" else PoissonBinomial(chance, cohort.center)
    if null is None:
        test = wald_test(estimate, se, null=1)
    else:
        test = exact_test(null, chance, cohort.center, observed)
        test = test.mapped(lambda count: ratio(count, expected))
    if NOBODY_LOST in remarks:  # no losses, and none expected, count as a ratio of 1
        estimate = np.ones(len(expected))
        se = np.zeros(len(expected))
        test = CenterTest(estimate, se > 0, lambda level: (estimate, estimate))
    columns = {
        "observed": observed,
        "expected": expected,
        "variance": variance,
        "z": ratio(observed - expected, np.sqrt(variance)),
        "effective_n": ratio(expected**2 * (1 - share), variance * share),
    }
    counted = "events" if happened is cohort.event else "losses"
    not_evaluable = {
        f"no {counted} expected": (expected == 0) & np.isnan(estimate),
        "the risk model leaves its count no room to vary": (variance == 0) & (expected > 0),
    }
    gaps = imputation_variance(np.array([cohort.per_center(each) for each in chances]), variance)
    remarks = {**remarks, UNSURE_GAPS: gaps > DOUBTFUL}
    measure = measure or Measure("funnel", "Observed over expected {events}", 1, rule=rule)
    if happened is not cohort.event:
        measure = Measure(
            "follow_up_funnel", "Observed over expected losses to follow-up", 1, rule=rule
        )
    table = center_table(
        cohort, estimate, se, test, alpha, adjust, columns, not_evaluable, remarks, measure, risk
    )

    return _with_limits(table, null, alpha)


def _with_limits(table: pd.DataFrame, null: PoissonBinomial | None, alpha: float) -> pd.DataFrame:
    """The funnel's limits at each center, exact or else normal, and the classes that they make."""
    level = np.broadcast_to(table.get("alpha", alpha), len(table))
    strict = np.minimum(level, alpha / max(table["p_value"].count(), 1))
    for name, levels in {"limit": level, "strict": strict}.items():
        if null is None:
            limits = 1 + np.outer([-1, 1], critical_value(levels) * table["se"])
        else:
            limits = ratio(np.array(null.limits(levels)), table["expected"].to_numpy())
        table[f"{name}_lower"], table[f"{name}_upper"] = limits
    clear = is_flagged(table["flag"]) & (table["p_value"] < strict)
    return table.assign(performance=table["flag"].mask(clear, "clearly " + table["flag"]))

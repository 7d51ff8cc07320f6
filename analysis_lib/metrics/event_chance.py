"""Each patient's probability of being seen to have the event, or of being lost to follow-up."""

import numpy as np

from analysis_lib.arguments import checked
from analysis_lib.arrays import FloatArray, IntArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError, require_choice
from analysis_lib.estimators import risk_classes
from analysis_lib.metrics.doubts import loss_tracks_risk
from analysis_lib.metrics.flags import RULES
from analysis_lib.metrics.metric import require_scope
from analysis_lib.models.mixtures import averaged_failure, averaged_incidence, failure_until
from analysis_lib.models.risk_sets import RiskSets, step_value
from analysis_lib.models.ties import discrete_hazard, discrete_power
from analysis_lib.models.within_centers import as_probability, baseline_odds
from analysis_lib.patients.benchmark import Benchmark
from analysis_lib.patients.design import outside_levels
from analysis_lib.patients.patients import Patients

# A center with this many patients gets a censoring curve for each tenth of risk, and a smaller one
# for each fifth. That leaves about 40 patients for a curve.
_ENOUGH_FOR_TENTHS = 400


def funnel_model(cohort: Cohort) -> Benchmark:
    """The benchmark of a funnel that is fitted to this cohort. With times it ignores centers."""
    return cohort.benchmark.named("pooled") if cohort.timed else cohort.benchmark


@checked
def event_chance(
    cohort: Cohort, fit_on: Cohort | None = None, rule: str = "published"
) -> FloatArray:
    """Each patient's probability of an observed event by the horizon, under the benchmark.

    It combines the pooled Cox model with the center's own censoring distribution (Putter et al.
    2022, eq. 2). For a binary outcome it comes from the conditional logistic model,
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

    References
    ----------
    Putter H, et al. (2022). Benchmarking survival outcomes: a funnel plot for survival data.
    Statistical Methods in Medical Research. doi:10.1177/09622802221084130
    """
    require_choice("rule", rule, RULES)
    if len(cohort.judged_on) > 1:
        return np.mean([event_chance(each, fit_on, rule) for each in cohort.judged_on], axis=0)
    benchmark = cohort if fit_on is None else fit_on
    if not isinstance(benchmark, Cohort) or benchmark.horizon != cohort.horizon:
        raise InputError("fit_on must be a Cohort with the same horizon as the one that is judged.")
    require_scope("funnel", cohort)
    require_scope("funnel", benchmark)
    model = funnel_model(benchmark)
    if not (cohort.timed or benchmark.timed):
        return _binary_chance(cohort, model)
    cohort.outcome.require_times()
    pooled = benchmark.pooled_sets
    risk = model.risk_of(cohort.data)
    fitted = list(map(model.risk_of, benchmark.data.completed))

    if benchmark.competing.any():
        rival = model.on(benchmark.data.rival)
        rival_risk = rival.risk_of(rival.data if benchmark is cohort else cohort.data)
        rival_fitted = list(map(rival.risk_of, benchmark.data.completed))
        return seen_first(cohort, benchmark.data, [risk, rival_risk], [fitted, rival_fitted], rule)

    # Heavy ties shrink the coefficients, which a power of the risks undoes.
    if rule == "calibrated" and benchmark.outcome.heavily_tied:
        power = discrete_power(pooled, fitted[0])
        risk = risk**power
        fitted = [each**power for each in fitted]
    # Average each patient's probability of the event over the times at which follow-up can end.
    baseline = np.cumsum(np.mean([_baseline(pooled, each, rule) for each in fitted], axis=0))
    group, until, mass, owner = _follow_up(cohort, risk, rule)
    return averaged_failure(risk, group, step_value(pooled.time, baseline, until), mass, owner)


def _binary_chance(cohort: Cohort, model: Benchmark) -> FloatArray:
    if cohort.benchmark.is_given:
        if model is not cohort.benchmark:
            raise InputError("With `predicted_risk`, those chances are the funnel's benchmark.")
        return model.expected
    # One intercept makes the probabilities of the model's own patients add up to their events.
    event = model.data.outcome.event
    odds = baseline_odds(model.risk_of(model.data), event, np.zeros(len(event), dtype=np.intp))
    is_open = outside_levels(cohort.data.filled, model.data.design.certain)
    return np.where(is_open, as_probability(odds * model.risk_of(cohort.data)), 1)


def seen_first(
    cohort: Cohort,
    fitted_to: Patients,
    risks: list[FloatArray],
    fitted_risks: list[list[FloatArray]],
    rule: str,
) -> FloatArray:
    """The probability that the event comes before the competing one, and is seen.

    `risks` has the cohort's relative risks of the event and, if anyone has it, of the competing
    event. `fitted_risks` has the same for each data set of the patients behind the benchmark.
    """
    # Put Breslow's hazards of both kinds on the times of either.
    either = fitted_to.any_event.outcome.pooled_sets
    hazards = np.zeros((2, either.size))
    overall = np.zeros(len(fitted_to.outcome))
    for kind, each in enumerate(fitted_risks):
        sets = (fitted_to.rival if kind else fitted_to).outcome.pooled_sets
        steps = np.mean(list(map(sets.hazard, each)), axis=0)
        hazards[kind, np.searchsorted(either.time, sets.time)] = steps
        overall += steps.sum() * each[0]
    if rule == "calibrated":  # allow for tied times
        hazards *= discrete_hazard(either, overall) / either.hazard(overall)

    group, until, mass, owner = _follow_up(cohort, risks[0], rule)
    reached = np.searchsorted(either.time, until, side="right")
    both = np.zeros((2, len(cohort)))
    both[: len(risks)] = risks
    return averaged_incidence(both, hazards, group, reached, mass, owner)


def _follow_up(
    cohort: Cohort, risk: FloatArray, rule: str
) -> tuple[IntArray, FloatArray, FloatArray, IntArray]:
    """The censoring distribution of each group of patients, by reverse Kaplan-Meier.

    A group is a center, or a risk class within one. Returns each patient's group, then the times at
    which follow-up can end, with the probability and the group of each.
    """
    group = cohort.center
    if rule == "calibrated" and np.ptp(risk) > 0:
        # Where losses depend on risk, each tenth or fifth of risk gets a curve of its own.
        split = loss_tracks_risk(cohort, risk)
        if split.any():
            tenths_per_class = np.where(cohort.per_center() < _ENOUGH_FOR_TENTHS, 2, 1)
            tenths_per_class[~split] = 10
            group = 10 * group + risk_classes(risk, 10) // tenths_per_class[group]
    losses = loss_sets(cohort, group)
    followed = losses.kaplan_meier()
    lost_then = losses.previous(followed, first=1.0) - followed
    # Whoever is never lost is followed for ever.
    return (
        group,
        np.append(losses.time, np.full(losses.strata, np.inf)),
        np.append(lost_then, np.maximum(1 - losses.total(lost_then), 0)),
        np.append(losses.stratum, np.arange(losses.strata)),
    )


def loss_chance(cohort: Cohort, rule: str = "published") -> FloatArray:
    """Each patient's chance of being lost, under the cohort's losses and their center's hazard.

    This is eq. 3, by parts: lost before the limit and free of the event until then, or lost before
    an event that would have come. The limit is the horizon, or the time from which the data's cut
    explains a silence.
    """
    require_choice("rule", rule, RULES)
    data = cohort.data.any_event
    outcome = data.outcome
    limit = np.full(len(cohort), float(cohort.horizon))
    lost = outcome.lost
    if rule == "calibrated" and outcome.calendar and outcome.has_cut:
        limit = np.minimum(limit, outcome.calendar.overdue_until())
        lost = outcome.dropped_out
    limit = np.nextafter(limit, -np.inf)

    # The whole cohort's distribution of losses, and each center's own hazard of an event.
    losses = RiskSets(np.minimum(_last_at_risk(cohort), limit), lost)
    lost_by = 1 - losses.kaplan_meier()
    risk = data.stratified_fit.risk
    sets = outcome.center_sets
    hazard = sets.cumulative(_baseline(sets, risk, rule))
    last = sets.step_at(limit, cohort.center)

    event_free = np.exp(-risk * sets.lookup(hazard, last)) * step_value(losses.time, lost_by, limit)
    before_step = step_value(losses.time, lost_by, np.nextafter(sets.time, -np.inf))
    return event_free + failure_until(risk, sets, hazard, before_step, last)


def loss_sets(cohort: Cohort, center: IntArray | None = None) -> RiskSets:
    """Risk sets for being censored. At a tied time, those with the event have left already."""
    return RiskSets(_last_at_risk(cohort), cohort.lost, center)


def _last_at_risk(cohort: Cohort) -> FloatArray:
    return np.where(
        cohort.event | cohort.competing, np.nextafter(cohort.time, -np.inf), cohort.time
    )


def _baseline(sets: RiskSets, risk: FloatArray, rule: str) -> FloatArray:
    return sets.hazard(risk) if rule == "published" else discrete_hazard(sets, risk)

"""Funnel plots for survival: observed over expected, given follow-up (Putter et al. 2022)."""

import numpy as np

from analysis_lib.cohort.cohort import Cohort
from analysis_lib.findings import doubt
from analysis_lib.metrics.bernoulli import NOBODY_LOST, bernoulli_result
from analysis_lib.metrics.doubts import FEWER_COMPETING, competing_flags
from analysis_lib.metrics.event_chance import event_chance, funnel_model, loss_chance
from analysis_lib.metrics.metric import metric
from analysis_lib.metrics.result import Notes, Result
from analysis_lib.metrics.scope import BINARY, COMPETING

NO_CUT = doubt(
    "a loss cannot be told from the end of the data", "give the study `start` and `data_cut`"
)
CUT_IGNORED = doubt(
    "the published rule counts the end of the data as a loss", "use the calibrated one"
)


@metric(
    label="Funnel",
    question="Given how long it follows its patients, did it see more events than the benchmark?",
    meaning="Allowing for its follow-up, it saw {estimate} times the expected {events}.",
    estimate="Observed over expected",
    axis="Observed over expected {events}",
    supports=(COMPETING, BINARY),
    counts="patients",
    known_by=("expected", "variance", "effective_n"),
    not_options=("fit_on",),
    notebook="funnel_plots",
    order=4,
)
def funnel(
    cohort: Cohort,
    *,
    fit_on: Cohort | None = None,
    alpha: float = 0.05,
    rule: str = "calibrated",
    adjust: str = "none",
) -> Result:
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

    References
    ----------
    Putter H, et al. (2022). Benchmarking survival outcomes: a funnel plot for survival data.
    Statistical Methods in Medical Research. doi:10.1177/09622802221084130
    """
    probabilities = [event_chance(each, fit_on, rule) for each in cohort.judged_on]
    first = cohort.judged_on[0]
    if cohort.benchmark.is_given:
        risk = first.benchmark.risk
    else:
        risk = funnel_model(fit_on or first).risk_of(first.data)
    notes: Notes = {FEWER_COMPETING: competing_flags(cohort)[1]}
    return bernoulli_result(
        cohort, probabilities, cohort.event, notes, alpha=alpha, rule=rule, adjust=adjust, risk=risk
    )


@metric(
    label="Follow-up",
    question="Did it lose sight of more patients than the others did?",
    meaning="Follow-up ended early for {estimate} times the expected {patients}.",
    estimate="Observed over expected losses to follow-up",
    supports=(COMPETING,),
    counts="losses",
    notebook="funnel_plots",
    order=6,
)
def follow_up_funnel(
    cohort: Cohort, *, alpha: float = 0.05, rule: str = "calibrated", adjust: str = "none"
) -> Result:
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

    References
    ----------
    Putter H, et al. (2022). Benchmarking survival outcomes: a funnel plot for survival data.
    Statistical Methods in Medical Research. doi:10.1177/09622802221084130
    """
    probabilities = [loss_chance(each, rule) for each in cohort.judged_on]
    lost = cohort.outcome.dropped_out
    notes = Notes()
    if not cohort.outcome.has_cut:
        notes[NO_CUT] = np.full(len(cohort.centers), lost.any())
    elif rule == "published":
        notes[CUT_IGNORED] = np.full(len(cohort.centers), (lost != cohort.lost).any())
        lost = cohort.lost
    elif not lost.any():
        notes[NOBODY_LOST] = np.ones(len(cohort.centers), dtype=bool)
    return bernoulli_result(
        cohort, probabilities, lost, notes, "losses", alpha=alpha, rule=rule, adjust=adjust
    )

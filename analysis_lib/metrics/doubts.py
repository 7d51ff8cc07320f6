"""The notes on centers' results: reservations about a flag, each with its test and its remedy.

Every metric's table has them in `note`. A bias is measured in standard deviations of the center's
count of events. A bias of 0.1 turns 2.5% of false flags on one side into 3.1%, and 0.2 into 3.9%.
"""

from contextlib import suppress

import numpy as np

from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError
from analysis_lib.findings import Notes, doubt
from analysis_lib.metrics.allowances import SLIGHT_BIAS
from analysis_lib.models.counts import lower_mid_p, upper_mid_p

LOSS_TRACKS_RISK = doubt(
    "its losses to follow-up track its patients' risk", "trace the lost patients", appealed=True
)
SHIFTED_BENCHMARK = doubt(
    "the benchmark is off by events that were dropped for missing values",
    "ask for those, or set `missing_covariates: impute-neutral`",
    appealed=True,
)
COARSE_CENSORING = doubt(
    "its censoring is unlike the others' and the times are coarse", "use exact times", appealed=True
)
PENALIZED = doubt(
    "its missing values take a favourable value, which is a penalty",
    "ask for them, or judge it with `missing_covariates: impute-neutral`",
    appealed=True,
)
_MORE_COMPETING = doubt(
    "its rate of the competing event is high, which leaves fewer at risk, so that fewer events "
    "need be no merit",
    "judge the two kinds together",
    appealed=True,
)
FEWER_COMPETING = doubt(
    "its rate of the competing event is low, which leaves more patients to have this one",
    "judge the two kinds together",
    appealed=True,
).replace_parts(side="worse")
FLAG_TAIL = 0.025  # the one-sided p-value under which a center is flagged at the usual 5% level
# An imbalance must be this many standard errors, which chance gives about 3 times in 1,000.
_BEYOND_CHANCE = 3
# The bias that is large enough for a note.
_NOTABLE_BIAS = 0.2
_LOSS_Z = 2.81  # the z-score with a two-sided p of 0.005, so that 1 center in 200 has it by chance


def doubts(cohort: Cohort, risk: FloatArray | None = None) -> Notes:
    """The notes that every metric shares, each with a mask of the centers that get it.

    `risk` has each patient's relative risk, by default from the stratified model.
    """
    found: Notes = {}
    for caution in cohort.diagnostics.of_centers:
        found[caution.note] = found.get(caution.note, False) | cohort.centers.isin(caution.centers)
    if cohort.data.imputation and not cohort.data.imputation.neutral:
        found[PENALIZED] = cohort.per_center(cohort.data.incomplete) > 0
    remedy = cohort.exclusions.remedy_for(cohort.centers)
    found[doubt(SHIFTED_BENCHMARK.cause, remedy, appealed=True)] = shifted_benchmark(cohort)
    found[COARSE_CENSORING] = censoring_bias(cohort) > 0
    found[_MORE_COMPETING] = competing_flags(cohort)[0]

    if risk is None:
        with suppress(InputError):  # a metric with its own model does not need this one
            risk = cohort.benchmark.risk
    if risk is not None and np.ptp(risk) > 0:
        found[LOSS_TRACKS_RISK] = loss_tracks_risk(cohort, risk)
    return found


def competing_flags(cohort: Cohort) -> tuple[BoolArray, BoolArray]:
    """The centers whose SMR for the competing event is flagged as high, and as low."""
    if not cohort.competing.any():
        none = np.zeros(len(cohort.centers), dtype=bool)
        return none, none
    counts = cohort.remember(competing_counts)
    return upper_mid_p(*counts) < FLAG_TAIL, lower_mid_p(*counts) < FLAG_TAIL


def competing_counts(cohort: Cohort) -> tuple[FloatArray, FloatArray]:
    """Each center's observed and expected competing events."""
    rival = cohort.data.rival
    try:
        expected = rival.outcome.expected(rival.stratified_fit.risk)
    except InputError:  # it has no model here, so all patients count alike
        expected = rival.outcome.expected(np.ones(len(cohort)), "breslow")
    return cohort.per_center(cohort.competing), cohort.per_center(expected)


def shifted_benchmark(cohort: Cohort) -> BoolArray:
    """The centers whose benchmark is biased because the incomplete rows were dropped.

    That happens when those rows, over all centers, hold more or less than their share of events.
    """
    counts = cohort.exclusions.events_by_center
    if counts is None or cohort.benchmark.is_given or not counts["events"].any():
        return np.zeros(len(cohort.centers), dtype=bool)
    # Set the events among the dropped rows against those of as many rows of the same centers.
    share = counts["events"] / counts["rows"].clip(lower=1)
    excess = (counts["both"] - counts["dropped"] * share).sum()
    noise = np.sqrt((counts["dropped"] * share * (1 - share)).sum())
    # The benchmark is off by that share of all events. In standard deviations of each count:
    shift = (
        abs(excess) / counts["events"].sum() * np.sqrt(cohort.per_center() * cohort.event.mean())
    )
    return (shift > _NOTABLE_BIAS) & (abs(excess) > _BEYOND_CHANCE * noise)


def censoring_bias(cohort: Cohort) -> FloatArray:
    """The bias in each center's expected events from unusual censoring in coarse times, if notable.

    A patient who is censored within a step of time is counted as exposed for all of it, or none.
    The bias is taken as half a step for each patient by which the center's censoring differs.
    """
    sizes = cohort.per_center()
    if not cohort.outcome.heavily_tied:
        return np.zeros(len(sizes))
    sets = cohort.pooled_sets
    extra = np.abs(cohort.per_center(cohort.lost) - sizes * cohort.lost.mean())
    bias = extra * np.average(sets.hazard(), weights=sets.events) / 2
    is_unusual = extra > _BEYOND_CHANCE * np.sqrt(sizes * cohort.lost.var())
    return bias * (is_unusual & (bias > _NOTABLE_BIAS * np.sqrt(sizes * cohort.event.mean())))


def loss_tracks_risk(cohort: Cohort, risk: FloatArray) -> BoolArray:
    """The centers in which loss to follow-up depends on the patients' risk.

    It is a score test of the risk score's effect on the center's hazard of loss, which has the
    cohort's shape over time. The effect must also be large enough to bias the count of events.
    """
    lost = cohort.outcome.dropped_out
    if not lost.any():
        return np.zeros(len(cohort.centers), dtype=bool)
    score = np.log(np.maximum(risk, risk[risk > 0].min()))
    exposure = cohort.outcome.exposure_to_loss
    losses = cohort.per_center(lost)
    total = np.maximum(cohort.per_center(exposure), 1e-300)
    # Center the score within each center. Its sum over the lost patients is the test's score.
    score = score - (cohort.per_center(exposure * score) / total)[cohort.center]
    excess = np.abs(cohort.per_center(score * lost))
    variance = losses * cohort.per_center(exposure * score**2) / total
    shift = excess / 2 * np.sqrt(cohort.event.mean() / cohort.per_center())
    return (excess > _LOSS_Z * np.sqrt(variance)) & (shift > SLIGHT_BIAS)

"""The notes on centers' results: reservations about a flag, each with its test and its remedy.

Every metric's table has them in `note`. A bias is measured in standard deviations of the center's
count of events. A bias of 0.1 turns 2.5% of false flags on one side into 3.1%, and 0.2 into 3.9%.
"""

from contextlib import suppress

import numpy as np

from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.diagnostics.misfit import matters
from analysis_lib.errors import InputError
from analysis_lib.estimators import class_counts, risk_classes
from analysis_lib.findings import Notes, doubt
from analysis_lib.metrics.allowances import SLIGHT_BIAS
from analysis_lib.metrics.scope import SAVED, features
from analysis_lib.models.counts import lower_mid_p, upper_mid_p

LITTLE_OVERLAP = doubt(
    "its patients overlap little with the others', so the verdict leans on the risk model",
    "compare it with centers like it",
)
LOSS_TRACKS_RISK = doubt(
    "its losses to follow-up track its patients' risk", "trace the lost patients"
)
SHIFTED_BENCHMARK = doubt(
    "the benchmark is off by events that were dropped for missing values",
    "ask for those, or set `missing_covariates: impute-neutral`",
)
COARSE_CENSORING = doubt(
    "its censoring is unlike the others' and the times are coarse", "use exact times"
)
PENALIZED = doubt(
    "its missing values take a favourable value, which is a penalty",
    "ask for them, or judge it with `missing_covariates: impute-neutral`",
)
TINY_CENTERS = doubt(
    "so many centers are tiny that the logistic model overstates its patients' differences",
    "raise `min_center_size`, or use the risk-standardized rate",
)
_MORE_COMPETING = doubt(
    "its rate of the competing event is high, which leaves fewer at risk, so that fewer events "
    "need be no merit",
    "judge the two kinds together",
)
FEWER_COMPETING = doubt(
    "its rate of the competing event is low, which leaves more patients to have this one",
    "judge the two kinds together",
).replace_parts(undermines=("worse",))
FLAG_TAIL = 0.025  # the one-sided p-value under which a center is flagged at the usual 5% level
# An imbalance must be this many standard errors, which chance gives about 3 times in 1,000.
_BEYOND_CHANCE = 3
# The bias that is large enough for a note.
_NOTABLE_BIAS = 0.2
# Overlap is poor if weighting would multiply a center's variance by this design effect, so that two
# thirds of its information are lost.
_POOR_OVERLAP = 3
_EMPTY_CLASS = 0.5  # an empty class counts as half a patient, the usual continuity correction
_OTHER_MIX = 18.5  # the chi-square with p = 0.001, on the 4 degrees of freedom of five risk classes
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
    found[doubt(SHIFTED_BENCHMARK.cause, remedy)] = shifted_benchmark(cohort)
    if cohort.outcome.heavily_tied:
        found[COARSE_CENSORING] = coarse_censoring(cohort)
    found[_MORE_COMPETING] = competing_flags(cohort)[0]

    # The last two need the patients' risks. A saved model does not lean on the other centers.
    leans_on_others = SAVED not in features(cohort)
    if risk is None and leans_on_others:
        with suppress(InputError):  # a metric with its own model does not need this one
            risk = cohort.benchmark.risk
    if risk is not None and np.ptp(risk) > 0:
        if leans_on_others:
            found[LITTLE_OVERLAP] = little_overlap(cohort, risk)
        found[LOSS_TRACKS_RISK] = loss_tracks_risk(cohort, risk)
    return found


def competing_flags(cohort: Cohort) -> tuple[BoolArray, BoolArray]:
    """The centers whose SMR for the competing event is flagged as high, and as low."""
    if not cohort.competing.any():
        none = np.zeros(len(cohort.centers), dtype=bool)
        return none, none
    rival = cohort.data.rival
    try:
        expected = rival.outcome.expected(rival.stratified_fit.risk)
    except InputError:  # it has no model here, so all patients count alike
        expected = rival.outcome.expected(np.ones(len(cohort)), "breslow")
    counts = cohort.per_center(cohort.competing), cohort.per_center(expected)
    return upper_mid_p(*counts) < FLAG_TAIL, lower_mid_p(*counts) < FLAG_TAIL


def overstated(cohort: Cohort, risk: FloatArray) -> BoolArray:
    """The centers whose expected events are moved by incidental-parameter bias.

    With an intercept for each center of n patients, a logistic model's coefficients are too large
    by about one part in n.
    """
    sizes = cohort.per_center()
    events = cohort.per_center(cohort.event)
    information = events * (sizes - events) / sizes
    excess = (information / sizes).sum() / max(information.sum(), 1e-300)
    expected = cohort.per_center(cohort.outcome.expected(risk))
    shrunk = cohort.per_center(cohort.outcome.expected(risk ** (1 - excess)))
    return matters(cohort.outcome, expected, shrunk - expected)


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


def coarse_censoring(cohort: Cohort) -> BoolArray:
    """The centers whose expected events are biased by unusual censoring under coarse times.

    A patient who is censored within a step of time is counted as exposed for all of it, or none.
    The bias is taken as half a step for each patient by which the center's censoring differs.
    """
    sets = cohort.pooled_sets
    sizes = cohort.per_center()
    per_step = np.average(sets.hazard(), weights=sets.events)
    extra = np.abs(cohort.per_center(cohort.lost) - sizes * cohort.lost.mean())
    by_chance = _BEYOND_CHANCE * np.sqrt(sizes * cohort.lost.var())
    return (extra > by_chance) & (
        extra * per_step / 2 > _NOTABLE_BIAS * np.sqrt(sizes * cohort.event.mean())
    )


def little_overlap(cohort: Cohort, risk: FloatArray) -> BoolArray:
    """The centers whose case mix overlaps little with the cohort's, by fifths of risk.

    The design effect of weighting must be large, and the mix must differ by Pearson's chi-square.
    """
    counts = class_counts(cohort.center, risk_classes(risk, 5))
    share = counts.sum(axis=0) / len(cohort)
    sizes = counts.sum(axis=1, keepdims=True)
    design_effect = (share**2 * sizes / np.maximum(counts, _EMPTY_CLASS)).sum(axis=1)
    chi_square = ((counts - sizes * share) ** 2 / (sizes * share)).sum(axis=1)
    return (design_effect > _POOR_OVERLAP) & (chi_square > _OTHER_MIX)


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

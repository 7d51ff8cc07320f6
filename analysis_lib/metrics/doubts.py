"""The notes on centers' results: reservations about a flag, each with its test and its remedy.

Every metric's table has them in `note`. A bias is measured in standard deviations of the center's
count of events. A bias of 0.1 turns 2.5% of false flags on one side into 3.1%, and 0.2 into 3.9%.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse

from analysis_lib.arrays import BoolArray, FloatArray, one_thread
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.diagnostics.misfit import matters
from analysis_lib.errors import InputError
from analysis_lib.estimators import class_counts, risk_classes
from analysis_lib.findings import doubt
from analysis_lib.models.counts import lower_mid_p, upper_mid_p
from analysis_lib.models.ties import discrete_expected, discrete_power, heavily_tied

LITTLE_OVERLAP = doubt(
    "its patients overlap little with the others', so the verdict leans on the risk model",
    "compare it with centers like it",
)
LOSS_TRACKS_RISK = doubt(
    "its losses to follow-up track its patients' risk", "trace the lost patients"
)
UNSURE_MODEL = doubt(
    "the risk model is too unsure for its case mix", "use fewer covariates, or more years of data"
)
SHIFTED_BENCHMARK = doubt(
    "the benchmark is off by events that were dropped for missing values",
    "ask for those, or set `missing_covariates: impute-neutral`",
)
COARSE_CENSORING = doubt(
    "its censoring is unlike the others' and the times are coarse", "use exact times"
)
UNSURE_GAPS = doubt("its missing values could move the verdict", "ask for them")
PENALIZED = doubt(
    "its missing values take a favourable value, which is a penalty",
    "ask for them, or judge it with `missing_covariates: impute-neutral`",
)
_TINY_CENTERS = doubt(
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
# Variance beyond that of the count itself, as a share of it. Up to TOLERATED it turns 2.5% of false
# flags into at most 3.1%, and is ignored. The rest inflates the test's variance. Above DOUBTFUL,
# where ignoring it would give 4.0%, the center also gets a note.
TOLERATED = 0.1
DOUBTFUL = 0.25
# With this many events for each coefficient the inflated test holds its level, so the model's
# variance earns a note only once it exceeds the count's own.
_AMPLE = 50
FLAG_TAIL = 0.025  # the one-sided p-value under which a center is flagged at the usual 5% level
# An imbalance must be this many standard errors, which chance gives about 3 times in 1,000.
_BEYOND_CHANCE = 3
# The biases that are too small to act on, and large enough for a note. Both are judgments, whose
# costs in false flags are given above.
_SLIGHT_BIAS = 0.1
_NOTABLE_BIAS = 0.2
# Overlap is poor if weighting would multiply a center's variance by this design effect, so that two
# thirds of its information are lost. It is a judgment.
_POOR_OVERLAP = 3
_EMPTY_CLASS = 0.5  # an empty class counts as half a patient, the usual continuity correction
_OTHER_MIX = 18.5  # the chi-square with p = 0.001, on the 4 degrees of freedom of five risk classes
_LOSS_Z = 2.81  # the z-score with a two-sided p of 0.005, so that 1 center in 200 has it by chance


def doubts(cohort: Cohort, risk: FloatArray | None = None) -> dict[str, BoolArray]:
    """The notes that every metric shares, each with a mask of the centers that get it.

    `risk` has each patient's relative risk, by default from the stratified model.
    """
    found: dict[str, BoolArray] = {}
    for caution in cohort.center_cautions:
        found[caution.note] = found.get(caution.note, False) | cohort.centers.isin(caution.centers)
    if cohort.imputation and not cohort.imputation.neutral:
        found[PENALIZED] = cohort.per_center(cohort.incomplete) > 0
    remedy = cohort.exclusions.remedy_for(cohort.centers)
    found[doubt(SHIFTED_BENCHMARK.cause, remedy)] = shifted_benchmark(cohort)
    if cohort.timed and heavily_tied(cohort.pooled_sets):
        found[COARSE_CENSORING] = coarse_censoring(cohort)
    found[_MORE_COMPETING] = _competing_flags(cohort)[0]
    if risk is None and not cohort.benchmark_model:
        with suppress(InputError):  # a metric with its own model does not need this one
            risk = cohort._risk
    if risk is not None and np.ptp(risk) > 0:
        if cohort.benchmark_model is None:
            found[LITTLE_OVERLAP] = little_overlap(cohort, risk)
        found[LOSS_TRACKS_RISK] = loss_tracks_risk(cohort, risk)
    return found


def _competing_flags(cohort: Cohort) -> tuple[BoolArray, BoolArray]:
    """The centers whose SMR for the competing event is flagged as high, and as low."""
    if not cohort.competing.any():
        return (np.zeros(len(cohort.centers), dtype=bool),) * 2
    rival = cohort.rival
    try:
        expected = rival.expected_under(rival.stratified_fit.risk)
    except InputError:  # it has no model here, so all patients count alike
        expected = rival.pooled_sets.integral(rival.pooled_sets.hazard())
    counts = cohort.per_center(cohort.competing), cohort.per_center(expected)
    return upper_mid_p(*counts) < FLAG_TAIL, lower_mid_p(*counts) < FLAG_TAIL


def _overstated(cohort: Cohort, risk: FloatArray) -> BoolArray:
    """The centers whose expected events are moved by incidental-parameter bias.

    With an intercept for each center of n patients, a logistic model's coefficients are too large
    by about one part in n.
    """
    sizes = cohort.per_center()
    events = cohort.per_center(cohort.event)
    information = events * (sizes - events) / sizes
    excess = (information / sizes).sum() / max(information.sum(), 1e-300)
    expected, shrunk = (cohort.per_center(cohort.expected_under(risk**k)) for k in (1, 1 - excess))
    return matters(cohort, expected, shrunk - expected)


def shifted_benchmark(cohort: Cohort) -> BoolArray:
    """The centers whose benchmark is biased because the incomplete rows were dropped.

    That happens when those rows, over all centers, hold more or less than their share of events.
    """
    counts = cohort.exclusions.events_by_center
    if counts is None or cohort._has_given_model or not counts["events"].any():
        return np.zeros(len(cohort.centers), dtype=bool)
    share = counts["events"] / counts["rows"].clip(lower=1)
    excess = (counts["both"] - counts["dropped"] * share).sum()
    noise = np.sqrt((counts["dropped"] * share * (1 - share)).sum())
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
    cost = (share**2 * sizes / np.maximum(counts, _EMPTY_CLASS)).sum(axis=1)
    return (cost > _POOR_OVERLAP) & (
        ((counts - sizes * share) ** 2 / (sizes * share)).sum(axis=1) > _OTHER_MIX
    )


def loss_tracks_risk(cohort: Cohort, risk: FloatArray) -> BoolArray:
    """The centers in which loss to follow-up depends on the patients' risk.

    It is a score test of the risk score's effect on the center's hazard of loss, which has the
    cohort's shape over time. The effect must also be large enough to bias the count of events.
    """
    lost = cohort.dropped_out
    if not lost.any():
        return np.zeros(len(cohort.centers), dtype=bool)
    score = np.log(risk if risk.min() > 0 else np.maximum(risk, risk[risk > 0].min()))
    exposure = cohort.exposure_to_loss
    losses = cohort.per_center(lost)
    total = np.maximum(cohort.per_center(exposure), 1e-300)
    score = score - (cohort.per_center(exposure * score) / total)[cohort.center]
    excess = np.abs(cohort.per_center(score * lost))
    variance = losses * cohort.per_center(exposure * score**2) / total
    shift = excess / 2 * np.sqrt(cohort.event.mean() / cohort.per_center())
    return (excess > _LOSS_Z * np.sqrt(variance)) & (shift > _SLIGHT_BIAS)


@one_thread
def coefficient_variance(cohort: Cohort, expected: FloatArray) -> FloatArray:
    """The variance that the estimated coefficients add to O - E, as a share of E.

    It is g'Vg, where g sums the center's `expected` events times their covariates, centered. For a
    binary outcome each patient's binomial variance takes the place of the expected events.
    """
    if cohort.predicted_risk:
        return np.zeros(len(cohort.centers))
    expected = expected if cohort.timed else expected * (1 - expected)
    shape = (len(cohort.centers), len(cohort))
    sums = sparse.csc_array((expected, cohort.center, np.arange(len(cohort) + 1)), shape=shape)
    totals = cohort.per_center(expected)
    slopes = sums @ cohort.design.matrix
    model = cohort.benchmark_model
    if model:  # its baseline is an estimate too
        added = totals**2 / (model.events or np.inf)
        if model.covariance:
            added += (slopes @ model.covariance.of(cohort.design.names) * slopes).sum(axis=1)
    else:
        slopes -= np.outer(totals, slopes.sum(axis=0) / totals.sum())
        added = (slopes @ cohort.stratified_fit.covariance * slopes).sum(axis=1)
    return added / np.where(totals > 0, totals, 1)


def imputation_variance(differences: FloatArray, variance: FloatArray) -> FloatArray:
    """Rubin's variance between imputations (axis 0), as a share of the `variance` within one."""
    count = len(differences)
    if count == 1:
        return np.zeros(len(variance))
    return (
        (1 + 1 / count) * np.var(differences, axis=0, ddof=1) / np.where(variance > 0, variance, 1)
    )


def _doubtful_share(cohort: Cohort) -> float:
    """The share of the count's variance above which the model's variance earns a note."""
    model = cohort.benchmark_model
    terms = len(cohort.design.terms)
    if model is None:
        # A binary outcome's exact test has no variance inflation to rely on.
        return 1.0 if cohort.timed and cohort.event.sum() >= _AMPLE * terms else DOUBTFUL
    return np.inf if (model.events or 0) >= _AMPLE * max(terms, 1) else DOUBTFUL


def widening(
    model: FloatArray, gaps: FloatArray, doubtful: float = DOUBTFUL
) -> tuple[FloatArray, dict[str, BoolArray]]:
    """The variance inflation factor of a center's test, and the notes that go with it.

    `model` and `gaps` are the variances from the coefficients and from imputation, as shares of the
    count's own.
    """
    factor = 1 + np.maximum(model + gaps - TOLERATED, 0)
    return factor, {UNSURE_MODEL: model > doubtful, UNSURE_GAPS: gaps > DOUBTFUL}


def tie_bias(cohort: Cohort, expected: FloatArray) -> FloatArray:
    """The factor on each center's `expected` count that heavily tied times call for.

    A hazard that is proportional to risk expects too much of sick patients, who can have only one
    event in a long step. A tenth of the count's standard deviation is let pass.
    """
    if cohort.benchmark_model or not heavily_tied(cohort.pooled_sets):
        return np.ones(len(expected))
    each = []
    for completed in cohort.judged_on:
        risk = completed.stratified_fit.risk
        power = discrete_power(cohort.center_sets, risk)
        each.append(cohort.per_center(discrete_expected(cohort.pooled_sets, risk**power)))
    gap = np.mean(each, axis=0) - expected
    passes = _SLIGHT_BIAS * np.sqrt(expected)
    return 1 + (gap - gap.clip(-passes, passes)) / np.where(expected > 0, expected, 1)

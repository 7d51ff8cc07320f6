"""The appeals that only the stress test hears: of the model, of the rows, and of many centers."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arrays import FloatArray
from analysis_lib.metrics.allowances import TOLERATED
from analysis_lib.metrics.appeals import Appeal, Case, appeal, counts
from analysis_lib.metrics.doubts import (
    FEWER_COMPETING,
    censoring_bias,
    competing_counts,
    competing_flags,
)
from analysis_lib.metrics.flags import critical_value
from analysis_lib.metrics.multiplicity import levels
from analysis_lib.metrics.peers import empirical_null

# The search's model is rough for the most unusual patients, so a flag must survive this multiple of
# its correction too.
FURTHER = 1.25


def _stricter(level: FloatArray | float, spread: FloatArray) -> FloatArray:
    """The level that does the work of `level` for z-scores with this standard deviation."""
    return 2 * special.ndtr(-critical_value(level) * spread)


def _missed(case: Case) -> FloatArray | None:
    """The factor by which the search moves each center's expected events, if there was a search."""
    fitted = case.options.get("fit_on") or case.cohort
    search = fitted.diagnostics.search
    if search.failure or not fitted.benchmark.can_be_searched():
        return None
    factor = pd.Series(search.factor, fitted.centers)
    return factor.reindex(case.cohort.centers, fill_value=1).to_numpy()


@appeal(
    lost="once the risk model takes in what it missed",
    name="Risk model",
    meaning="The flag goes once the risk model takes in what a search found it to miss.",
)
def risk_model(case: Case) -> Iterator[Appeal]:
    factor = _missed(case)
    if factor is not None:
        yield case.times(factor)
        yield case.times(factor**FURTHER)
    elif case.cohort.diagnostics.search.failure or not case.cohort.benchmark.is_given:
        yield Appeal(null=np.nan)


@appeal(
    lost="once the risk model's own uncertainty counts",
    name="Unsure model",
    meaning="The flag goes once the risk model's own uncertainty is counted.",
)
def coefficients(case: Case) -> Iterator[Appeal]:
    result = case.result
    if not case.cohort.benchmark.has_covariance:
        return
    # A widened test has counted most of the coefficients' variance already. Count the rest too.
    added = case.cohort.benchmark.variance
    is_widened = result.rule == "calibrated" and result.test_name != "poisson-binomial"
    counted = np.maximum(added - TOLERATED, 0) if is_widened else 0
    yield Appeal(level=_stricter(result.level, np.sqrt((1 + added) / (1 + counted))))


@appeal(
    lost="when missing values are handled the other way",
    name="Missing values",
    meaning="The flag goes when {patients} with missing values are handled in another way.",
)
def missing_values(case: Case) -> Iterator[Appeal]:
    yield from map(case.again, case.cohort.other_handlings())


@appeal(
    lost="once false discoveries across the {centers} are controlled",
    name="Many tests",
    meaning="With so many {centers} tested, a result like this one could be a false discovery.",
)
def false_discoveries(case: Case) -> Iterator[Appeal]:
    result = case.result
    yield Appeal(level=levels(result.p_value, result.sizes, result.alpha, "benjamini-hochberg"))


@appeal(
    lost="against the middle and the spread of the other {centers}",
    name="Like its peers",
    meaning="It does not stand out from the middle and the spread of the other {centers}.",
)
def peers(case: Case) -> Iterator[Appeal]:
    result = case.result
    factor = _missed(case)
    null = result.null_counts if factor is None else case.null_for(case.times(factor))
    others = empirical_null(result.observed, null, result.sizes)
    if others:
        yield Appeal(null=null * others.factor, level=_stricter(result.alpha, others.spread))


@appeal(
    lost="without the last months, whose {events} seem to be reported late",
    name="Late reports",
    meaning="The flag goes without the last months, whose {events} seem to be reported late.",
)
def reporting_lag(case: Case) -> Iterator[Appeal]:
    lag = case.cohort.diagnostics.lag
    if lag:
        yield case.again(case.cohort.ended_on(lag.last_day))


@appeal(
    lost="against the other {centers}' {patients} who started at the same time",
    name="Calendar",
    meaning="The other {centers} had such results too, in the same months.",
)
def calendar(case: Case) -> Iterator[Appeal]:
    cohort = case.cohort
    if cohort.outcome.calendar is None or len(cohort.centers) < 2:
        return
    expected = cohort.benchmark.expected
    start = cohort.outcome.calendar.start.astype("datetime64[D]").astype("datetime64[M]")
    for months in (3, 1):
        period = pd.factorize(start.astype(np.int64) // months)[0]
        cell = pd.factorize(period * len(cohort.centers) + cohort.center)[0]
        # Sum over the other centers' patients of the same period. The 1 steadies a thin period.
        seen, usual = (
            np.bincount(period, values)[period] - np.bincount(cell, values)[cell] + 1
            for values in (cohort.event, expected)
        )
        yield Appeal(expected=cohort.per_center(expected * seen / usual))


@appeal(
    lost="without the rows that are doubtful or repeated",
    name="Doubtful rows",
    meaning="The flag goes without the rows whose values can hardly be meant, or that repeat.",
)
def doubtful_rows(case: Case) -> Iterator[Appeal]:
    cohort = case.cohort
    doubted = np.zeros(len(cohort), dtype=bool)
    for caution in cohort.diagnostics.of_centers:
        if caution.center_by_row is not None:
            doubted |= cohort.row_labels.isin(caution.center_by_row.index)
    if doubted.any():
        yield case.again(cohort.subset(~doubted))


@appeal(
    lost="once its unusual rate of the competing event is allowed for",
    name="Competing events",
    meaning="Its rate of the competing event is unusual, and the flag depends on that.",
)
def competing_events(case: Case) -> Iterator[Appeal]:
    cohort = case.cohort
    if not cohort.competing.any():
        return
    observed, expected = cohort.remember(counts)
    high, low = competing_flags(cohort)
    # An excess of competing events may stand for events of this kind.
    excess = np.subtract(*cohort.remember(competing_counts))
    yield Appeal(high, observed=observed + excess.clip(0))
    # An incidence moves with the competing rate alone, and the cause-specific count does not.
    if FEWER_COMPETING in case.result.notes:
        yield Appeal(high | low, null=expected)


@appeal(
    lost="within the bias that coarse times can give",
    name="Coarse times",
    meaning="The times are too coarse to tell its result from chance.",
)
def coarse_times(case: Case) -> Iterator[Appeal]:
    cohort = case.cohort
    bias = cohort.diagnostics.suitability.bias + censoring_bias(cohort)
    if bias.any():
        _, expected = cohort.remember(counts)
        yield Appeal(bias > 0, expected=expected - bias)
        yield Appeal(bias > 0, expected=expected + bias)

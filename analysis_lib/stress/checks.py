"""The checks of the stress test. Each judges the centers again, in one other way."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arrays import FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.diagnostics.candidates import calendar_columns
from analysis_lib.errors import InputError
from analysis_lib.metrics.allowances import TOLERATED
from analysis_lib.metrics.doubts import FLAG_TAIL
from analysis_lib.metrics.flags import AS_EXPECTED, BETTER, NOT_EVALUABLE, WORSE
from analysis_lib.metrics.metric import Metric, metric_named
from analysis_lib.metrics.multiplicity import levels
from analysis_lib.metrics.peers import empirical_null, flags_of, z_scores
from analysis_lib.metrics.result import Result
from analysis_lib.models.counts import upper_mid_p

# A flag for each center, or one for all. It is empty where the check does not apply.
Flags: TypeAlias = pd.Series | np.ndarray | str


@dataclass(frozen=True, eq=False)
class Case:
    """A metric's result on a cohort, with what is needed to judge it again."""

    cohort: Cohort
    metric: Metric
    options: Mapping[str, Any]
    result: Result

    def judge(self, cohort: Cohort, **changes: Any) -> Result:
        return self.metric.judge(cohort, **{**self.options, **changes})

    @cached_property
    def better_null(self) -> FloatArray | None:
        """The null counts under a model with all that the search found, if that can be fitted.

        The metric is computed again under that model. A finding that cannot be a term of it, such
        as a time-varying effect, multiplies the null counts instead.
        """
        fit_on = self.options.get("fit_on")
        fitted = fit_on or self.cohort
        search = fitted.diagnostics.whole_search
        if search.failure or not fitted.benchmark.can_be_searched():
            return None
        result = self.result
        factor = search.beyond_terms
        if search.terms:
            better = _remodelled(fitted, more_terms=search.terms)
            try:
                if fit_on:
                    result = self.judge(_remodelled(self.cohort), fit_on=better)
                else:
                    result = self.judge(better)
            except InputError:  # a term has no finite estimate without the search's prior
                if fit_on:
                    return None
                factor = search.factor
        factors = pd.Series(factor, fitted.centers).reindex(result.centers, fill_value=1)
        return result.null_counts * factors.to_numpy()

    def flags_in(self, others: Callable[[], list[Cohort]]) -> Flags:
        """Each center's flag in other cohorts: the first that differs from its own, if any does."""
        try:
            results = list(map(self.judge, others()))
        except InputError:  # a cohort that cannot be fitted confirms no flag
            return NOT_EVALUABLE
        own = self.result.flag
        found = own
        for result in results:
            found = found.where(
                found != own, result.flag.reindex(own.index, fill_value=NOT_EVALUABLE)
            )
        return found if results else ""


def _remodelled(cohort: Cohort, **changes: Any) -> Cohort:
    columns = calendar_columns(cohort.outcome.calendar)
    return replace(cohort, data=cohort.data.with_model(columns, **changes))


class Check(NamedTuple):
    """A check, and its words. Each may use those of `Cohort.fields`.

    `lost` completes "The flag is lost ...". `name` and `meaning` are for a report's readers.
    """

    flags: Callable[[Case], Flags]
    lost: str
    name: str
    meaning: str


ALL_CHECKS: dict[str, Check] = {}


def check(**words: str) -> Callable[[Callable[[Case], Flags]], None]:
    """A decorator that adds a check. The function's name is that of its column."""
    return lambda flags: ALL_CHECKS.update({flags.__name__: Check(flags, **words)})


@check(
    lost="once the risk model takes in what it missed",
    name="Risk model",
    meaning="The flag goes once the risk model takes in what a search found it to miss.",
)
def risk_model(case: Case) -> Flags:
    if case.better_null is not None:
        return flags_of(z_scores(case.result.observed, case.better_null), case.result.level)
    untried = case.cohort.benchmark.is_given and not case.cohort.diagnostics.whole_search.failure
    return "" if untried else NOT_EVALUABLE


@check(
    lost="once the risk model's own uncertainty counts",
    name="Unsure model",
    meaning="The flag goes once the risk model's own uncertainty is counted.",
)
def coefficients(case: Case) -> Flags:
    result = case.result
    if not case.cohort.benchmark.has_covariance:
        return ""
    # A widened test has counted most of the coefficients' variance already. Count the rest too.
    added = case.cohort.benchmark.variance
    is_widened = result.rule == "calibrated" and result.test_name != "poisson-binomial"
    counted = np.maximum(added - TOLERATED, 0) if is_widened else 0
    z = special.ndtri(result.p_value / 2) * np.sqrt((1 + counted) / (1 + added))
    return result.flag.where(2 * special.ndtr(z) < result.level, AS_EXPECTED)


@check(
    lost="when missing values are handled the other way",
    name="Missing values",
    meaning="The flag goes when {patients} with missing values are handled in another way.",
)
def missing_values(case: Case) -> Flags:
    return case.flags_in(case.cohort.other_handlings)


@check(
    lost="once false discoveries across the {centers} are controlled",
    name="Many tests",
    meaning="With so many {centers} tested, a result like this one could be a false discovery.",
)
def false_discoveries(case: Case) -> Flags:
    result = case.result
    level = levels(result.p_value, result.sizes, result.alpha, "benjamini-hochberg")
    return result.flag.where(result.p_value < level, AS_EXPECTED)


@check(
    lost="against the middle and the spread of the other {centers}",
    name="Like its peers",
    meaning="It does not stand out from the middle and the spread of the other {centers}.",
)
def peers(case: Case) -> Flags:
    result = case.result
    null = result.null_counts if case.better_null is None else case.better_null
    others = empirical_null(result.observed, null, result.sizes)
    return others.flags(result.alpha) if others else ""


@check(
    lost="if its excess of {patients} lost to follow-up hides {events}",
    name="Lost {patients}",
    meaning="It lost sight of more {patients} than the others did, which could hide {events}.",
)
def follow_up(case: Case) -> Flags:
    cohort = case.cohort
    flag = case.result.flag
    lost = cohort.outcome.dropped_out
    if not (flag == BETTER).any() or not lost.any() or len(flag) < 2:
        return ""
    try:
        loses = metric_named("follow_up_funnel").judge(cohort).flag == WORSE
    except InputError:  # with late entry or a saved model, set the losses against their exposure
        expected = cohort.per_center(cohort.outcome.exposure_to_loss)
        loses = upper_mid_p(cohort.per_center(lost), expected) < FLAG_TAIL
    return flag.mask(loses, NOT_EVALUABLE).where(flag == BETTER, "")


@check(
    lost="without the last months, whose {events} seem to be reported late",
    name="Late reports",
    meaning="The flag goes without the last months, whose {events} seem to be reported late.",
)
def reporting_lag(case: Case) -> Flags:
    lag = case.cohort.diagnostics.lag
    return case.flags_in(lambda: [case.cohort.ended_on(lag.last_day)]) if lag else ""

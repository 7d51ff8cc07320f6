"""Released names of the metrics' inner workings, which now follow from `Metric` and `Result`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from analysis_lib.app.study import catalog
from analysis_lib.app.study.study import Study
from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.findings import Notes, doubt
from analysis_lib.metrics.allowances import count_widening
from analysis_lib.metrics.appeals import GROUNDS, of_the_data
from analysis_lib.metrics.doubts import censoring_bias
from analysis_lib.metrics.flags import CenterTest
from analysis_lib.metrics.metric import OTHER_METHODS, all_metrics
from analysis_lib.metrics.own_null import excess_result
from analysis_lib.metrics.result import Columns, Result, cohort_result
from analysis_lib.stress.stress_test import stress_test


class Metric(NamedTuple):
    function: Callable[..., pd.DataFrame]
    options: tuple[str, ...]
    label: str
    question: str
    high_is_worse: bool = True

    def table(self, study: Study, options: Mapping[str, Any]) -> pd.DataFrame:
        chosen = {name: value for name, value in options.items() if name in self.options}
        if self in METRICS.values():
            return catalog.study_table(study, self.function.__name__, chosen)
        return self.function(study.cohort, **chosen)


FLAGGING = ("alpha", "rule", "adjust")
RESAMPLING = ("alpha", "bootstrap", "seed", "runner")
_ALL = all_metrics().items()
METRICS = {
    name: Metric(m.function, m.options, m.label, m.question, m.high_is_worse) for name, m in _ALL
}
METRICS[catalog.STRESS] = Metric(
    stress_test,
    (*FLAGGING, "benchmark", "classes", "variance", "reference"),
    catalog.STRESS_LABEL,
    catalog.STRESS_QUESTION,
)
METRIC_NAMES = ", ".join(METRICS)
ALLOWED = {name: set(m.supports) for name, m in _ALL} | OTHER_METHODS
TESTABLE = {name: m.function for name, m in _ALL if m.is_testable}
FORMATS = {name: m.written for name, m in _ALL}
MEANINGS = {name: m.meaning for name, m in _ALL if m.meaning}
CHECKS = {name: check.lost for name, check in GROUNDS.items()}


class Measure(NamedTuple):
    metric: str
    label: str
    null: float
    unit: str = "ratio"
    high_is_worse: bool = True
    rule: str = "calibrated"


def center_table(
    cohort: Cohort,
    estimate: FloatArray,
    se: FloatArray,
    test: CenterTest,
    alpha: float,
    adjust: str,
    columns: Columns,
    not_evaluable: Notes | None = None,
    remarks: Notes | None = None,
    measure: Measure | None = None,
    risk: FloatArray | None = None,
    make: Callable[..., Result] = cohort_result,
) -> pd.DataFrame:
    measure = measure or Measure("", "Estimate", 1)
    result = make(
        cohort,
        estimate=estimate,
        se=se,
        test=test,
        alpha=alpha,
        adjust=adjust,
        rule=measure.rule,
        columns=dict(columns),
        not_evaluable=dict(not_evaluable or {}),
        notes=dict(remarks or {}),
        risk=risk,
    )
    return result.table(measure._asdict())


def excess_table(
    cohort: Cohort,
    estimate: FloatArray,
    se: FloatArray,
    test: CenterTest,
    alpha: float,
    adjust: str,
    columns: Columns,
    limits: Notes,
    remarks: Notes,
    measure: Measure,
) -> pd.DataFrame:
    make = partial(excess_result, high_is_worse=measure.high_is_worse)
    return center_table(
        cohort, estimate, se, test, alpha, adjust, columns, limits, remarks, measure, make=make
    )


def benchmark_risk(cohort: Cohort, benchmark: str) -> FloatArray:
    return cohort.benchmark.named(benchmark).risk


def benchmark_hazard(
    cohort: Cohort, times: FloatArray, benchmark: str = "stratified"
) -> FloatArray:
    return cohort.benchmark.named(benchmark).hazard(times)


def hazard_missed(cohort: Cohort) -> FloatArray:
    return cohort.benchmark.hazard_at_entry()


def expected_each(cohort: Cohort, benchmark: str = "stratified") -> list[FloatArray]:
    return list(cohort.benchmark.named(benchmark).expected_each.copy())


def coefficient_variance(cohort: Cohort, expected: FloatArray) -> FloatArray:
    return cohort.benchmark.variance_given(expected)


def model_variance(cohort: Cohort, expected: Sequence[FloatArray]) -> FloatArray:
    return np.mean(list(map(coefficient_variance, cohort.judged_on, expected)), axis=0)


def extra_variance(
    cohort: Cohort, expected: Sequence[FloatArray], benchmark: str = "stratified"
) -> tuple[FloatArray, Notes]:
    return count_widening(cohort.benchmark.named(benchmark))


LITTLE_OVERLAP = doubt("its patients overlap little with the others'", GROUNDS["overlap"].remedy)


def little_overlap(cohort: Cohort, risk: FloatArray) -> BoolArray:
    apart = np.zeros(len(cohort.centers), dtype=bool)
    for appeal in of_the_data(cohort).get("overlap", ()):
        apart |= appeal.applies
    return apart


def coarse_censoring(cohort: Cohort) -> BoolArray:
    return censoring_bias(cohort) > 0

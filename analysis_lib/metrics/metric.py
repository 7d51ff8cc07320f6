"""The one record that describes a metric.

The decorator `metric` puts it beside the metric's function. The command `table`, the figures, the
stress test, the report and suppression all read it, so nothing else has to name the metric.
"""

import inspect
import pkgutil
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property, wraps
from importlib import import_module
from typing import Any, Literal

import pandas as pd

from analysis_lib import metrics
from analysis_lib.arguments import checked
from analysis_lib.arrays import Arguments
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError
from analysis_lib.metrics import unusual  # noqa: F401 (its appeals give notes)
from analysis_lib.metrics.appeals import Case
from analysis_lib.metrics.result import Result
from analysis_lib.metrics.scope import BINARY, COMPETING, DELAYED, SAVED, why_not

# What a column holds. An "other count" is of patients without the event, such as the censored.
Holds = Literal["size", "count", "other count", "number"]

# The features that the methods which are not metrics support. One that is not listed supports none.
OTHER_METHODS = {
    "stress_test": {SAVED, DELAYED, COMPETING, BINARY},
    "regulators": {SAVED, DELAYED, COMPETING},
    "effect_modification": {DELAYED, COMPETING},
    "model_checks": {DELAYED, COMPETING, BINARY},
}


@dataclass(frozen=True, eq=False)
class Metric:
    """A metric, and how to read it.

    Attributes
    ----------
    compute : function from a Cohort to a Result
    label : str
        Its short name.
    question : str
        What it asks of a center.
    meaning : str
        A sentence on a center's `{estimate}`. Only a metric that has one can lead a report.
    estimate, axis : str
        What it estimates, by default the `label`; and the same with the words of `Cohort.fields`.
    null, unit, high_is_worse
        The estimate of an ordinary center, its unit, and which side is worse.
    written : (factor, format, suffix)
        How a report writes the estimate.
    supports : collection of str
        The features of `scope.py` that it can take.
    counts : {"events", "patients", "losses"}, optional
        What its test counts. The stress test takes a metric that counts events or patients.
    known_by : tuple of str
        The columns by which its table is recognized after a CSV.
    holds : mapping
        Which of its own columns count patients, so that a small count in them is suppressed.
    not_options : tuple of str
        The arguments that a run never sets.
    run_names : mapping
        The name of an argument in a run, if another metric has the same name for something else.
    notebook : str
        The companion that explains it.
    order : int
        Its place among the metrics in a report.
    """

    compute: Callable[..., Result]
    label: str
    question: str
    meaning: str = ""
    estimate: str = ""
    axis: str = ""
    null: float = 1
    unit: str = "ratio"
    high_is_worse: bool = True
    written: tuple[float, str, str] = (1, ".2f", "")
    supports: Collection[str] = ()
    counts: str | None = "events"
    known_by: tuple[str, ...] = ()
    holds: Mapping[str, Holds] = field(default_factory=dict)
    not_options: tuple[str, ...] = ()
    run_names: Mapping[str, str] = field(default_factory=dict)
    notebook: str = ""
    order: int = 100

    @property
    def name(self) -> str:
        return self.compute.__name__

    @property
    def is_testable(self) -> bool:
        return self.counts in ("events", "patients")

    @cached_property
    def options(self) -> tuple[str, ...]:
        _, *arguments = inspect.signature(self.compute).parameters
        return tuple(name for name in arguments if name not in self.not_options)

    @property
    def about(self) -> dict[str, Any]:
        """What its tables' `attrs` say of it."""
        return {
            "metric": self.name,
            "label": self.axis or self.estimate or self.label,
            "null": self.null,
            "unit": self.unit,
            "high_is_worse": self.high_is_worse,
            "holds": {"n": "size", "observed": "count", **self.holds},
        }

    def judge(self, *arguments: Any, **options: Any) -> Result:
        """Its result, unless it does not apply to the cohort."""
        for value in [*arguments, *options.values()]:
            if isinstance(value, Cohort):
                require_scope(self.name, value)
        return self.compute(*arguments, **options)

    def case(self, cohort: Cohort, *arguments: Any, **options: Any) -> Case:
        """Its result, ready for appeals."""
        return Case(cohort, self.judge(cohort, *arguments, **options), self.judge, options)

    @cached_property
    def function(self) -> Callable[..., pd.DataFrame]:
        """The public function, which has the arguments of `compute` and returns a table."""

        @wraps(self.compute)
        def function(*arguments: Any, **options: Any) -> pd.DataFrame:
            if not self.is_testable:
                return self.judge(*arguments, **options).table(self.about)
            case = self.case(*arguments, **options)
            return case.result.table(self.about, case.notes())

        signature = inspect.signature(self.compute).replace(return_annotation=pd.DataFrame)
        function.__signature__ = signature  # type: ignore[attr-defined]
        return checked(function)


RECORDS: dict[str, Metric] = {}


def metric(
    **facts: Any,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, pd.DataFrame]]:
    """A decorator that records a `Metric`, and makes its function return the table."""

    def register(compute: Callable[..., Result]) -> Callable[..., pd.DataFrame]:
        record = Metric(compute, **facts)
        RECORDS[record.name] = record
        return record.function

    return register


def all_metrics() -> dict[str, Metric]:
    """Every metric by name: those of the files in this folder, and any that a user has defined."""
    for module in _FILES:
        import_module(module)
    return {each.name: each for each in sorted(RECORDS.values(), key=lambda each: each.order)}


_FILES = [file.name for file in pkgutil.iter_modules(metrics.__path__, f"{metrics.__name__}.")]


def metric_named(name: str) -> Metric:
    return RECORDS.get(name) or all_metrics()[name]


def refusal(name: str, cohort: Cohort) -> str:
    """Why a method does not apply to a cohort, or nothing if it does."""
    record = RECORDS.get(name) or all_metrics().get(name)
    return why_not(name, record.supports if record else OTHER_METHODS.get(name, ()), cohort)


def require_scope(name: str, cohort: Cohort) -> None:
    why = refusal(name, cohort)
    if why:
        raise InputError(why)

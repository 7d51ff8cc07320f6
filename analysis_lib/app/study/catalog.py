"""The center metrics by name, for the command line and the report."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from analysis_lib.app.study.study import Study
from analysis_lib.arguments import checked
from analysis_lib.metrics.cusum import cusum
from analysis_lib.metrics.excess_incidence import excess_incidence
from analysis_lib.metrics.excess_lifetime import excess_lifetime
from analysis_lib.metrics.excess_survival import excess_survival
from analysis_lib.metrics.funnel import follow_up_funnel, funnel
from analysis_lib.metrics.pseudo import pseudo_observations
from analysis_lib.metrics.risk_standardized import risk_standardized_rate
from analysis_lib.metrics.smr import smr
from analysis_lib.metrics.srr import srr
from analysis_lib.stress.stress_test import TESTABLE, stress_test

FLAGGING = ("alpha", "rule", "adjust")
RESAMPLING = ("alpha", "bootstrap", "seed", "runner")


class Metric(NamedTuple):
    """A metric, the options that it takes, and how to read it."""

    function: Callable[..., pd.DataFrame]
    options: tuple[str, ...]
    label: str
    question: str
    high_is_worse: bool = True

    def table(self, study: Study, options: Mapping[str, Any]) -> pd.DataFrame:
        """The metric's table for a study. Options that the metric does not take are ignored."""
        chosen = {name: value for name, value in options.items() if name in self.options}
        function = self.function
        name = self.function.__name__
        if function is stress_test:
            name = stressed_metric(study)
            function = partial(stress_test, metric=name)
            chosen = {key: value for key, value in options.items() if key in METRICS[name].options}
        if name == "funnel":
            judged, benchmark = study.funnel_cohorts
            return function(judged, fit_on=benchmark, **chosen)
        return function(study.cohort, **chosen)


def primary(study: Study) -> str:
    """The measure that a study's report leads with."""
    by_rate = not study.cohort.timed and not study.cohort.predicted_risk
    return study.spec.primary or ("risk_standardized_rate" if by_rate else "smr")


def stressed_metric(study: Study) -> str:
    """The measure that the stress test judges: the primary one if it can, and else the SMR."""
    return primary(study) if primary(study) in TESTABLE else "smr"


METRICS = {
    "smr": Metric(
        smr,
        (*FLAGGING, "benchmark"),
        "SMR",
        "Did its own patients have more events than they would have had elsewhere?",
    ),
    "excess_survival": Metric(
        excess_survival,
        (*FLAGGING, "classes", "variance", "reference"),
        "Excess survival",
        "With everyone's mix of risk, how far would its survival be from the average?",
        high_is_worse=False,
    ),
    "srr": Metric(
        srr,
        (*FLAGGING, "variance"),
        "SRR",
        "If it treated everyone, would there be more events than there were?",
    ),
    "funnel": Metric(
        funnel,
        FLAGGING,
        "Funnel",
        "Given how long it follows its patients, did it see more events than the benchmark?",
    ),
    "risk_standardized_rate": Metric(
        risk_standardized_rate,
        (*RESAMPLING, "censored", "rule"),
        "Standardized rate",
        "Borrowing from all the others, what is the best guess at its event rate?",
    ),
    "follow_up_funnel": Metric(
        follow_up_funnel,
        FLAGGING,
        "Follow-up",
        "Did it lose sight of more patients than the others did?",
    ),
    "pseudo_observations": Metric(
        pseudo_observations,
        (*RESAMPLING, "adjust"),
        "Pseudo-observations",
        "Is its Kaplan-Meier survival within the range predicted for its patients?",
        high_is_worse=False,
    ),
    "excess_incidence": Metric(
        excess_incidence,
        (*FLAGGING, "classes"),
        "Excess incidence",
        "With everyone's mix of risk, how far would its incidence be from the average?",
    ),
    "excess_lifetime": Metric(
        excess_lifetime,
        (*FLAGGING, "classes"),
        "Excess lifetime",
        "With everyone's mix of risk, how much time would its patients gain by the horizon?",
        high_is_worse=False,
    ),
    "cusum": Metric(
        cusum,
        ("alpha", "adjust", "hazard_ratio", "seed", "until"),
        "CUSUM",
        "Was there a time when its events came faster, or slower, than chance would explain?",
    ),
    "stress_test": Metric(
        stress_test,
        (*FLAGGING, "benchmark", "classes", "variance", "reference"),
        "Stress test",
        "Would the primary measure's flag survive an appeal?",
    ),
}
FIVE = tuple(METRICS)[:5]


@checked
def metric_tables(
    study: Study,
    names: tuple[str, ...] = FIVE,
    options: Mapping[str, Any] | None = None,
    *,
    by_label: bool = False,
) -> dict[str, pd.DataFrame]:
    """Several metrics of one study, each as a table with a row per center.

    Parameters
    ----------
    study : Study
        As from `load_study`.
    names : tuple of str, optional
        The metrics' function names. The default is "smr", "excess_survival", "srr", "funnel" and
        "risk_standardized_rate". The others are "follow_up_funnel", "pseudo_observations",
        "excess_incidence", "excess_lifetime", "cusum" and "stress_test".
    options : mapping, optional
        Arguments such as `alpha`, `rule` or `adjust`. Each metric gets those that apply to it, and
        the rest are ignored. The SRR takes its `variance` from `srr_variance` (default "full"), and
        excess incidence its `classes` from `incidence_classes` (default 3).
    by_label : bool, default False
        Key the result by labels, such as "Excess survival", in place of names.

    Returns
    -------
    dict of DataFrame
        Each metric's table, with the question that it answers in `attrs["question"]`.

    Examples
    --------
    >>> import analysis_lib as al
    >>> study = al.load_study()  # the synthetic kidney study
    >>> tables = al.metric_tables(study, ("smr", "srr"), {"alpha": 0.01}, by_label=True)
    >>> {label: len(table) for label, table in tables.items()}
    {'SMR': 201, 'SRR': 201}
    """
    options = options or {}
    own = {
        "srr": {"variance": options.get("srr_variance", "full")},
        "excess_incidence": {"classes": options.get("incidence_classes", 3)},
    }
    own["stress_test"] = own.get(stressed_metric(study), {})

    def table_of(name: str) -> pd.DataFrame:
        return METRICS[name].table(study, {**options, **own.get(name, {})})

    made = {}
    if "stress_test" in names:  # its first columns are the table of the measure that it tests
        made["stress_test"] = tested = table_of("stress_test")
        made[stressed_metric(study)] = tested.iloc[:, : tested.columns.get_loc("verdict")].copy()
    # The bootstraps come last: they use every core, while the others leave room for notebooks.
    for name in sorted(names, key=lambda name: "runner" in METRICS[name].options):
        if name not in made:
            made[name] = table_of(name)
    tables = {name: made[name] for name in names}
    for name, table in tables.items():
        table.attrs["question"] = METRICS[name].question
    return {METRICS[name].label: table for name, table in tables.items()} if by_label else tables


def side_by_side(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Several metrics in one table: `n`, `observed`, then each one's columns, prefixed by name.

    The metrics that can count other patients or outcomes keep their own two counts as well.
    """
    shared = next(iter(tables.values()))[["n", "observed"]]
    own = [
        table.drop(columns=list(shared) if name in FIVE[:3] else []).add_prefix(f"{name}_")
        for name, table in tables.items()
    ]
    return pd.concat([shared, *own], axis=1)

"""The metrics of a study, by name, for the command line and the report."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from analysis_lib.app.study.study import Study
from analysis_lib.arguments import checked
from analysis_lib.metrics import metric as records
from analysis_lib.metrics.metric import all_metrics, metric_named
from analysis_lib.stress.stress_test import stress_test

STRESS = "stress_test"  # asked for like a metric, and made of one
STRESS_LABEL = "Stress test"
STRESS_QUESTION = "Would the primary measure's flag survive an appeal?"
FIVE = tuple(all_metrics())[:5]


def primary(study: Study) -> str:
    """The measure that a study's report leads with."""
    by_rate = not study.cohort.timed and not study.cohort.benchmark.is_given
    return study.spec.primary or ("risk_standardized_rate" if by_rate else "smr")


def metric_for(study: Study, name: str) -> records.Metric:
    """A metric's record. The stress test takes the primary measure if it can, and else the SMR."""
    if name != STRESS:
        return metric_named(name)
    first = metric_named(primary(study))
    return first if first.is_testable else metric_named("smr")


def study_table(study: Study, name: str, options: Mapping[str, Any]) -> pd.DataFrame:
    """A metric's table, or the stress test's. Options that the metric does not take are ignored."""
    metric = metric_for(study, name)
    chosen = {key: value for key, value in options.items() if key in metric.options}
    cohort = study.cohort
    if "fit_on" in metric.not_options:
        cohort, chosen["fit_on"] = study.funnel_cohorts
    if name == STRESS:
        return stress_test(cohort, metric.name, **chosen)
    return metric.function(cohort, **chosen)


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

    def table_of(name: str) -> pd.DataFrame:
        own = dict(options or {})
        for argument, run_name in metric_for(study, name).run_names.items():
            own.pop(argument, None)
            if run_name in own:
                own[argument] = own[run_name]
        return study_table(study, name, own)

    made = {}
    if STRESS in names:  # its first columns are the table of the measure that it tests
        made[STRESS] = tested = table_of(STRESS)
        made[tested.attrs["metric"]] = tested.iloc[:, : tested.columns.get_loc("verdict")].copy()
    # The bootstraps come last: they use every core, while the others leave room for notebooks.
    for name in sorted(names, key=lambda name: "runner" in metric_for(study, name).options):
        if name not in made:
            made[name] = table_of(name)

    tables = {}
    for name in names:
        metric = metric_for(study, name)
        made[name].attrs["question"] = STRESS_QUESTION if name == STRESS else metric.question
        label = STRESS_LABEL if name == STRESS else metric.label
        tables[label if by_label else name] = made[name]
    return tables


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

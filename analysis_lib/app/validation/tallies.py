"""What every simulation does with its replicates: count flags, and report Monte Carlo errors."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.metrics.flags import AS_EXPECTED, BETTER, NOT_EVALUABLE, WORSE
from analysis_lib.replication import Replicates, Runner, monte_carlo
from analysis_lib.replication import by_condition as by_condition
from analysis_lib.stress.stress_test import FIRM, stress_test

# A simulated cohort, and which of its centers are watched.
Drawn = tuple[Cohort, BoolArray | slice]
_STRESS_MARKS = [
    "centers", "better", "worse", "flagged", "unexpected", "firm", "firm_better", "firm_worse",
    "noted", "unnoted_better", "unnoted_worse", "missed_risk", "cautioned",
]  # fmt: skip


def marks(table: pd.DataFrame, names: Sequence[str], **others: Any) -> FloatArray:
    """A row for each center of a metric's table, with a 1 under each of the `names` that it has.

    `others` are the caller's own marks, each with a truth value per center.
    """
    flag = table["flag"].to_numpy()
    better = flag == BETTER
    worse = flag == WORSE
    noted = table["note"].to_numpy() != ""
    firm = np.asarray(table.get("verdict")) == FIRM
    known = {
        "centers": np.ones(len(table)),
        "judged": flag != NOT_EVALUABLE,
        "not_evaluable": flag == NOT_EVALUABLE,
        "unexpected": flag != AS_EXPECTED,
        "better": better,
        "worse": worse,
        "flagged": better | worse,
        "firm": firm,
        "firm_better": better & firm,
        "firm_worse": worse & firm,
        "noted": noted,
        "unnoted_better": better & ~noted,
        "unnoted_worse": worse & ~noted,
        **others,
    }
    return np.column_stack([known[name] for name in names])


def totals_by(group: np.ndarray, groups: int, values: FloatArray) -> FloatArray:
    """The sums of the rows of `values` in each group. The groups are numbered from 0."""
    return np.eye(groups)[group].T @ values


def summary(
    results: Replicates, names: Sequence[str], among: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """The mean over replicates of each of the `names`, with its Monte Carlo error in NAME_error.

    `names` label the last axis of a replicate's values, and its other axes become the rows. If one
    name is "centers", the others are counts, and are reported as shares of the centers. `among`
    chooses the names to report, and gives each its own denominator.
    """
    values = dict(zip(names, np.moveaxis(results.stacked(), -1, 0), strict=True))
    columns = {}
    for name, denominator in (among or dict.fromkeys(names, "centers")).items():
        mean, error = monte_carlo(values[name], values.get(denominator))
        columns[name] = np.ravel(mean)
        columns[f"{name}_error"] = np.ravel(error)
    return pd.DataFrame(columns).assign(
        replicates=len(results.values), failed=len(results.failures)
    )


def _stress_counts(draw: Callable, metrics: Sequence[str], rng: np.random.Generator) -> FloatArray:
    cohort, watched = draw(rng)
    counts = []
    for metric in metrics:
        table = stress_test(cohort, metric)[watched]
        missed_risk = table["note"].str.contains("model misses")
        cautioned = np.full(len(table), bool(cohort.diagnostics.of_centers))
        found = marks(table, _STRESS_MARKS, missed_risk=missed_risk, cautioned=cautioned)
        counts.append(found.sum(axis=0))
    return np.array(counts)


def stress_tested(
    draw: Callable, metrics: Sequence[str], replicates: int, seed: int, runner: Runner
) -> pd.DataFrame:
    """A row per metric, with the shares of the centers watched that have each flag and verdict.

    `draw` takes a generator, and returns a cohort and which of its centers are watched.
    """
    results = runner.run(partial(_stress_counts, draw, metrics), replicates, seed)
    return summary(results, _STRESS_MARKS).assign(metric=metrics)

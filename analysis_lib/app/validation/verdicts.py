"""Counting how often tests flag, over many simulated cohorts, by center size and true effect."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from analysis_lib.app.validation.tallies import marks, summary, totals_by
from analysis_lib.arrays import FloatArray, IntArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.metrics.flags import NOT_EVALUABLE, RULES
from analysis_lib.metrics.metric import metric_named
from analysis_lib.replication import Replicates

Tests = Mapping[tuple[str, str], Callable[..., pd.DataFrame]]
SIZES = ["smallest", "second", "third", "largest"]
COUNTS = ["centers", "judged", "better", "worse", "scored", "covered"]
SHARES = {"better": "judged", "worse": "judged", "covered": "scored", "judged": "centers"}


def both_rules(*metrics: str) -> Tests:
    return {
        (m, rule): partial(metric_named(m).function, rule=rule) for m in metrics for rule in RULES
    }


def size_quarters(sizes: IntArray) -> IntArray:
    return np.argsort(np.argsort(sizes, kind="stable")) * len(SIZES) // len(sizes)


def tally(
    cohort: Cohort,
    tests: Tests,
    kind: IntArray,
    kinds: int,
    truth: Mapping[str, FloatArray] | None = None,
) -> FloatArray:
    """One cohort's `COUNTS`, of shape (tests, kinds, size quarters, counts).

    `kind` numbers each center's true effect. `truth` has each metric's true values, for coverage.
    """
    cell = kind * len(SIZES) + size_quarters(cohort.per_center())
    results = []
    for (metric, _), test in tests.items():
        table = test(cohort)
        true = (truth or {}).get(metric, np.nan)
        scored = (table["flag"] != NOT_EVALUABLE) & np.isfinite(true)
        # Where a published test has no interval, it covers nothing.
        covered = (table["lower"] <= true) & (true <= table["upper"])
        found = marks(table, COUNTS, scored=scored, covered=covered)
        results.append(totals_by(cell, kinds * len(SIZES), found))
    return np.reshape(results, (len(tests), kinds, len(SIZES), -1))


def flag_rates(
    replicates: Replicates, tests: Tests, hazard_ratios: Sequence[float]
) -> pd.DataFrame:
    """Shares flagged, covered and judged, with Monte Carlo errors, overall and by size quarter."""
    # Put the total over all sizes before the four quarters.
    counts = replicates.stacked()
    counts = np.concatenate([counts.sum(axis=3, keepdims=True), counts], axis=3)
    rows = [(*test, h, size) for test in tests for h in hazard_ratios for size in ["all", *SIZES]]
    table = pd.DataFrame(rows, columns=["metric", "rule", "hazard_ratio", "size"])
    return table.join(summary(Replicates(list(counts), replicates.failures), COUNTS, SHARES))

"""False flags when patients are dealt to the centers at random."""

from dataclasses import replace

import numpy as np
import pandas as pd

from analysis_lib.arguments import checked
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError, require_count
from analysis_lib.metrics.flags import BETTER, NOT_EVALUABLE, RULES, WORSE
from analysis_lib.metrics.metric import metric_named, require_scope


@checked
def shuffled_flag_rates(
    cohort: Cohort, shuffles: int = 20, seed: int = 0, classes: int = 5, alpha: float = 0.05
) -> pd.DataFrame:
    """The false-flag rates of the SMR and excess survival when patients' centers are permuted.

    A permutation keeps the centers' sizes and the patients' outcomes, and leaves no true difference
    between centers. One whose model cannot be fitted is skipped.

    Parameters
    ----------
    cohort : Cohort
        The patients to permute.
    shuffles : int, default 20
        The number of permutations.
    seed : int, default 0
        The seed of the permutations.
    classes : int, default 5
        The number of risk classes for excess survival.
    alpha : float, default 0.05
        The two-sided level of the tests.

    Returns
    -------
    DataFrame, a row per metric and rule
        `verdicts` counts the evaluable centers over all permutations. `flagged better` and
        `flagged worse` are shares of those, and should each be near `alpha` / 2.
    """
    require_count("shuffles", shuffles, 1)
    require_scope("shuffled_flag_rates", cohort)
    rng = np.random.default_rng(seed)
    whole = cohort.completed[0]
    flags: dict[str, list[str]] = {
        f"{m}, {r}": [] for r in RULES[::-1] for m in ("SMR", "Excess survival")
    }
    for _ in range(shuffles):
        outcome = replace(whole.outcome, center=rng.permutation(cohort.center))
        dealt = whole.with_data(whole.data.with_outcome(outcome))
        try:
            _ = dealt.stratified_fit
        except InputError:
            continue
        for rule in RULES:
            flags[f"SMR, {rule}"].extend(
                metric_named("smr").judge(dealt, alpha=alpha, rule=rule).flag
            )
            tau = metric_named("excess_survival").judge(dealt, classes, alpha=alpha, rule=rule)
            flags[f"Excess survival, {rule}"].extend(tau.flag)
    verdicts = pd.DataFrame(flags)
    judged = (verdicts != NOT_EVALUABLE).sum()
    shares = {f"flagged {flag}": (verdicts == flag).sum() / judged for flag in (BETTER, WORSE)}
    return pd.DataFrame({"verdicts": judged, **shares})

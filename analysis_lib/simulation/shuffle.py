"""False flags when patients are dealt to the centers at random."""

from dataclasses import replace

import numpy as np
import pandas as pd

from analysis_lib._arguments import checked
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError, require_count
from analysis_lib.metrics.excess_survival import excess_survival
from analysis_lib.metrics.flags import BETTER, NOT_EVALUABLE, RULES, WORSE
from analysis_lib.metrics.scope import require_scope
from analysis_lib.metrics.smr import smr


@checked
def shuffled_flag_rates(
    cohort: Cohort, shuffles: int = 20, seed: int = 0, classes: int = 5, alpha: float = 0.05
) -> pd.DataFrame:
    """The share of evaluable centers that each test flags once no center can truly differ.

    Shuffling keeps the centers' sizes and the patients' outcomes. A shuffle whose model cannot
    be fitted adds no verdicts.
    """
    require_count("shuffles", shuffles, 1)
    require_scope("shuffled_flag_rates", cohort)
    rng, whole = np.random.default_rng(seed), cohort.completed[0]
    flags: dict[str, list[str]] = {
        f"{m}, {r}": [] for r in RULES[::-1] for m in ("SMR", "Excess survival")
    }
    for _ in range(shuffles):
        dealt = replace(whole, center=rng.permutation(cohort.center), _given=None)._unchecked()
        vars(dealt).update(design=whole.design, pooled_sets=whole.pooled_sets)  # as they were
        try:
            _ = dealt.stratified_fit
        except InputError:
            continue
        for rule in RULES:
            flags[f"SMR, {rule}"].extend(smr(dealt, alpha=alpha, rule=rule)["flag"])
            tau = excess_survival(dealt, classes, alpha=alpha, rule=rule)
            flags[f"Excess survival, {rule}"].extend(tau["flag"])
    verdicts = pd.DataFrame(flags)
    judged = (verdicts != NOT_EVALUABLE).sum()
    shares = {f"flagged {flag}": (verdicts == flag).sum() / judged for flag in (BETTER, WORSE)}
    return pd.DataFrame({"verdicts": judged, **shares})

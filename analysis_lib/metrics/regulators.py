"""The rules of SRTR, the OPTN and CMS, applied to this package's observed and expected events.

These are not the official reports, whose risk models and cohorts differ. docs/methods.md says
which definitions are unconfirmed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arguments import checked
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import require_between
from analysis_lib.metrics.flags import NOT_EVALUABLE
from analysis_lib.metrics.metric import metric_named
from analysis_lib.metrics.recognition import require_columns

# The shape and the rate of SRTR's gamma prior on a hazard ratio, whose mean is then 1.
PRIOR = 2.0
NO_LOG_RATIO = "no events, so its log ratio is undefined"


def _is_judged(table: pd.DataFrame) -> pd.Series:
    """Which centers the rules apply to: not those whose counts the table itself refuses to judge.

    A center that merely expects no events, or has no log ratio, is not evaluable either, but its
    counts are sound.
    """
    is_sound = (table["expected"] == 0) | (table.get("note", "") == NO_LOG_RATIO)
    return is_sound | (table.get("flag", "") != NOT_EVALUABLE)


def chance_above(table: pd.DataFrame, threshold: float) -> pd.Series:
    """The posterior probability that each center's hazard ratio exceeds `threshold`."""
    require_between("threshold", threshold, 0)
    require_columns(table, ["observed", "expected"])
    chance = special.gammaincc(table["observed"] + PRIOR, (table["expected"] + PRIOR) * threshold)
    return chance.where(_is_judged(table))


@checked
def srtr_hazard_ratio(
    table: pd.DataFrame, alpha: float = 0.05, cuts: Sequence[float] = (0.125, 0.375, 0.625, 0.875)
) -> pd.DataFrame:
    """SRTR's Bayesian hazard ratio for each center, with its tier from 1 (worst) to 5 (best).

    The posterior is gamma, with shape O + 2 and rate E + 2, which shrinks a small center towards 1.
    These are not SRTR's official figures, whose risk models and cohorts differ.

    Parameters
    ----------
    table : DataFrame
        A row per center, with the columns `observed` and `expected`, as `smr` gives them.
    alpha : float, default 0.05
        One minus the probability of the equal-tailed credible interval.
    cuts : sequence of float, default (0.125, 0.375, 0.625, 0.875)
        The scores that separate the tiers.

    Returns
    -------
    DataFrame, a row per center
        The posterior mean `hazard_ratio`, with `lower` and `upper`; `score`, the posterior mean of
        1 / (1 + HR^10); and `tier`, which is missing if the table refuses to judge the center.

    Examples
    --------
    >>> import pandas as pd
    >>> import analysis_lib as al
    >>> counts = pd.DataFrame({"observed": [4, 21], "expected": [5.2, 11.5]}, ["A", "B"])
    >>> al.srtr_hazard_ratio(counts).round(2)
       hazard_ratio  lower  upper  score  tier
    A          0.83   0.31   1.62   0.71     4
    B          1.70   1.08   2.47   0.04     1

    References
    ----------
    Salkowski N, et al. (2014). Bayesian methods for assessing transplant program performance.
    American Journal of Transplantation.
    """
    require_between("alpha", alpha, 0, 1)
    require_columns(table, ["observed", "expected"])
    shape = table["observed"].to_numpy() + PRIOR
    rate = table["expected"].to_numpy() + PRIOR
    # The score is the chance that HR is under a variable whose log is logistic with scale 1/10.
    nodes, weights = special.roots_sh_legendre(400)
    score = (
        special.gammainc(shape[:, None], np.outer(rate, np.exp(special.logit(nodes) / 10)))
        @ weights
    )
    columns = {
        "hazard_ratio": shape / rate,
        "lower": special.gammaincinv(shape, alpha / 2) / rate,
        "upper": special.gammainccinv(shape, alpha / 2) / rate,
        "score": score,
        "tier": np.searchsorted(cuts, score, side="right") + 1,
    }
    result = pd.DataFrame(columns, index=table.index)
    return result.assign(tier=result["tier"].where(result["score"].notna() & _is_judged(table)))


@checked
def optn_2014(
    table: pd.DataFrame, criteria: Sequence[tuple[float, float]] = ((1.2, 0.75), (2.5, 0.10))
) -> pd.Series:
    """Whether each center meets the OPTN's Bayesian criteria of 2014 for a review.

    Parameters
    ----------
    table : DataFrame
        A row per center, with the columns `observed` and `expected`, as `smr` gives them.
    criteria : sequence of (threshold, probability), default ((1.2, 0.75), (2.5, 0.10))
        A criterion is met if the posterior probability of a hazard ratio above `threshold` exceeds
        `probability`. The posterior is that of `srtr_hazard_ratio`.

    Returns
    -------
    Series of bool, a value per center
        True where any criterion is met.

    Examples
    --------
    >>> import pandas as pd
    >>> import analysis_lib as al
    >>> counts = pd.DataFrame({"observed": [4, 21], "expected": [5.2, 11.5]}, ["A", "B"])
    >>> al.optn_2014(counts).to_dict()
    {'A': False, 'B': True}

    References
    ----------
    Salkowski N, et al. (2014). Bayesian methods for assessing transplant program performance.
    American Journal of Transplantation.
    """
    met = [chance_above(table, threshold) > probability for threshold, probability in criteria]
    return pd.concat(met, axis=1).any(axis=1).rename("optn_2014")


@checked
def optn_2022(
    cohort: Cohort,
    threshold: float = 1.75,
    probability: float = 0.5,
    early: float = 90,
    late: float = 365,
) -> pd.DataFrame:
    """The OPTN's criteria of 2022 for adults, on early and on conditional one-year survival.

    Each of the two windows gets its own risk model, unless the cohort has a saved one.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up times.
    threshold : float, default 1.75
        The hazard ratio that a center should not exceed.
    probability : float, default 0.5
        A center is flagged if its posterior probability of exceeding `threshold` is above this.
    early, late : float, default 90 and 365
        The ends of the windows, in the cohort's unit of time. The second window is among those who
        are still followed and free of the event after `early`.

    Returns
    -------
    DataFrame, a row per center
        `early_observed`, `early_expected` and the posterior probability `early_chance`; the same
        three for `conditional`; and `flagged`, which is True if either window meets the criterion.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.optn_2022(cohort).query("flagged").index.tolist()
    ['Westmoor']
    """
    require_between("early", early, 0, late)
    require_between("probability", probability, 0, 1)
    # In a subset a center stays, however few of its patients have entered by a window's end.
    cohort = cohort.subset(np.ones(len(cohort.selection.labels), dtype=bool))
    year = cohort.with_horizon(late)
    later = year.subset(year.time > early)
    if later.benchmark.is_given:  # a model of its own would have no hazard before `early`
        entry = np.maximum(early, np.zeros(len(later)) if later.entry is None else later.entry)
        later = later.with_data(later.data.with_outcome(replace(later.outcome, entry=entry)))
    windows = {"early": cohort.with_horizon(early), "conditional": later}
    parts = []
    for name, window in windows.items():
        smr = metric_named("smr").judge(window)
        counts = pd.DataFrame(
            {"observed": smr.observed, "expected": smr.columns["expected"], "flag": smr.flag}
        )
        counts = counts.reindex(cohort.centers, fill_value=0)
        counts["chance"] = chance_above(counts, threshold)
        parts.append(counts.drop(columns="flag").add_prefix(f"{name}_"))
    table = pd.concat(parts, axis=1)
    return table.assign(flagged=(table.filter(like="chance") > probability).any(axis=1))


@checked
def cms_2007(
    table: pd.DataFrame, ratio: float = 1.5, excess: float = 3, alpha: float = 0.05
) -> pd.Series:
    """Whether each center meets all three of the CMS criteria of 2007 for poor outcomes.

    Parameters
    ----------
    table : DataFrame
        A row per center, with the columns `observed` and `expected`, as `smr` gives them.
    ratio : float, default 1.5
        O / E must exceed this.
    excess : float, default 3
        O - E must exceed this.
    alpha : float, default 0.05
        The one-sided Poisson p-value must be under this.

    Returns
    -------
    Series of bool, a value per center

    Examples
    --------
    >>> import pandas as pd
    >>> import analysis_lib as al
    >>> counts = pd.DataFrame({"observed": [4, 21], "expected": [5.2, 11.5]}, ["A", "B"])
    >>> al.cms_2007(counts).to_dict()
    {'A': False, 'B': True}
    """
    require_columns(table, ["observed", "expected"])
    observed = table["observed"]
    expected = table["expected"]
    unlikely = special.gammainc(observed, expected) < alpha
    met = (observed > ratio * expected) & (observed - expected > excess) & unlikely
    return (met & _is_judged(table)).rename("cms_2007")


def with_rules(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """An SMR's table with the rules that need only its counts."""
    srtr = srtr_hazard_ratio(table, alpha)
    rules = srtr.drop(columns="tier").add_prefix("srtr_").assign(tier=srtr["tier"].astype("Int64"))
    return table.assign(**rules, optn_2014=optn_2014(table), cms_2007=cms_2007(table))

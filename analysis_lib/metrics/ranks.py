"""Intervals for the centers' ranks."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib import estimators
from analysis_lib.arguments import checked
from analysis_lib.arrays import FloatArray, IntArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError, require_between, require_choice, require_count
from analysis_lib.metrics.allowances import count_widening
from analysis_lib.metrics.flags import RULES
from analysis_lib.metrics.metric import require_scope
from analysis_lib.metrics.srr import effective_counts, point_estimate
from analysis_lib.patients.building import take
from analysis_lib.replication import Runner

DRAWS = 2000  # from the posterior, which leaves 50 beyond each limit of a 95% interval
SPREADS = np.linspace(0.005, 2, 400)  # the standard deviations of true ratios that are considered


@checked
def rank_intervals(
    cohort: Cohort,
    bootstrap: int = 100,
    seed: int = 0,
    alpha: float = 0.05,
    runner: Runner | None = None,
    *,
    rule: str = "calibrated",
) -> pd.DataFrame:
    """Each center's rank by SMR and by SRR (1 is best), with an interval for its true rank.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up times, and no delayed entry or saved model.
    bootstrap : int, default 100
        The number of resamples, under the published rule.
    seed : int, default 0
        The seed of the resamples, or of the posterior draws.
    alpha : float, default 0.05
        One minus the intervals' coverage.
    runner : Runner, optional
        Where the resamples run. By default, on every core.
    rule : {"calibrated", "published"}, default "calibrated"
        The first gives posterior ranks, under a prior that is fitted to the centers. The second
        resamples patients within their centers, as He and Schaubel do (section 4). Its intervals
        are too narrow, since it takes the noise in the estimates for true spread.

    Returns
    -------
    DataFrame, a row per center
        `smr_rank` with its limits `smr_lower` and `smr_upper`, and the same for `srr`.
        `attrs["failed_replicates"]` counts the resamples in which the model could not be fitted.

    References
    ----------
    He K, Schaubel DE (2014). Methods for comparing center-specific survival outcomes using direct
    standardization. Statistics in Medicine. doi:10.1002/sim.6089
    """
    require_choice("rule", rule, RULES)
    require_count("bootstrap", bootstrap, 1)
    require_count("seed", seed, 0)
    require_between("alpha", alpha, 0, 1)
    require_scope("srr", cohort)
    ranks = _ranks(cohort)
    failed = 0
    tails = [alpha / 2, 1 - alpha / 2]
    if rule == "published":
        task = partial(_resampled_ranks, _for_ranks(cohort, np.arange(len(cohort))))
        replicates = (runner or Runner()).run(task, bootstrap, seed, "Ranks")
        lower, upper = np.quantile(replicates.stacked(), tails, axis=0)
        failed = len(replicates.failures)
    else:
        wider, _ = count_widening(cohort.benchmark)
        rng = np.random.default_rng(seed)
        indirect = cohort.per_center(cohort.event), cohort.per_center(cohort.benchmark.expected)
        direct = effective_counts(cohort, point_estimate(cohort))[:2]
        draws = [_posterior_ranks(o / wider, e / wider, rng) for o, e in (indirect, direct)]
        lower, upper = np.quantile(np.stack(draws, axis=-1), tails, axis=0, method="nearest")
        lower = np.minimum(lower, ranks)
        upper = np.maximum(upper, ranks)
    parts = {"rank": ranks, "lower": lower, "upper": upper}
    columns = {
        f"{m}_{name}": v[:, k] for k, m in enumerate(("smr", "srr")) for name, v in parts.items()
    }
    table = pd.DataFrame(columns, index=cohort.centers)
    table.attrs["failed_replicates"] = failed
    return table


def _posterior_ranks(count: FloatArray, mean: FloatArray, rng: np.random.Generator) -> np.ndarray:
    """Draws of the ranks, for Poisson counts whose true ratios have a gamma distribution.

    Its spread is drawn too, under a flat prior, since a few centers say little about it.
    """
    count = np.nan_to_num(count)
    mean = np.nan_to_num(mean)
    mean = mean * count.sum() / mean.sum()
    # The negative binomial likelihood of each spread, from which one is taken for every draw.
    shape = SPREADS[:, None] ** -2
    marginal = special.gammaln(shape + count) - special.gammaln(shape) + shape * np.log(shape)
    marginal = (marginal - (shape + count) * np.log(shape + mean)).sum(axis=1)
    drawn = rng.choice(shape, DRAWS, p=special.softmax(marginal))
    return (rng.gamma(drawn + count) / (drawn + mean)).argsort(axis=1).argsort(axis=1) + 1


def _ranks(cohort: Cohort) -> FloatArray:
    indirect = estimators.smr(
        cohort.per_center(cohort.event), cohort.per_center(cohort.benchmark.expected)
    )
    ratios = np.column_stack([indirect, point_estimate(cohort)])
    return pd.DataFrame(ratios).rank(na_option="bottom").to_numpy()


def _resampled_ranks(cohort: Cohort, rng: np.random.Generator) -> FloatArray:
    sizes = cohort.per_center()
    first = np.cumsum(sizes) - sizes
    draws = first[cohort.center] + rng.integers(sizes[cohort.center])
    rows = np.argsort(cohort.center, kind="stable")[draws]
    if not cohort.event[rows].any():
        raise InputError(f"These patients have no events{cohort.outcome.by_horizon}.")
    return _ranks(_for_ranks(cohort, rows))


def _for_ranks(cohort: Cohort, rows: IntArray) -> Cohort:
    """Some patients of every center, with no more than a fit needs.

    `Cohort.subset` also rebuilds the account of exclusions, which takes as long as the fit.
    """
    columns = {v.name: take(cohort.data.table[v.name], rows) for v in cohort.covariates}
    table = pd.DataFrame(columns, pd.RangeIndex(len(rows)), copy=False)
    outcome = replace(
        cohort.outcome,
        center=cohort.center[rows],
        full_time=cohort.full_time[rows],
        full_event=cohort.full_event[rows],
        full_competing=None if cohort.full_competing is None else cohort.full_competing[rows],
        calendar=None,
    )
    return cohort.with_data(cohort.data.with_outcome(outcome, table=table, described=()))

"""Whether the risk model fits: its calibration, what it missed, and centers' effects by risk."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib._arguments import checked
from analysis_lib.arrays import FloatArray, IntArray, ratio
from analysis_lib.cohort._misfit import advice, described
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.cohort.terms import Bend
from analysis_lib.errors import InputError, ModelError, require_between
from analysis_lib.estimators import risk_classes
from analysis_lib.metrics import _peers
from analysis_lib.metrics._tables import recognized
from analysis_lib.metrics.curvature import curvature_tests
from analysis_lib.metrics.flags import critical_value
from analysis_lib.metrics.scope import require_scope
from analysis_lib.metrics.smr import benchmark_risk, expected_events
from analysis_lib.models.cox import chi_square_tests

__all__ = [
    "by_risk", "by_risk_class", "covariate_tests", "curvature", "effect_modification",
    "missed", "peers", "spline_curves",
]  # fmt: skip


@checked
def by_risk(cohort: Cohort, groups: int = 10) -> pd.DataFrame:
    """Observed and expected events by tenth of risk. Each center keeps its own baseline hazard."""
    require_scope("model_checks", cohort)
    cohort = cohort.completed[0]
    if cohort.predicted_risk:
        score = expected = cohort._predicted
    else:
        fit = cohort.stratified_fit
        score, expected = fit.score, fit.likelihood.expected(fit.risk)
    group = risk_classes(score, groups)
    table = (
        pd.DataFrame({"n": np.bincount(group)}).rename(lambda k: k + 1).rename_axis("risk group")
    )
    table["observed"] = np.bincount(group[cohort.event], minlength=len(table))
    table["expected"] = np.bincount(group, expected)
    return table.assign(ratio=ratio(table["observed"], table["expected"].to_numpy()))


@checked
def curvature(cohort: Cohort) -> pd.DataFrame:
    """For each numeric covariate without a spline, the score test of one with four knots."""
    require_scope("model_checks", cohort)
    return curvature_tests(cohort)


@checked
def missed(cohort: Cohort) -> pd.DataFrame:
    """What the search found that the risk model misses, in the order in which it took them in.

    Returns
    -------
    DataFrame, a row per finding
        `p_value`, given the findings before it; `beyond_chance`, whether it holds although many
        such terms were tried; and `to_add`, the lines of a study file that take it in. Those are
        empty for an effect that changes over follow-up, which no study can declare.
    """
    require_scope("model_checks", cohort)
    _ = cohort.completed[0]._risk  # if it cannot be fitted, this says why
    if (search := cohort._whole_search).failure:
        raise ModelError(f"{search.failure}.")
    rows = [
        (described(offer), p_value, beyond_chance, advice(cohort, [offer]).replace("`", ""))
        for offer, p_value, beyond_chance in search.found
    ]
    table = pd.DataFrame(rows, columns=["missed", "p_value", "beyond_chance", "to_add"])
    return table.astype({"p_value": float, "beyond_chance": bool}).set_index("missed")


@checked
def peers(table: pd.DataFrame, alpha: float = 0.05) -> pd.DataFrame:
    """Each center of a metric's table against the middle and the spread of all of them.

    Returns
    -------
    DataFrame, a row per center
        `z`, about the middle and positive for too many events; `spread`, the standard deviation of
        such scores among centers of its size; and the `flag`. `attrs["factor"]` is the middle, as a
        factor on all expected events.
    """
    require_between("alpha", alpha, 0, 1)
    if (found := _peers.peers(recognized(table))) is None:
        raise InputError(
            "This needs a metric of counts, such as the SMR, with two or more centers."
        )
    result = pd.DataFrame({"z": found.z, "spread": found.spread, "flag": found.flags(alpha)})
    result.attrs["factor"] = found.factor
    return result


@checked
def covariate_tests(cohort: Cohort) -> pd.DataFrame:
    """One Wald test for each covariate or interaction of the stratified model, of all its terms."""
    fit, owners = cohort.stratified_fit, np.array([term.owner for term in cohort.design.terms])
    rows = {}
    for owner in dict.fromkeys(owners.tolist()):
        own = owners == owner
        statistic = fit.coef[own] @ np.linalg.solve(fit.covariance[np.ix_(own, own)], fit.coef[own])
        rows[owner] = statistic, own.sum()
    return chi_square_tests(rows.values(), pd.Index(rows, name="covariate"))


@checked
def spline_curves(cohort: Cohort, alpha: float = 0.05) -> dict[str, pd.DataFrame]:
    """For each spline, the hazard ratio against the median, and its band.

    The curve covers the middle 95% of the patients. Covariates that interact with it are held at
    their median or their reference level.
    """
    design, fit, patients = cohort.design, cohort.stratified_fit, cohort.patients
    typical = {
        v.name: design.references.get(v.name) or patients[v.name].median()
        for v in cohort.covariates
    }
    curves = {}
    for variable in dict.fromkeys(term.variable for term in design.terms if type(term) is Bend):
        low, high = patients[variable.name].quantile([0.025, 0.975])
        grid = np.linspace(low, high, 101)
        table = pd.DataFrame(typical | {variable.name: [typical[variable.name], *grid]})
        columns = np.column_stack([term.values(table) for term in design.terms])
        contrasts = columns[1:] - columns[0]
        log_ratio = contrasts @ fit.coef
        reach = critical_value(alpha) * np.sqrt(
            (contrasts @ fit.covariance * contrasts).sum(axis=1)
        )
        limits = {
            fit.likelihood.ratio: log_ratio,
            "lower": log_ratio - reach,
            "upper": log_ratio + reach,
        }
        curves[variable.name] = np.exp(pd.DataFrame(limits, pd.Index(grid, name=variable.title)))
    return curves


@checked
def by_group(cohort: Cohort, group: IntArray, expected: FloatArray) -> tuple[IntArray, FloatArray]:
    """Observed and expected events, of shape (centers, groups)."""
    shape = len(cohort.centers), group.max() + 1
    cell = cohort.center * shape[1] + group
    observed = np.bincount(cell[cohort.event], minlength=shape[0] * shape[1])
    return observed.reshape(shape), np.bincount(cell, expected, observed.size).reshape(shape)


@checked
def by_risk_class(
    cohort: Cohort, classes: int = 3, benchmark: str = "stratified"
) -> tuple[IntArray, FloatArray]:
    """The SMR's observed and expected events, of shape (centers, classes of rising risk)."""
    score = np.log(np.maximum(benchmark_risk(cohort, benchmark), 1e-300))
    return by_group(cohort, risk_classes(score, classes), expected_events(cohort, benchmark))


@checked
def effect_modification(cohort: Cohort, classes: int = 3) -> tuple[pd.Series, pd.DataFrame]:
    """Whether a center's effect differs by risk class: the test for all, and each center's own.

    If it does not, a center's events fall into the classes as its expected ones do. Pearson's
    statistic is referred to a chi-square with its exact multinomial mean and variance, since many
    centers have few events.
    """
    require_scope("model_checks", cohort)
    cohort.require_times()  # a binary outcome's events do not fall into classes as a multinomial
    observed, fitted = by_risk_class(cohort, classes)
    events = observed.sum(axis=1)
    for _ in range(50):  # each class and each center gets its own total
        fitted = np.nan_to_num(fitted * ratio(observed.sum(axis=0), fitted.sum(axis=0)))
        fitted = np.nan_to_num(fitted * ratio(events, fitted.sum(axis=1))[:, None])
    cells = (fitted > 0).sum(axis=1)
    df = np.maximum(cells - 1, 0)
    statistic = np.nansum(ratio((observed - fitted) ** 2, fitted), axis=1)
    inverse_shares = np.nansum(ratio(events[:, None], fitted), axis=1)
    variance = 2 * df + (inverse_shares - cells**2 - 2 * df) / np.maximum(events, 1)

    def tail(statistic: Any, mean: Any, variance: Any) -> FloatArray:
        scale = ratio(2 * mean, np.where(variance > 1e-9, variance, 0))
        return special.chdtrc(mean * scale, statistic * scale)

    counts = {"n": cohort.per_center(), "observed": events}
    tests = {"chi_square": statistic, "df": df, "p_value": tail(statistic, df, variance)}
    freedom = max(df.sum() - df.max(), 0)
    spread = variance.sum() * freedom / max(df.sum(), 1)
    overall = {"chi_square": statistic.sum(), "df": int(freedom)}
    overall["p_value"] = float(tail(statistic.sum(), freedom, spread))
    return pd.Series(overall, dtype=object), pd.DataFrame(counts | tests, cohort.centers)

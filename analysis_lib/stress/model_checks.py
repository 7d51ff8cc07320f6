"""Checks of the risk model: its calibration, what it missed, and whether centers' effects vary."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arguments import checked
from analysis_lib.arrays import FloatArray, IntArray, ratio
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.diagnostics.misfit import advice, described
from analysis_lib.errors import InputError, ModelError, require_between
from analysis_lib.estimators import risk_classes
from analysis_lib.metrics.flags import critical_value
from analysis_lib.metrics.metric import require_scope
from analysis_lib.metrics.recognition import peers_of, recognized
from analysis_lib.models.cox import chi_square_tests
from analysis_lib.patients.terms import SplineTerm
from analysis_lib.stress.curvature import curvature_tests

__all__ = [
    "by_risk", "by_risk_class", "covariate_tests", "curvature", "effect_modification",
    "missed", "peers", "spline_curves",
]  # fmt: skip
_CURVE_SPAN = [0.025, 0.975]  # a spline is not drawn in the tails, where few patients support it


@checked
def by_risk(cohort: Cohort, groups: int = 10) -> pd.DataFrame:
    """A calibration table: observed and expected events by group of predicted risk.

    Each center keeps its own baseline hazard or, for a binary outcome, its own intercept, so the
    table checks the covariates' effects alone. With `predicted_risk` it checks those probabilities
    as they stand. After an imputation it uses the first completed data set.

    Parameters
    ----------
    cohort : Cohort
        It can have no saved model.
    groups : int, default 10
        The number of groups, cut at quantiles of risk. Tied scores can leave fewer.

    Returns
    -------
    DataFrame, a row per group, from 1 for the lowest risk
        `n`, `observed`, `expected` and their `ratio`.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.checks.by_risk(cohort, groups=3).round(2)
                  n  observed  expected  ratio
    risk group
    1           884        78     78.46   0.99
    2           807        93     94.35   0.99
    3           697       114    112.18   1.02
    """
    require_scope("model_checks", cohort)
    cohort = cohort.completed[0]
    score, expected = cohort.benchmark.for_calibration()
    group = risk_classes(score, groups)
    table = (
        pd.DataFrame({"n": np.bincount(group)}).rename(lambda k: k + 1).rename_axis("risk group")
    )
    table["observed"] = np.bincount(group[cohort.event], minlength=len(table))
    table["expected"] = np.bincount(group, expected)
    return table.assign(ratio=ratio(table["observed"], table["expected"].to_numpy()))


@checked
def curvature(cohort: Cohort) -> pd.DataFrame:
    """Score tests of linearity: each numeric covariate against a spline with four knots.

    The tests are in the stratified Cox model or, for a binary outcome, the logistic model with a
    term for each center. The log odds of `predicted_risk` count as a covariate of that model.

    Parameters
    ----------
    cohort : Cohort
        It can have no saved model.

    Returns
    -------
    DataFrame, a row per covariate that has no spline, and enough distinct values for one
        `chi_square`, `df` and `p_value`.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.checks.curvature(cohort).round(2)
               chi_square  df  p_value
    covariate
    meld             0.56   2     0.75

    References
    ----------
    Harrell FE (2015). Regression Modeling Strategies, second edition. Springer.
    """
    require_scope("model_checks", cohort)
    return curvature_tests(cohort)


@checked
def missed(cohort: Cohort) -> pd.DataFrame:
    """The terms that the risk model lacks, from a forward search by score tests within centers.

    The candidates are splines, indicators of common values, interactions, time-varying effects and
    calendar time. A binary outcome has no time-varying effects. With `predicted_risk` the given log
    odds are an offset, so the search can also find a wrong calibration slope, or the effect of a
    listed covariate that they leave out.

    Parameters
    ----------
    cohort : Cohort
        It can have no saved model.

    Returns
    -------
    DataFrame, a row per finding, in the order of selection
        `p_value`, given the findings before it; `beyond_chance`, whether it survives Bonferroni's
        correction for the candidates of its kind; and `to_add`, the lines of a study file that add
        it. Those are empty for a time-varying effect, which no study can declare.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.checks.missed(cohort).empty
    True
    """
    require_scope("model_checks", cohort)
    _ = cohort.completed[0].benchmark.risk  # if it cannot be fitted, this says why
    search = cohort.diagnostics.whole_search
    if search.failure:
        raise ModelError(f"{search.failure}.")
    rows = []
    for candidate, p_value, beyond_chance in search.found:
        to_add = advice(cohort.data, [candidate], cohort.diagnostics.start_name).replace("`", "")
        rows.append((described(candidate), p_value, beyond_chance, to_add))
    table = pd.DataFrame(rows, columns=["missed", "p_value", "beyond_chance", "to_add"])
    return table.astype({"p_value": float, "beyond_chance": bool}).set_index("missed")


@checked
def peers(table: pd.DataFrame, alpha: float = 0.05) -> pd.DataFrame:
    """Each center's flag against an empirical null, fitted to the results of all the centers.

    A metric asks whether a center differs from the benchmark. This asks whether it stands out from
    the other centers, given their location and overdispersion (Efron 2004).

    Parameters
    ----------
    table : DataFrame
        The table of a metric that tests counts, such as the SMR, with two or more centers. The
        outcome may be binary.
    alpha : float, default 0.05
        The level of the two-sided test.

    Returns
    -------
    DataFrame, a row per center
        `z`, about the centers' location and positive for too many events; `spread`, the standard
        deviation of such scores among centers of its size; and the `flag`. `attrs["factor"]` is the
        location, as a factor on all expected events.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.checks.peers(al.smr(cohort)).loc[["012", "Westmoor"]].round(1)
                z  spread         flag
    center
    012      -2.7     1.9  as expected
    Westmoor  5.9     1.8        worse

    References
    ----------
    Efron B (2004). Large-scale simultaneous hypothesis testing: the choice of a null hypothesis.
    Journal of the American Statistical Association.
    Kalbfleisch JD, Wolfe RA (2013). On monitoring outcomes of medical providers. Statistics in
    Biosciences.
    """
    require_between("alpha", alpha, 0, 1)
    table = recognized(table)
    found = peers_of(table)
    if found is None:
        raise InputError(
            "This needs a metric of counts, such as the SMR, with two or more centers."
        )
    columns = {"z": found.z, "spread": found.spread, "flag": found.flags(alpha)}
    result = pd.DataFrame(columns, table.index)
    result.attrs["factor"] = found.factor
    return result


@checked
def covariate_tests(cohort: Cohort) -> pd.DataFrame:
    """A joint Wald test of the terms of each covariate or interaction in the stratified model.

    Parameters
    ----------
    cohort : Cohort
        For a binary outcome the model is the conditional logistic one, and the log odds of
        `predicted_risk` count as a covariate.

    Returns
    -------
    DataFrame, a row per covariate or interaction
        `chi_square`, `df` and `p_value`.
    """
    fit = cohort.stratified_fit
    owners = np.array([term.owner for term in cohort.design.terms])
    rows = {}
    for owner in dict.fromkeys(owners.tolist()):
        own = owners == owner
        statistic = fit.coef[own] @ np.linalg.solve(fit.covariance[np.ix_(own, own)], fit.coef[own])
        rows[owner] = statistic, own.sum()
    return chi_square_tests(rows.values(), pd.Index(rows, name="covariate"))


@checked
def spline_curves(cohort: Cohort, alpha: float = 0.05) -> dict[str, pd.DataFrame]:
    """The fitted curve of each spline: the hazard ratio against the covariate's median.

    Covariates that interact with it are held at their median or their reference level.

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    alpha : float, default 0.05
        One minus the coverage of the pointwise band.

    Returns
    -------
    dict of DataFrame, by the covariate's name
        Each has 101 rows, over the middle 95% of the patients' values, and the columns
        `hazard_ratio` (`odds_ratio` for a binary outcome), `lower` and `upper`.
    """
    design = cohort.design
    fit = cohort.stratified_fit
    patients = cohort.patients
    typical = {
        v.name: design.references.get(v.name) or patients[v.name].median()
        for v in cohort.covariates
    }
    curves = {}
    for variable in dict.fromkeys(
        term.variable for term in design.terms if type(term) is SplineTerm
    ):
        low, high = patients[variable.name].quantile(_CURVE_SPAN)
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
    """The SMR's observed and expected events in each center and risk class.

    Parameters
    ----------
    cohort : Cohort
        For a binary outcome the expected events are sums of probabilities, as in `expected_events`.
    classes : int, default 3
        The number of classes, cut at quantiles of the benchmark's risk.
    benchmark : {"stratified", "pooled"}, default "stratified"
        Whether the coefficients come from the model that is stratified by center, or from the one
        that ignores centers.

    Returns
    -------
    observed, expected : ndarray of shape (centers, classes), from the lowest risk to the highest
    """
    model = cohort.benchmark.named(benchmark)
    score = np.log(np.maximum(model.risk, 1e-300))
    return by_group(cohort, risk_classes(score, classes), model.expected)


@checked
def effect_modification(cohort: Cohort, classes: int = 3) -> tuple[pd.Series, pd.DataFrame]:
    """A test of whether centers' effects differ between low-risk and high-risk patients.

    If they do not, a center's events fall into the risk classes as its expected ones do. Pearson's
    statistic is referred to a chi-square with its exact multinomial mean and variance, since many
    centers have few events.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up times, so a binary outcome is refused, and no saved model.
    classes : int, default 3
        The number of risk classes.

    Returns
    -------
    overall : Series
        `chi_square`, `df` and `p_value`, for all centers together.
    by_center : DataFrame, a row per center
        `n` and `observed`, then the same three for the center's own test.
    """
    require_scope("model_checks", cohort)
    cohort.outcome.require_times()  # a binary outcome's events are not multinomial
    observed, fitted = by_risk_class(cohort, classes)
    events = observed.sum(axis=1)
    for _ in range(50):  # iterative proportional fitting, to the classes' and centers' totals
        fitted = np.nan_to_num(fitted * ratio(observed.sum(axis=0), fitted.sum(axis=0)))
        fitted = np.nan_to_num(fitted * ratio(events, fitted.sum(axis=1))[:, None])

    # Pearson's statistic, with its exact mean (the df) and variance for a multinomial.
    cells = (fitted > 0).sum(axis=1)
    df = np.maximum(cells - 1, 0)
    statistic = np.nansum(ratio((observed - fitted) ** 2, fitted), axis=1)
    inverse_shares = np.nansum(ratio(events[:, None], fitted), axis=1)
    variance = 2 * df + (inverse_shares - cells**2 - 2 * df) / np.maximum(events, 1)

    def tail(statistic: Any, mean: Any, variance: Any) -> FloatArray:
        """The p-value from a scaled chi-square with that mean and variance."""
        scale = ratio(2 * mean, np.where(variance > 1e-9, variance, 0))
        return special.chdtrc(mean * scale, statistic * scale)

    counts = {"n": cohort.per_center(), "observed": events}
    tests = {"chi_square": statistic, "df": df, "p_value": tail(statistic, df, variance)}
    # Fitting the classes' totals costs the degrees of freedom of one center.
    freedom = max(df.sum() - df.max(), 0)
    spread = variance.sum() * freedom / max(df.sum(), 1)
    overall = {"chi_square": statistic.sum(), "df": int(freedom)}
    overall["p_value"] = float(tail(statistic.sum(), freedom, spread))
    return pd.Series(overall, dtype=object), pd.DataFrame(counts | tests, cohort.centers)

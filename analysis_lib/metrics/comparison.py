"""Comparing two metrics' verdicts on the same centers (Tran, section 4.3 and chapter 5)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis_lib.arguments import checked
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import ConvergenceError, InputError, quoted
from analysis_lib.metrics.flags import AS_EXPECTED, BETTER, FLAGS, NOT_EVALUABLE, WORSE
from analysis_lib.metrics.limits import tested_value
from analysis_lib.metrics.recognition import by_center, recognized
from analysis_lib.models.logistic import fit_logistic

# The truly best and worst centers are the tenth at each end.
_BEST = 0.1
_WORST = 0.9
_FEWEST_PAIRS = 3  # two points always have a correlation of 1 or -1


def _flags_used(*tables: pd.DataFrame) -> list[str]:
    unjudged = any((table["flag"] == NOT_EVALUABLE).any() for table in tables)
    return [flag for flag in FLAGS if flag != NOT_EVALUABLE or unjudged]


def flag_counts(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The number of centers with each flag, under each of several metrics.

    Parameters
    ----------
    tables : mapping of str to DataFrame
        Metrics' tables for the same centers, each under the name to show for it.

    Returns
    -------
    DataFrame, a row per metric and a column per flag
        "not evaluable" is a column only if it occurs.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.compare.flag_counts({"SMR": al.smr(cohort), "SRR": al.srr(cohort)})
         better  as expected  worse
    SMR       1           11      1
    SRR       1           11      1
    """
    return pd.DataFrame(
        {
            flag: {name: (table["flag"] == flag).sum() for name, table in tables.items()}
            for flag in _flags_used(*tables.values())
        }
    )


@checked
def cross_table(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """The contingency table of two metrics' flags.

    Parameters
    ----------
    first, second : DataFrame
        Two metrics' tables for the same centers.

    Returns
    -------
    DataFrame
        Counts of centers, with a row per flag of `first`, a column per flag of `second`, and a
        `total` of each.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.compare.cross_table(al.smr(cohort), al.excess_survival(cohort))
                 better  as expected  worse  total
    better            1            0      0      1
    as expected       0           11      0     11
    worse             0            0      1      1
    total             1           11      1     13
    """
    flags = _flags_used(first, second)
    counts = pd.crosstab(by_center(first)["flag"], by_center(second)["flag"])
    counts = counts.reindex(index=flags, columns=flags, fill_value=0)
    counts["total"] = counts.sum(axis=1)
    counts.loc["total"] = counts.sum()
    return counts.rename_axis(index=None, columns=None)


@checked
def cell_medians(first: pd.DataFrame, second: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """The medians of the centers' characteristics in each cell of two metrics' `cross_table`.

    Parameters
    ----------
    first, second : DataFrame
        Two metrics' tables for the same centers.
    values : DataFrame
        A row per center and a column per characteristic, as from `case_mix`.

    Returns
    -------
    DataFrame
        A row per flag of `first` and characteristic, and a column per flag of `second`. An empty
        cell is NaN.
    """
    flags = _flags_used(first, second)
    cells = by_center(values).groupby([by_center(first)["flag"], by_center(second)["flag"]])
    medians = cells.median().reindex(pd.MultiIndex.from_product([flags, flags]))
    # Each flag of the first metric has a block, with the second's flags as its columns.
    blocks = {flag: medians.loc[flag].T for flag in flags}
    return pd.concat(blocks, names=[None, "median of"])


@checked
def disagrees(first: pd.DataFrame, second: pd.DataFrame) -> pd.Series:
    """Whether two metrics give each center different flags.

    Parameters
    ----------
    first, second : DataFrame
        Two metrics' tables for the same centers.

    Returns
    -------
    Series of bool, a value per center that both metrics can evaluate

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> differs = al.compare.disagrees(al.smr(cohort), al.excess_survival(cohort))
    >>> int(differs.sum()), len(differs)
    (0, 13)
    """
    first, second = by_center(first).align(by_center(second), join="inner", axis=0)
    judged = (first["flag"] != NOT_EVALUABLE) & (second["flag"] != NOT_EVALUABLE)
    return (first["flag"] != second["flag"])[judged]


def correlation(first: pd.Series, second: pd.Series, method: str = "pearson") -> float:
    """The correlation between two values per center, over the centers where both are finite.

    Parameters
    ----------
    first, second : Series
        They are matched by their index.
    method : {"pearson", "spearman", "kendall"}, default "pearson"

    Returns
    -------
    float
        NaN if fewer than three centers have both values, or if either is constant.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> ratio, excess = al.smr(cohort)["estimate"], al.excess_survival(cohort)["estimate"]
    >>> round(al.compare.correlation(ratio, excess), 2)
    -0.99
    """
    pairs = pd.concat([by_center(first), by_center(second)], axis=1, keys=[0, 1])
    finite = pairs[np.isfinite(pairs).all(axis=1)]
    return float(finite.corr(method, min_periods=_FEWEST_PAIRS).iloc[0, 1])


def ranks(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Each center's rank under each of several metrics, with 1 as the best.

    Parameters
    ----------
    tables : mapping of str to DataFrame
        Metrics' tables for the same centers, each under the name to show for it.

    Returns
    -------
    DataFrame, a row per center and a column per metric
        It ranks the number that was tested, which may be `corrected`. Ties share their mean rank.
    """
    columns = {}
    for name, table in tables.items():
        if "high_is_worse" not in table.attrs:
            table = recognized(table)
        estimate = tested_value(by_center(table)).round(10)  # rounding error must break no tie
        columns[name] = estimate.rank(ascending=table.attrs["high_is_worse"])
    return pd.DataFrame(columns)


@checked
def log_estimate(table: pd.DataFrame) -> pd.Series:
    """The natural logarithm of each center's estimate, for a ratio such as the SMR.

    Parameters
    ----------
    table : DataFrame
        A metric's table.

    Returns
    -------
    Series, a value per center, which is NaN where the estimate is not positive
    """
    return np.log(table["estimate"].where(table["estimate"] > 0))


@checked
def case_mix(cohort: Cohort, index: str | None = None) -> pd.DataFrame:
    """A summary of each center's case mix: its size and its median prognostic score.

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    index : str, optional
        The name of a numeric covariate or described variable, such as a donor risk index.

    Returns
    -------
    DataFrame, a row per center
        `Size`, `Risk score` and, under its label, the median of `index`.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.compare.case_mix(cohort, "meld").head(1).round(2)
            Size  Risk score  meld
    center
    007       76       -0.13  14.5
    """
    columns = {"Risk score": cohort.stratified_fit.score}
    for variable in cohort.covariates + cohort.described:
        if variable.name == index:
            columns[variable.title] = cohort.patients[index].to_numpy()
    medians = pd.DataFrame(columns).groupby(cohort.center).median().set_axis(cohort.centers)
    medians.insert(0, "Size", cohort.per_center(), allow_duplicates=True)
    medians.attrs["centers"] = cohort.words.centers
    return medians


class DisagreementModel(NamedTuple):
    """The result of `disagreement_model`: its odds ratios, or the reason why there are none.

    Attributes
    ----------
    table : DataFrame
        A row per trait, with `odds_ratio`, its 95% Wald limits `lower` and `upper`, and `p_value`.
    note : str
        Why the table is empty, or which traits were left out. Otherwise an empty string.
    """

    table: pd.DataFrame
    note: str


@checked
def disagreement_model(
    first: pd.DataFrame, second: pd.DataFrame, traits: pd.DataFrame
) -> DisagreementModel:
    """A logistic regression of whether two metrics' flags differ on traits of the centers.

    Parameters
    ----------
    first, second : DataFrame
        Two metrics' tables for the same centers.
    traits : DataFrame
        A row per center and a numeric column per trait, as from `case_mix`. Only complete cases are
        used.

    Returns
    -------
    DisagreementModel
        Its `table` has an odds ratio per unit of each trait, or is empty, and its `note` says why.

    References
    ----------
    Tran AH (2023). Evaluating a facility-profiling metric based on survival probability, table 5.1.
    """
    outcome = disagrees(first, second)
    traits = by_center(traits).loc[outcome.index].dropna().astype(float)
    outcome = outcome[traits.index]
    columns = ["odds_ratio", "lower", "upper", "p_value"]
    nothing = pd.DataFrame(columns=columns, dtype=float)
    if outcome.empty:
        return DisagreementModel(nothing, "No center is evaluable by both metrics.")
    if outcome.nunique() == 1:
        which = "Every center disagrees" if outcome.all() else "No center disagrees"
        return DisagreementModel(nothing, f"{which}, so there is nothing to model.")
    varies = (traits.max() - traits.min() > 1e-9).to_numpy()
    note = ""
    if not varies.all():
        note = f"Left out, being the same everywhere: {quoted(traits.columns[~varies])}."
    traits = traits.loc[:, varies]
    try:
        fit = fit_logistic((traits - traits.mean()).to_numpy(), outcome.to_numpy(), list(traits))
    except ConvergenceError:
        cause = "The traits tell the disagreeing centers from the others perfectly (separation)"
        return DisagreementModel(nothing, f"{cause}, so the odds ratios have no finite estimate.")
    except InputError:
        return DisagreementModel(nothing, "The traits are collinear, so no model can be fitted.")
    return DisagreementModel(fit.iloc[1:][columns], note)


def score_against_truth(tables: Mapping[str, pd.DataFrame], effects: pd.Series) -> pd.DataFrame:
    """Counts of right and wrong flags in a synthetic study, whose true effects are known.

    Parameters
    ----------
    tables : mapping of str to DataFrame
        Metrics' tables for the same centers, each under the name to show for it.
    effects : Series
        Each center's true log hazard ratio.

    Returns
    -------
    DataFrame, a column per metric
        The rows count the centers flagged on each side, those of them that truly lie on the other
        side of the average, and those caught among the worst tenth and the best tenth.
    """
    effects = by_center(effects) - effects.mean()
    worst = effects >= effects.quantile(_WORST)
    best = effects <= effects.quantile(_BEST)
    rows = {}
    for name, table in tables.items():
        flag = by_center(table)["flag"]
        worse = flag == WORSE
        better = flag == BETTER
        rows[name] = {
            "flagged worse": worse.sum(),
            "of which truly better than average": (worse & (effects <= 0)).sum(),
            "flagged better": better.sum(),
            "of which truly worse than average": (better & (effects >= 0)).sum(),
            f"caught of the {worst.sum()} worst": (worse & worst).sum(),
            f"caught of the {best.sum()} best": (better & best).sum(),
        }
    table = pd.DataFrame(rows)
    table.attrs["counts_centers"] = True
    return table


@checked
def near_misses(
    first: pd.DataFrame, second: pd.DataFrame, effects: pd.Series | None = None
) -> dict[str, float]:
    """How near the other metric came to a flag, among the centers on which two metrics disagree.

    Parameters
    ----------
    first, second : DataFrame
        Two metrics' tables for the same centers.
    effects : Series, optional
        Each center's true log hazard ratio, in a synthetic study.

    Returns
    -------
    dict
        The number of "disagreements", and the "median p-value of the other metric", which is the
        larger of a center's two. With `effects`, "flag on the true side" counts those whose flag
        points the right way.
    """
    differs = disagrees(first, second)
    centers = differs.index[differs]
    both = pd.concat([by_center(first).loc[centers], by_center(second).loc[centers]], axis=1)
    # A hidden p-value counts as 1, unless both are hidden.
    other = both["p_value"].astype(float).dropna(how="all").fillna(1.0).max(axis=1)
    result = {"disagreements": len(both), "median p-value of the other metric": other.median()}
    if effects is not None:
        flagged_worse = (both["flag"] == WORSE).any(axis=1)
        truly_worse = by_center(effects)[centers] > effects.mean()
        result["flag on the true side"] = int((flagged_worse == truly_worse).sum())
    return result


def agreement(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The share of centers that get the same flag, for each pair of metrics.

    Parameters
    ----------
    tables : mapping of str to DataFrame
        Metrics' tables for the same centers, each under the name to show for it.

    Returns
    -------
    DataFrame, a row and a column per metric
        Each share is among the centers that both metrics can evaluate.
    """
    return pd.DataFrame(
        {b: {a: 1 - disagrees(tables[a], tables[b]).mean() for a in tables} for b in tables}
    )


@checked
def significance_table(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """The contingency table of two metrics' significance, as in Table V of He and Schaubel (2014).

    Parameters
    ----------
    first, second : DataFrame
        Two metrics' tables for the same centers.

    Returns
    -------
    DataFrame
        `cross_table`, with "better" and "worse" merged as "significant", and "as expected" called
        "not significant".
    """
    merged = {BETTER: "significant", WORSE: "significant", AS_EXPECTED: "not significant"}
    counts = cross_table(first, second).rename(index=merged, columns=merged)
    return counts.groupby(level=0).sum().T.groupby(level=0).sum().T


@checked
def performance_counts(table: pd.DataFrame) -> pd.DataFrame:
    """The number of centers in each of a funnel's five classes of performance.

    Parameters
    ----------
    table : DataFrame
        The table of `funnel` or `follow_up_funnel`.

    Returns
    -------
    DataFrame
        One row, with a column per class from "clearly better" to "clearly worse", and "not
        evaluable" if it occurs.
    """
    better, expected, worse, *unjudged = _flags_used(table)
    classes = [f"clearly {better}", better, expected, worse, f"clearly {worse}", *unjudged]
    counts = {name: (table["performance"] == name).sum() for name in classes}
    return pd.DataFrame(counts, ["number"])

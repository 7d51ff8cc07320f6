"""Comparing two metrics' verdicts on the same centers (Tran, section 4.3 and chapter 5)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis_lib._arguments import checked
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import ConvergenceError, InputError, quoted
from analysis_lib.metrics._tables import by_center, recognized
from analysis_lib.metrics.flags import AS_EXPECTED, BETTER, FLAGS, NOT_EVALUABLE, WORSE
from analysis_lib.models.logistic import fit_logistic


def _flags_used(*tables: pd.DataFrame) -> list[str]:
    unjudged = any((table["flag"] == NOT_EVALUABLE).any() for table in tables)
    return [flag for flag in FLAGS if flag != NOT_EVALUABLE or unjudged]


def flag_counts(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """How many centers get each flag: a row per named metric table."""
    counts = {name: table["flag"].value_counts() for name, table in tables.items()}
    return (
        pd.DataFrame(counts)
        .reindex(_flags_used(*tables.values()))
        .fillna(0)
        .astype(int)
        .T.rename_axis(columns=None)
    )


@checked
def cross_table(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Centers by the first metric's flag (rows) and the second's (columns), with totals."""
    flags = _flags_used(first, second)
    counts = pd.crosstab(by_center(first)["flag"], by_center(second)["flag"])
    counts = counts.reindex(index=flags, columns=flags, fill_value=0)
    counts["total"] = counts.sum(axis=1)
    counts.loc["total"] = counts.sum()
    return counts.rename_axis(index=None, columns=None)


@checked
def cell_medians(first: pd.DataFrame, second: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """The median of each column of `values` over the centers in each cell of `cross_table`."""
    first, second, values = map(by_center, (first, second, values))
    flags = _flags_used(first, second)
    medians = values.groupby(
        [first["flag"].rename("first"), second["flag"].rename("second")]
    ).median()
    medians = medians.reindex(pd.MultiIndex.from_product([flags, flags]))
    cells = medians.to_numpy().reshape(len(flags), len(flags), -1).transpose(0, 2, 1)
    rows = pd.MultiIndex.from_product([flags, values.columns], names=[None, "median of"])
    return pd.DataFrame(cells.reshape(-1, len(flags)), index=rows, columns=flags)


@checked
def disagrees(first: pd.DataFrame, second: pd.DataFrame) -> pd.Series:
    """Whether the flags differ, for the centers that both metrics can evaluate."""
    first, second = by_center(first).align(by_center(second), join="inner", axis=0)
    judged = (first["flag"] != NOT_EVALUABLE) & (second["flag"] != NOT_EVALUABLE)
    return (first["flag"] != second["flag"])[judged]


def correlation(first: pd.Series, second: pd.Series, method: str = "pearson") -> float:
    """Over the centers where both are finite; NaN if fewer than three are, or one is constant."""
    pairs = pd.concat([first, second], axis=1, keys=[0, 1])
    return float(pairs[np.isfinite(pairs).all(axis=1)].corr(method, min_periods=3).iloc[0, 1])


def ranks(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Each center's rank under each named metric. 1 is best."""
    tables = {
        name: t if "high_is_worse" in t.attrs else recognized(t) for name, t in tables.items()
    }
    return pd.DataFrame(
        {
            name: by_center(table)["estimate"]
            .round(10)
            .rank(ascending=table.attrs["high_is_worse"])
            for name, table in tables.items()
        }
    )


@checked
def log_estimate(table: pd.DataFrame) -> pd.Series:
    """The logarithm of a ratio, and NaN where it is zero."""
    return np.log(table["estimate"].where(table["estimate"] > 0))


@checked
def case_mix(cohort: Cohort, index: str | None = None) -> pd.DataFrame:
    """Each center's size, median prognostic score and, if one is named, median case-mix index."""
    columns = {"Risk score": cohort.stratified_fit.score}
    for variable in cohort.covariates + cohort.described:
        if variable.name == index:
            columns[variable.title] = cohort.patients[index].to_numpy()
    medians = pd.DataFrame(columns).groupby(cohort.center).median().set_axis(cohort.centers)
    medians.insert(0, "Size", cohort.per_center(), allow_duplicates=True)
    medians.attrs["centers"] = cohort.words.centers
    return medians


class DisagreementModel(NamedTuple):
    """Odds ratios, a row per trait, and a note. The table is empty if the note says why."""

    table: pd.DataFrame
    note: str


@checked
def disagreement_model(
    first: pd.DataFrame, second: pd.DataFrame, traits: pd.DataFrame
) -> DisagreementModel:
    """Logistic regression of a disagreement between two flags on traits of the centers."""
    outcome, traits = disagrees(first, second), by_center(traits)
    outcome = outcome[traits.loc[outcome.index].notna().all(axis=1)]
    columns = ["odds_ratio", "lower", "upper", "p_value"]
    nothing = pd.DataFrame(columns=columns, dtype=float)
    if outcome.empty:
        return DisagreementModel(nothing, "No center is evaluable by both metrics.")
    if outcome.nunique() == 1:
        which = "Every center disagrees" if outcome.all() else "No center disagrees"
        return DisagreementModel(nothing, f"{which}, so there is nothing to model.")
    traits = traits.loc[outcome.index].astype(float)
    varies = (traits.max() - traits.min() > 1e-9).to_numpy()
    note = (
        ""
        if varies.all()
        else f"Left out, being the same everywhere: {quoted(traits.columns[~varies])}."
    )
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
    """How each rule's flags compare with the true log hazard ratios of a synthetic study."""
    effects = effects - effects.mean()
    worst, best = effects >= effects.quantile(0.9), effects <= effects.quantile(0.1)
    rows = {}
    for name, table in tables.items():
        worse, better = (by_center(table)["flag"] == flag for flag in (WORSE, BETTER))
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
    """Among centers that one metric flags and the other does not: how near the other came."""
    first, second = by_center(first), by_center(second)
    differs = disagrees(first, second)
    first, second = first.loc[differs.index[differs]], second.loc[differs.index[differs]]
    other = pd.concat([first["p_value"], second["p_value"]], axis=1).astype(float)
    hidden = other.isna().all(axis=1)
    other = other.fillna(1.0).max(axis=1).mask(hidden)
    result = {"disagreements": len(other), "median p-value of the other metric": other.median()}
    if effects is not None:
        worse = (first["flag"] == WORSE) | (second["flag"] == WORSE)
        result["flag on the true side"] = int(
            (worse == (effects > effects.mean())[worse.index]).sum()
        )
    return result


def agreement(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """For each pair of metrics, the share with the same flag among centers that both evaluate."""
    return pd.DataFrame(
        {b: {a: 1 - disagrees(tables[a], tables[b]).mean() for a in tables} for b in tables}
    )


@checked
def significance_table(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """`cross_table` with both sides merged, as in Table V of He and Schaubel."""
    merged = {BETTER: "significant", WORSE: "significant", AS_EXPECTED: "not significant"}
    counts = cross_table(first, second).rename(index=merged, columns=merged)
    return counts.groupby(level=0).sum().T.groupby(level=0).sum().T


@checked
def performance_counts(table: pd.DataFrame) -> pd.DataFrame:
    """How many centers fall in each of a funnel's five classes."""
    better, expected, worse, *unjudged = _flags_used(table)
    classes = [f"clearly {better}", better, expected, worse, f"clearly {worse}", *unjudged]
    return (
        table["performance"]
        .value_counts()
        .reindex(classes, fill_value=0)
        .to_frame("number")
        .T.rename_axis(columns=None)
    )

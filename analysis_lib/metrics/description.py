"""Describing a cohort over its whole follow-up, with tableone and lifelines (Tran, chapter 2)."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.data import coding
from analysis_lib.data.cohort import Cohort
from analysis_lib.data.design import Design
from analysis_lib.data.variables import Variable, is_category
from analysis_lib.errors import InputError
from analysis_lib.models.cox import fit_cox, proportional_hazards_test
from analysis_lib.models.risk_sets import RiskSets

FEW_VALUES = 5  # a number with no more values than this is tabulated like a category
OUTCOMES = ("without", "with")


def summarize(cohort: Cohort, variables: Sequence[Variable]) -> pd.DataFrame:
    """Counts and quartiles, overall and by whether the event was ever observed.

    Rows are (variable, level) or, for a number, (variable, "q25" | "median" | "q75"), and then
    (variable, "") counts the missing values. Columns are `all`, `without` and `with`.
    """
    from tableone import TableOne

    patients = cohort.patients.reset_index(drop=True)
    outcome = pd.Series(np.array(OUTCOMES)[cohort.full_event.astype(int)], name="outcome")
    rows: dict[tuple[str, str], list[float]] = {}
    for variable in variables:
        column = patients[variable.name]
        if not is_category(column) and column.nunique() <= FEW_VALUES:
            column = coding.categories(column)
        if column.notna().any():
            # tableone gets codes under fixed names: it would read meaning into users' labels.
            values = column.cat.codes.where(column.notna()) if is_category(column) else column
            data = pd.concat([values.rename("x"), outcome], axis=1).dropna()
            kind = (
                {"categorical": ["x"]}
                if is_category(column)
                else {"categorical": [], "nonnormal": ["x"]}
            )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about spreads and tests that are not shown
                table = TableOne(data, ["x"], groupby="outcome", include_null=False, **kind)
            rows |= {(variable.name, key): row for key, row in _read_off(table, column).items()}
        absent = outcome[column.isna()].value_counts()
        rows[variable.name, ""] = [absent.sum(), *(absent.get(name, 0) for name in OUTCOMES)]
    return pd.DataFrame(rows, index=["all", *OUTCOMES], dtype=float).T


def _read_off(table: Any, column: pd.Series) -> dict[str, list[float]]:
    if is_category(column):
        counts = table.cat_describe["freq"].loc["x"].reindex(columns=OUTCOMES).fillna(0)
        counts.index = counts.index.astype(float).astype(int)
        levels = column.cat.categories
        return {levels[code]: [row.sum(), *row] for code, row in counts.sort_index().iterrows()}
    overall, parts = table.cont_describe_all.loc["x"], table.cont_describe.loc["x"]
    return {
        name: [float(np.ravel(overall[name])[0]), *parts[name].reindex(OUTCOMES)]
        for name in ("q25", "median", "q75")
    }


def kaplan_meier(cohort: Cohort) -> pd.DataFrame:
    """Survival over the whole follow-up, with its 95% band, and the number still at risk."""
    from lifelines import KaplanMeierFitter

    fit = KaplanMeierFitter().fit(cohort.full_time, cohort.full_event)
    columns = [fit.survival_function_, fit.confidence_interval_, fit.event_table["at_risk"]]
    return pd.concat(columns, axis=1).set_axis(["survival", "lower", "upper", "at_risk"], axis=1)


def univariate_cox(cohort: Cohort, variables: Sequence[Variable]) -> pd.DataFrame:
    """One unstratified Cox model per variable, over the whole follow-up, with Efron's ties.

    Rows are (variable, level), with the level "" for a number. `p_value` is the variable's
    likelihood-ratio test. `note` marks reference levels and says why a ratio is absent.
    """
    patients, parts = cohort.patients, {}
    for variable in variables:
        try:
            parts[variable.name] = _one_model(cohort, patients[[variable.name]], variable)
        except InputError:
            parts[variable.name] = pd.DataFrame({"note": "no finite estimate"}, index=[""])
    columns = ["hazard_ratio", "lower", "upper", "p_value", "note"]
    parts = parts or {"": pd.DataFrame()}
    return (
        pd.concat(parts, names=["variable", "level"]).reindex(columns=columns).fillna({"note": ""})
    )


def _one_model(cohort: Cohort, table: pd.DataFrame, variable: Variable) -> pd.DataFrame:
    from lifelines import CoxPHFitter
    from lifelines.exceptions import ConvergenceError

    known = table.notna().all(axis=1).to_numpy()
    table, time, event = table[known], cohort.full_time[known], cohort.full_event[known]
    if not event.any():
        raise InputError("no events")
    if is_category(table[variable.name]):
        table = table.apply(lambda column: column.cat.remove_unused_categories())
    design, sets = Design.build(table, [variable], event), RiskSets(time, event)
    if not design.terms:
        raise InputError("no terms")
    # The library's own fit finds separation, which lifelines only warns of, and starts lifelines
    # at the answer, which saves most of its time.
    start = fit_cox(design.matrix, design.names, sets, "efron", design.can_fail)
    data = pd.DataFrame(design.matrix).add_prefix("x")[design.can_fail]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = CoxPHFitter().fit(
                data.assign(time=time[design.can_fail], event=event[design.can_fail]),
                "time",
                "event",
                initial_point=start.coef * data.std().to_numpy(),
                batch_mode=len(np.unique(time)) < len(time) / 4,
            )
    except ConvergenceError as error:
        raise InputError("no convergence") from error
    everyone = np.ones(len(time), dtype=bool)
    null = fit_cox(design.matrix[:, :0], [], sets, "efron", everyone).log_likelihood
    ratios = np.exp(np.c_[fit.params_, fit.confidence_intervals_])
    rows = pd.DataFrame(
        ratios, [t.level or "" for t in design.terms], ["hazard_ratio", "lower", "upper"]
    )
    rows = rows.reindex(design.levels.get(variable.name, [""]))
    notes = {level: "no events" for _, level in design.spared}
    notes[design.references.get(variable.name, "reference")] = "reference"
    statistic = max(2 * (fit.log_likelihood_ - null), 0)
    p_value = special.chdtrc(len(design.terms) + len(design.spared), statistic)
    return rows.assign(p_value=p_value, note=[notes.get(level, "") for level in rows.index])


def concordance(cohort: Cohort, score: np.ndarray) -> float:
    """Harrell's C up to the horizon: how often the higher score has the event first."""
    from lifelines.utils import concordance_index

    try:
        return float(concordance_index(cohort.time, -score.round(12), cohort.event))
    except ZeroDivisionError:  # no comparable pair
        return float("nan")


def proportional_hazards(cohort: Cohort) -> pd.DataFrame:
    """For each covariate of the stratified model, the test that its effect is constant in time."""
    cohort = cohort.completed[0]  # the test needs a fit at its maximum, which a pooled one is not
    design = cohort.design
    owners = [term.variable.label or term.variable.name for term in design.terms]
    return proportional_hazards_test(
        cohort.stratified_fit, design.matrix, owners, cohort.pooled_sets
    )

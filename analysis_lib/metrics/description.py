"""Descriptive statistics and survival curves of a cohort (Tran, chapter 2)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arguments import checked
from analysis_lib.arrays import BoolArray, IntArray, ratio
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError
from analysis_lib.metrics.flags import critical_value
from analysis_lib.metrics.metric import require_scope
from analysis_lib.models.cox import fit_cox, proportional_hazards_test
from analysis_lib.models.risk_sets import RiskSets
from analysis_lib.patients import coding
from analysis_lib.patients.design import Design
from analysis_lib.patients.variables import Variable, is_category

# A number with no more values than this is tabulated like a category, since its quartiles would say
# little.
FEW_VALUES = 5
OUTCOMES = ("without", "with")


@checked
def summarize(cohort: Cohort, variables: Sequence[Variable]) -> pd.DataFrame:
    """Counts and quartiles of variables, overall and by whether the event was ever observed.

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    variables : sequence of Variable
        Any of `cohort.covariates` and `cohort.described`.

    Returns
    -------
    DataFrame with the columns `all`, `without` and `with`, meaning the event
        Rows are (variable, level) or, for a number with over five values, (variable, "q25"),
        (variable, "median") and (variable, "q75"). Then (variable, "") counts the missing values.
    """
    patients = cohort.patients
    event = cohort.full_event
    rows: dict[tuple[str, str], list[float]] = {}
    for variable in variables:
        column = patients[variable.name]
        if not is_category(column) and column.nunique() <= FEW_VALUES:
            column = coding.categories(column)
        parts = [column, column[~event], column[event]]
        if is_category(column):
            summary = pd.DataFrame([part.value_counts(sort=False) for part in parts])
        else:
            summary = pd.DataFrame([part.quantile([0.25, 0.5, 0.75]) for part in parts])
            summary.columns = ["q25", "median", "q75"]
        rows |= {(variable.name, key): list(values) for key, values in summary.items()}
        rows[variable.name, ""] = [part.isna().sum() for part in parts]
    return pd.DataFrame(rows, index=["all", *OUTCOMES], dtype=float).T


@checked
def kaplan_meier(cohort: Cohort) -> pd.DataFrame:
    """The Kaplan-Meier survival curve of the whole cohort, over all of its follow-up.

    Parameters
    ----------
    cohort : Cohort
        With competing events, the curve is the survival free of both kinds.

    Returns
    -------
    DataFrame, a row for time 0 and for each time at which a patient's follow-up ends
        `survival`, its pointwise 95% limits `lower` and `upper`, and the number `at_risk`.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.describe.kaplan_meier(cohort).asof(365).round(2).to_dict()
    {'survival': 0.88, 'lower': 0.87, 'upper': 0.89, 'at_risk': 2049.0}

    References
    ----------
    Kaplan EL, Meier P (1958). Nonparametric estimation from incomplete observations. Journal of the
    American Statistical Association 53, 457-481.
    """
    # Every end of follow-up makes a step, so that the curve has a row for it.
    sets = RiskSets(cohort.full_time, np.ones(len(cohort), dtype=bool), entry=cohort.entry)
    at_risk = sets.at_risk(np.ones(len(cohort)))
    events = sets.leaving(cohort.data.any_event.outcome.full_event.astype(float))
    survival = sets.product_limit(events / at_risk)
    with np.errstate(all="ignore"):  # Greenwood's variance, on the log(-log) scale
        spread = np.sqrt(np.cumsum(events / at_risk / (at_risk - events))) / np.log(survival)
        power = np.exp(critical_value(0.05) * spread)
        # At a survival of 0 or 1 the power is NaN, and the limits are the survival itself.
        lower = np.fmin(survival ** (1 / power), survival)
        upper = np.fmax(survival**power, survival)
    columns = {"survival": survival, "lower": lower, "upper": upper, "at_risk": at_risk.astype(int)}
    at_start = len(cohort) if cohort.entry is None else int((cohort.entry == 0).sum())
    return _from_zero(pd.DataFrame(columns, sets.time), [1.0, 1.0, 1.0, at_start])


@checked
def incidence(cohort: Cohort) -> pd.DataFrame:
    """The Aalen-Johansen cumulative incidence of the event and of the competing event.

    Parameters
    ----------
    cohort : Cohort
        All of its follow-up is used, also beyond the horizon.

    Returns
    -------
    DataFrame, a row for time 0 and for each time of either event
        A column for the event, under the study's word for it, and one for "The competing event".

    References
    ----------
    Aalen OO, Johansen S (1978). An empirical transition matrix for non-homogeneous Markov chains
    based on censored observations. Scandinavian Journal of Statistics 5, 141-150.
    """
    either = cohort.data.any_event.outcome.full_event
    sets = RiskSets(cohort.full_time, either, entry=cohort.entry)
    kinds = {
        cohort.fields["Event"]: cohort.full_event,
        "The competing event": either & ~cohort.full_event,
    }
    curves = {name: sets.incidence(kind) for name, kind in kinds.items()}
    return _from_zero(pd.DataFrame(curves, sets.time), [0.0, 0.0])


def _from_zero(curves: pd.DataFrame, start: list[float]) -> pd.DataFrame:
    if 0 not in curves.index:
        curves = pd.concat([pd.DataFrame([start], [0.0], curves.columns), curves])
    return curves.rename_axis("timeline")


@checked
def univariate_cox(cohort: Cohort, variables: Sequence[Variable]) -> pd.DataFrame:
    """Unadjusted hazard ratios, from one Cox model per variable.

    Each model is fitted to the variable's complete cases over the whole follow-up, without strata
    and with Efron's ties.

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    variables : sequence of Variable
        Any of `cohort.covariates` and `cohort.described`.

    Returns
    -------
    DataFrame, a row per (variable, level), with the level "" for a number
        `hazard_ratio` and its 95% limits `lower` and `upper`; `p_value`, from the variable's
        likelihood-ratio test; and `note`, which marks reference levels and says why a ratio is
        absent.

    References
    ----------
    Cox DR (1972). Regression models and life-tables. Journal of the Royal Statistical Society B
    34, 187-220.
    """
    parts = {}
    for variable in variables:
        try:
            parts[variable.name] = _one_model(cohort, variable)
        except InputError:
            parts[variable.name] = pd.DataFrame({"note": "no finite estimate"}, index=[""])
    columns = ["hazard_ratio", "lower", "upper", "p_value", "note"]
    parts = parts or {"": pd.DataFrame()}
    table = pd.concat(parts, names=["variable", "level"]).reindex(columns=columns)
    table.attrs = {"alpha": 0.05}
    return table.fillna({"note": ""})


@checked
def univariate_frame(cohort: Cohort, variable: Variable) -> pd.DataFrame:
    """The data behind one model of `univariate_cox`, for checking it with another library.

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    variable : Variable
        One of `cohort.covariates` and `cohort.described`.

    Returns
    -------
    DataFrame, a row per patient in that model
        The variable's centered terms, `time`, `event` and, with delayed entry, `entry`. Patients
        with a missing value, or in a rare level without events, are left out.
    """
    design, outcome = _univariate_data(cohort, variable)
    names = [f"{name}_" if name in ("time", "event", "entry") else name for name in design.names]
    return pd.DataFrame(design.matrix, columns=names).assign(**outcome)[design.can_fail]


def _univariate_data(cohort: Cohort, variable: Variable) -> tuple[Design, dict[str, Any]]:
    """The design and the outcome of the patients in whom the variable is known."""
    column = cohort.data.table[variable.name]
    known = column.notna().to_numpy()
    column = column[known]
    event = cohort.full_event[known]
    outcome = {"time": cohort.full_time[known], "event": event}
    if cohort.entry is not None:
        outcome["entry"] = cohort.entry[known]
    if not event.any():
        raise InputError("no events")
    if is_category(column):
        column = column.cat.remove_unused_categories()
    design = Design.build(column.to_frame(), [variable], event)
    if not design.terms:
        raise InputError("no terms")
    return design, outcome


def _one_model(cohort: Cohort, variable: Variable) -> pd.DataFrame:
    design, outcome = _univariate_data(cohort, variable)
    sets = RiskSets(**outcome)
    everyone = np.ones(len(design.matrix), dtype=bool)
    fit = fit_cox(design.matrix, design.names, sets, "efron", design.can_fail)
    null = fit_cox(design.matrix[:, :0], [], sets, "efron", everyone).log_likelihood
    # Give every level a row, with a note if it has no ratio.
    rows = fit.summary()[["hazard_ratio", "lower", "upper"]]
    rows = rows.set_axis([term.level or "" for term in design.terms])
    notes = {level: "no events" for _, level in design.spared}
    if not design.is_plain:
        rows = rows.iloc[:0]
        notes = {"": "a spline" if variable.spline else "a line and a spike"}
    rows = rows.reindex(design.levels.get(variable.name, [""]))
    notes[design.references.get(variable.name, "reference")] = "reference"
    # In the likelihood-ratio test, a level without events has a degree of freedom too.
    statistic = max(2 * (fit.log_likelihood - null), 0)
    p_value = special.chdtrc(len(design.terms) + len(design.spared), statistic)
    return rows.assign(p_value=p_value, note=[notes.get(level, "") for level in rows.index])


@checked
def concordance(cohort: Cohort, score: np.ndarray) -> float:
    """Harrell's C up to the horizon: how often the patient with the higher score fails first.

    Parameters
    ----------
    cohort : Cohort
        It can have no delayed entry.
    score : ndarray, a value per patient
        Higher means more risk, as in `cohort.stratified_fit.score`.

    Returns
    -------
    float
        The share of comparable pairs that are concordant. A tie in the score counts as a half.

    References
    ----------
    Harrell FE, et al. (1982). Evaluating the yield of medical tests. JAMA 247, 2543-2546.
    """
    if cohort.entry is not None:
        require_scope("concordance", cohort)
    # Number the ends of follow-up in order. At the same time, the censored outlast the cases.
    end = 2 * np.unique(cohort.time, return_inverse=True)[1] + ~cohort.event
    span = end.max() + 1

    def pairs(group: IntArray, first: BoolArray, second: BoolArray) -> float:
        """How often a case among `first` is outlasted by one of `second` in the same group."""
        key = group * span + end
        cases = np.sort(key[first & cohort.event])
        others = np.sort(key[second])
        group_ends = np.searchsorted(others, (cases // span + 1) * span)
        return np.sum(group_ends - np.searchsorted(others, cases, side="right"))

    rank = np.unique(score.round(12), return_inverse=True)[1]
    everyone = np.full(len(rank), True)
    comparable = pairs(np.zeros_like(rank), everyone, everyone)
    concordant = pairs(rank, everyone, everyone) / 2
    # Two ranks are ordered by the first binary digit in which they differ. So for each digit,
    # compare the patients who agree in all before it. That needs no loop over patients.
    while rank.any():
        higher = rank % 2 == 1
        rank //= 2
        concordant += pairs(rank, higher, ~higher)
    return float(ratio(concordant, comparable))


@checked
def proportional_hazards(cohort: Cohort) -> pd.DataFrame:
    """Score tests of proportional hazards in the stratified Cox model, as by `cox.zph` in R.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up times. After an imputation the first completed data set is used.

    Returns
    -------
    DataFrame, a row per covariate or interaction, and a last for "All covariates"
        `chi_square`, `df` and `p_value`.

    References
    ----------
    Grambsch PM, Therneau TM (1994). Proportional hazards tests and diagnostics based on weighted
    residuals. Biometrika 81, 515-526.
    """
    cohort = cohort.completed[0]  # the test needs a fit at its maximum, which a pooled one is not
    design = cohort.design
    owners = [term.owner for term in design.terms]
    return proportional_hazards_test(
        cohort.stratified_fit, design.matrix, owners, cohort.pooled_sets
    )

"""Cautions about a cohort's data: what is suspicious without making the cohort unusable."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray, spread_sample
from analysis_lib.diagnostics import implausible
from analysis_lib.diagnostics.duplicates import repeated_rows
from analysis_lib.errors import InputError
from analysis_lib.findings import Finding
from analysis_lib.models.cox import MAX_SCORE, fit_cox
from analysis_lib.models.risk_sets import RiskSets
from analysis_lib.patients.benchmark import benchmark_of
from analysis_lib.patients.building import Rows
from analysis_lib.patients.coding import as_text
from analysis_lib.patients.design import Design
from analysis_lib.patients.imputation import Imputation
from analysis_lib.patients.patients import Patients
from analysis_lib.patients.variables import Variable, is_category

# A patient dominates a risk set of at least CROWD patients if they hold over this share of its
# total risk. The share is ten times an equal one in the smallest such set.
DOMINANT = 1 / 3
CROWD = 30
Declared = Mapping[str, Collection[object]]
# A value is extreme if it is further from the mean than this many standard deviations, and than
# log(n) of them, since a larger sample has wider tails. The mean and the standard deviation are
# winsorized by one value in _WINSORIZE_ONE_IN at each end.
_EXTREME = 4
_WINSORIZE_ONE_IN = 50
# A covariate copies the follow-up time if their rank correlation is beyond this.
# No true risk factor predicts so well. Among very few rows, chance could give it.
_COPY_CORRELATION = 0.95
_FEWEST_FOR_A_COPY = 10
# A column is screened out as no copy if at least this share, and this number, of sampled pairs go
# against its trend. At a correlation of 0.95, about a tenth of normal pairs do.
_DISCORDANT_SHARE = 0.3
_DISCORDANT_PAIRS = 10


def of_rows(
    cohort: Patients, rows: Rows, keep: BoolArray, real: Declared, repeats: bool
) -> tuple[str, ...]:
    """The cautions about the `rows` behind a cohort, whose patients are those to `keep`."""
    outcome = cohort.outcome
    found = [*rows.cautions, *benchmark_of(cohort).check_follow_up()]
    if outcome.calendar and rows.start is not None:
        found += outcome.calendar.cautions(rows.start[keep], outcome.full_time)
    time_name = None if rows.time is None else rows.time.name
    return *found, *implausible_values(cohort, rows.center, time_name, real, repeats)


def implausible_values(
    cohort: Patients, ids: pd.Series, time_name: str | None, real: Declared, repeats: bool
) -> list[Finding]:
    """The cautions about missing-value codes, outliers, misspelt names and repeated rows.

    `ids` is the center of every row, also of those that were left out.
    """
    outcome = cohort.outcome
    table = cohort.table
    names = pd.Categorical.from_codes(outcome.center, outcome.centers)
    center = pd.Series(names, table.index, name=ids.name)
    found = list(implausible.similar_names(ids, real.get(str(ids.name), ()), is_center=True))
    columns = [column for _, column in table.items()]
    if time_name is not None:
        time = pd.Series(outcome.full_time, table.index, name=time_name)
        found += implausible.odd_numbers(time, real.get(time_name, ()), center)
        columns.insert(0, time)

    unremarked = []
    for variable in cohort.covariates + cohort.described:
        column = table[variable.name]
        meant = real.get(variable.name, ())
        if is_category(column):
            found += implausible.similar_names(column, meant, is_center=False)
        elif variable in cohort.described:
            found += implausible.odd_numbers(column, meant, center)
        else:
            modelled = variable.model_values(column)
            is_transformed = variable.transform != "none"
            odd = list(implausible.odd_numbers(column, meant, center, modelled, is_transformed))
            found += odd
            if not odd:
                unremarked.append(variable)
    if time_name is not None and not benchmark_of(cohort).is_given:
        found += dominant_patients(cohort, unremarked, center, real)

    if repeats:
        if time_name is None:  # the most detailed column stands in for the time
            columns.sort(key=pd.Series.nunique, reverse=True)
        found += repeated_rows(center, outcome.full_event, columns)
    return found


def dominant_patients(
    cohort: Patients, numbers: Sequence[Variable], center: pd.Series, real: Declared
) -> Iterator[Finding]:
    """The cautions about outliers that would let one patient dominate a risk set.

    The coefficients are those of the other patients, because a wild value that does not end in
    an early event drags its coefficient to zero, and would then look harmless.
    """
    extreme = {}
    for variable in numbers:
        rows = _extreme_rows(cohort.table[variable.name], variable, real.get(variable.name, ()))
        if rows.any():
            extreme[variable] = rows
    if not extreme:
        return

    # Fit the model to the other patients.
    outcome = cohort.outcome
    design = cohort.design
    others = ~np.any(list(extreme.values()), axis=0)
    pooled = outcome.pooled_sets
    crowded = (pooled.at_risk(np.ones(len(outcome))) >= CROWD).sum()
    if not crowded or not outcome.event[others].any():
        return
    entry = None if outcome.entry is None else outcome.entry[others]
    sets = RiskSets(outcome.time[others], outcome.event[others], outcome.center[others], entry)
    try:
        fit = fit_cox(design.matrix[others], design.names, sets, "breslow", design.can_fail[others])
    except InputError:
        return

    # Set each patient's risk against the others' in the last crowded risk set that they are in.
    risk = np.exp(np.minimum(design.matrix @ fit.coef, MAX_SCORE)) * design.can_fail
    step = np.where(pooled.last_step < pooled.size, np.minimum(pooled.last_step, crowded - 1), 0)
    dominant = risk > pooled.at_risk(risk * others)[step] * DOMINANT / (1 - DOMINANT)
    cause = "values so extreme that one patient dominates the risk set"
    for variable, rows in extreme.items():
        if (rows & dominant).any():
            column = cohort.table[variable.name]
            is_transformed = variable.transform != "none"
            yield implausible.wild_values(column, rows & dominant, center, cause, is_transformed)


def _extreme_rows(column: pd.Series, variable: Variable, meant: Collection[object]) -> BoolArray:
    """The rows whose value is far from the winsorized mean, and is not declared as `meant`."""
    values = variable.model_values(column)
    sample = spread_sample(values)
    sample = np.sort(sample[~np.isnan(sample)])
    if len(sample) < CROWD:
        return np.zeros(len(values), dtype=bool)
    tail = len(sample) // _WINSORIZE_ONE_IN
    bulk = sample.clip(sample[tail], sample[-1 - tail])
    reach = max(np.log(len(values)), _EXTREME) * bulk.std()
    beyond = (np.abs(values - bulk.mean()) > reach) & (reach > 0)
    return beyond & ~np.isnan(implausible.undeclared(column, meant))


def levels_without_events(design: Design) -> Iterator[str]:
    kinds = [
        (design.eventless, "no events by the horizon", "its patients count as having no risk"),
        (design.certain, "nothing but events", "its patients count as certain to have one"),
    ]
    for levels, has, if_spared in kinds:
        for name, level in levels:
            result = if_spared if (name, level) in design.spared else "no model can be fitted"
            yield Finding(
                f"Level {as_text(level)!r} of {name!r} has {has}, so {result}",
                "Consider merging it with another level.",
            )


def filled_values(
    table: pd.DataFrame, covariates: Sequence[Variable], imputation: Imputation | None = None
) -> Iterator[str]:
    how = (
        "are imputed to fit the models, and take a favourable value when centers are judged. That "
        "is a penalty"
    )
    remedy = "`missing_covariates: impute-neutral` does without it."
    if imputation and imputation.neutral:
        how = "are imputed, and each center's results are averaged over the imputations"
        remedy = ""
    for variable in covariates:
        missing = table[variable.name].isna().sum()
        if missing:
            yield Finding(
                f"Missing values of {variable.name!r} {how}", remedy, count_of_rows=int(missing)
            )


def leaks(
    table: pd.DataFrame, covariates: Sequence[Variable], times: Sequence[FloatArray]
) -> Iterator[str]:
    for variable in covariates:
        column = table[variable.name]
        if len(column) >= _FEWEST_FOR_A_COPY and copies_time(column, *times):
            yield Finding(
                f"The covariate {variable.name!r} is nearly a copy of the follow-up time",
                "If it is not known when follow-up starts, it leaks the outcome: leave it out.",
            )


def copies_time(column: pd.Series, *times: FloatArray) -> bool:
    if is_category(column):
        return False
    values = column.to_numpy()
    return any(
        _could_copy(values, t) and abs(rank_correlation(values, t)) > _COPY_CORRELATION
        for t in times
    )


def rank_correlation(one: FloatArray, other: FloatArray) -> float:
    """Spearman's correlation, in up to 2,000 rows spread over the data. NaN for a constant."""
    pairs = pd.DataFrame(np.column_stack([spread_sample(one), spread_sample(other)]))
    return float(pairs.corr("spearman").to_numpy()[0, 1])


def _could_copy(values: FloatArray, time: FloatArray) -> bool:
    """A quick screen: a near copy puts nearly all pairs of rows in the same order, or reversed."""
    agree = np.diff(spread_sample(values, 400)) * np.diff(spread_sample(time, 400))
    counts = (agree > 0).sum(), (agree < 0).sum()
    return bool(min(counts) < max(_DISCORDANT_SHARE * sum(counts), _DISCORDANT_PAIRS))

"""From a study's population to its Cohort: the columns that it needs, and its settings."""

from typing import NamedTuple

import pandas as pd

from analysis_lib.app.study.doubtful import odd_inputs, unmatched_declarations
from analysis_lib.app.study.fields import MISSING, adjusted
from analysis_lib.app.study.outcome import Outcome, outcome_kinds, read_entry, read_outcome
from analysis_lib.app.study.population import apply_rule, available, rule_kind
from analysis_lib.app.study.source import Source
from analysis_lib.app.study.spec import Kinds, StudySpec
from analysis_lib.app.study.unknowns import fit_unknown_levels, with_unknown_level
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError, Problems, quietly
from analysis_lib.findings import Finding, notice
from analysis_lib.patients import coding
from analysis_lib.patients.events import COMPETING
from analysis_lib.patients.exclusions import Step
from analysis_lib.patients.frames import LOST_IN_CONVERSION
from analysis_lib.patients.imputation import Imputation
from analysis_lib.patients.saved_model import SavedModel
from analysis_lib.patients.variables import Variable, is_category

# Times without a unit are taken as days. If even the longest is below this, they may well be months
# or years, so the analyst gets a caution. 250 months is about 21 years.
_SHORT_FOR_DAYS = 250


class Patients(NamedTuple):
    """A row per included patient. `in_benchmark` is whether they pass `funnel_benchmark`."""

    frame: pd.DataFrame
    outcome: Outcome
    covariates: list[Variable]
    described: list[Variable]
    in_benchmark: pd.Series


def needed_columns(spec: StudySpec) -> Kinds:
    """Each variable that the study reads, with the type that its role demands."""
    needed: dict[str, str | None] = dict.fromkeys(spec.covariates + spec.describe)
    if spec.entry:
        needed[spec.entry] = None
    for name, rule in spec.funnel_benchmark.items():
        needed[name] = rule_kind(rule)
    if spec.predicted_risk:
        needed[spec.predicted_risk] = "number"
    if spec.start:
        needed[spec.start] = "date"
    return {**needed, spec.center: "id", **outcome_kinds(spec)}


def read_patients(spec: StudySpec, source: Source, problems: Problems) -> Patients:
    """Read the study's columns, and raise one error for all their problems and earlier ones."""
    names = dict.fromkeys(filter(None, [spec.predicted_risk, *spec.covariates]))
    covariates = available(source, names)
    described = [each for each in available(source, spec.describe) if each not in covariates]
    with problems.gather():
        center = _centers(source, spec.center)
    with problems.gather():
        outcome = read_outcome(spec, source)
    in_benchmark = pd.Series(True, source.index)
    for name, rule in spec.funnel_benchmark.items():
        with problems.gather():
            in_benchmark &= apply_rule(source, name, rule, f"funnel_benchmark.{name}")[1]
    columns = {}
    for variable in covariates + described:
        name = variable.name
        with problems.gather():
            column = source.get(name, "number" if name == spec.predicted_risk else None)
            if variable in covariates:
                column = with_unknown_level(column, spec.variable(name).unknown_level)
            columns[name] = variable.code(column)
    start = spec.start_name
    if start and not (start in source.absent and spec.variable(start).optional):
        with problems.gather():
            columns[start] = source.get(start, "date")
    if spec.entry:
        with problems.gather():
            columns[spec.entry] = read_entry(spec, source)
    problems.raise_any()

    index = spec.case_mix_index
    required = index and index not in source.absent and not spec.variable(index).optional
    if required and (index not in columns or columns[index].dtype != float):
        raise InputError(f"Key `case_mix_index`: {index!r} is not a numeric variable of the study.")

    # An optional covariate goes if it is constant in the centers that are large enough to judge.
    judged = center.groupby(center, observed=True).transform("size") >= spec.min_center_size
    for variable in list(covariates):
        name = variable.name
        given = spec.benchmark_model or name == spec.predicted_risk
        if spec.variable(name).optional and not given and columns[name][judged].nunique() == 1:
            source.notice(notice(f"{name!r} is left out: every included row has the same value"))
            covariates.remove(variable)

    columns |= {spec.center: center} | outcome.columns
    source.own_notices += [*unmatched_declarations(source), *odd_inputs(source, center, columns)]
    return Patients(pd.DataFrame(columns, copy=False), outcome, covariates, described, in_benchmark)


def cohort_of(
    spec: StudySpec,
    source: Source,
    patients: Patients,
    steps: tuple[Step, ...],
    model: SavedModel | None,
) -> Cohort:
    frame, outcome, covariates, described, _ = patients
    absent = set(spec.covariates) - {variable.name for variable in covariates}
    neutral = spec.missing_covariates == "impute-neutral"
    imputation = Imputation(spec.imputations, spec.imputation_seed, neutral)
    start = spec.start_name if spec.start_name in frame else None
    with quietly():
        cohort = Cohort.from_frame(
            frame,
            spec.center,
            None if outcome.time is None else str(outcome.time.name),
            str(outcome.event.name),
            covariates,
            spec.horizon or 1,
            spec.min_center_size,
            spec.ties,
            event_values=[1],
            censored_values=[0],
            describe=described,
            imputation=None if spec.missing_covariates == "drop" else imputation,
            earlier_steps=steps,
            real={name: _real_values(spec, column) for name, column in frame.items()},
            repeated_rows=spec.repeated_rows,
            start=start,
            data_cut=spec.data_cut if start else None,
            grace=spec.grace,
            time_unit=spec.time_unit or ("days" if spec.dates else None),
            words=spec.words.model_dump(),
            earlier_cautions=source.notices,
            interactions=[pair for pair in spec.interactions if absent.isdisjoint(pair)],
            benchmark_model=model,
            competing_values=[COMPETING] if (outcome.event == COMPETING).any() else [],
            entry=spec.entry,
            monitor_until=spec.monitor_until,
            draft=spec.draft,
            predicted_risk=spec.predicted_risk,
            period=(spec.period.first, spec.period.last) if spec.period else None,
        )
    if (
        cohort.outcome.has_cut
        and not (spec.time_unit or spec.dates)
        and cohort.full_time.max() < _SHORT_FOR_DAYS
    ):
        cause = "The times are taken as days, to set them against the `data_cut`"
        source.notice(notice(cause, "Set `time_unit`."))
    unknown = {name: v.unknown_level for name, v in spec.variables.items() if v.unknown_level}
    return cohort if model else fit_unknown_levels(cohort, unknown, source.own_notices)


def _real_values(spec: StudySpec, column: pd.Series) -> list:
    """The values that the Cohort's checks must accept as real, in the form that it sees them."""
    variable = spec.variable(str(column.name))
    if not is_category(column):
        numbers = pd.to_numeric(pd.Series(variable.real, dtype=object), errors="coerce").dropna()
        return [*numbers, *adjusted(numbers.astype(float), variable)]
    levels = column.cat.categories
    by_case = levels[levels.map(coding.folded).duplicated(keep=False)]  # `exact_case` asked for it
    return [*variable.real, *variable.named_levels, *by_case, *LOST_IN_CONVERSION]


def _centers(source: Source, name: str) -> pd.Series:
    centers = source.get(name, "id")
    words = [center for center in centers.cat.categories if not center.isdigit()]
    if len(words) == 1 and coding.folded(words[0]) in MISSING:
        source.notice(
            Finding(
                f"In column {name!r}, a word for a missing value is taken as a center's name",
                "If it means that the center is missing, list it under the variable's `missing`.",
                names=repr(words[0]),
                centers=words,
            )
        )
    return centers

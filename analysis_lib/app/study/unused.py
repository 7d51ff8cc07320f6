"""The columns of a study's files that its risk model leaves out, and those of them that matter."""

from collections.abc import Iterator
from itertools import starmap
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis_lib.app.readers.some_rows import some_rows
from analysis_lib.app.readers.table import header_key
from analysis_lib.app.study import fields
from analysis_lib.app.study.drafting import covariates
from analysis_lib.app.study.drafting.columns import Column, nameable
from analysis_lib.app.study.outcome import outcome_kinds
from analysis_lib.app.study.source import Source
from analysis_lib.app.study.spec import StudySpec, VariableSpec
from analysis_lib.app.study.study import Study
from analysis_lib.arrays import one_thread
from analysis_lib.diagnostics.omitted import LeftOut, Trial
from analysis_lib.patients.codebook import Codebook
from analysis_lib.patients.numbers import TEXT
from analysis_lib.patients.variables import is_category

# The most columns to report, so that the list stays readable, and the most models to fit in search
# of them, so that the check stays quick.
FEW = 5
MOST_FITS = 20


class Unused(NamedTuple):
    """How many columns were `tested`, those that would change flags most, and likely outcomes."""

    tested: int
    weighty: list[LeftOut]
    outcomes: list[str]


@one_thread
def unused_columns(study: Study) -> Unused:
    """Test the described variables, and each column of the files that has no role."""
    cohort = study.cohort
    source = _at_the_patients(study)
    used = {header_key(name) for name in _with_a_role(study.spec)}
    names = []
    for table, _ in source.tables:
        names.append([name for name in nameable(table.header) if header_key(name) not in used])
        used |= set(map(header_key, names[-1]))

    def columns() -> Iterator[pd.Series]:
        yield from (cohort.data.table[variable.name] for variable in cohort.described)
        rows = [source.rows, *([source.partner_rows()] if study.spec.join else [])]
        for (table, options), wanted, at in zip(source.tables, names, rows, strict=True):
            yield from starmap(_interpreted, some_rows(table, options, wanted, at))

    tested = len(cohort.described) + sum(map(len, names))
    trial = Trial(cohort.benchmark)
    weighty = []
    outcomes = []
    fits = 0
    for column, p_value in trial.predictors(columns(), tested):
        if _is_an_outcome(column, study):
            outcomes.append(str(column.name))
        elif (fits := fits + 1) <= MOST_FITS and (effect := trial.effect(column, p_value)):
            weighty.append(effect)
        if len(weighty) == FEW:
            break
    return Unused(tested, weighty, outcomes)


def outcomes_in_the_model(study: Study) -> list[str]:
    """The covariates that look like outcomes, by the test that the other columns get."""
    table = study.cohort.data.table
    names = [v.name for v in study.cohort.covariates if v.name != study.cohort.predicted_risk]
    return [name for name in names if _is_an_outcome(table[name], study)]


def _at_the_patients(study: Study) -> Source:
    """The study's files, with `rows` at the cohort's patients."""
    source = Source(study.spec, study.path.parent, {study.spec.center: "id"})
    source.rows = source.main.index.get_indexer(study.cohort.row_labels)
    return source


def _with_a_role(spec: StudySpec) -> set[str]:
    """The columns behind the center, the id, the outcome and the study's variables."""

    def behind(name: str) -> set[str]:
        variable = spec.variable(name)
        inputs = variable.derive.inputs() if variable.derive else ()
        return set().union(*map(behind, inputs)) or {variable.column or name}

    names = [spec.center, spec.id, spec.entry, spec.start, spec.predicted_risk]
    names += [*outcome_kinds(spec), *spec.covariates]
    plain = [name for name in spec.describe if not spec.variable(name).derive]
    key = {spec.join.key} if spec.join else set()
    return key.union(*map(behind, filter(None, [*names, *plain])))


def _interpreted(stored: pd.Series, book: Codebook, mark: str | None) -> pd.Series:
    """A column as `init` reads it, with dates as numbers. Only its distinct values are read."""
    codes, distinct = pd.factorize(stored)
    values = fields.without_missing(pd.Series(distinct), VariableSpec(), book=book)
    column = Column(str(stored.name), values, values, book, mark)
    if column.kind != "category" and values.count() > 2:
        numbers = column.days if column.kind == "date" else column.numbers
        if not np.isnan(numbers).all():
            return pd.Series(np.append(numbers, np.nan)[codes], name=stored.name)
    levels = pd.Categorical.from_codes(np.append(column.codes, -1)[codes], column.levels)
    return pd.Series(levels, name=stored.name)


def _is_an_outcome(values: pd.Series, study: Study) -> bool:
    """Whether a column nearly determines the event or the time, by the tests that `init` uses."""
    cohort = study.cohort
    values = values.astype(TEXT) if is_category(values) else values
    column = Column(str(values.name), values, values, Codebook(), ".")
    if any(covariates.gives_away(column, event) for event in (cohort.full_event, cohort.event)):
        return True
    return any(covariates.follows_time(column, time) for time in cohort.outcome.times[:1])

"""Cautions that need the study file: codes that match no row, and odd values in raw columns."""

from collections.abc import Collection, Iterator
from functools import cache
from itertools import chain

import numpy as np
import pandas as pd

from analysis_lib.app.readers.dates import as_dates
from analysis_lib.app.study import fields
from analysis_lib.app.study.document import PRESETS, read_preset
from analysis_lib.app.study.source import Source
from analysis_lib.app.study.spec import StudySpec
from analysis_lib.diagnostics import implausible
from analysis_lib.errors import listing, quoted, suggestion
from analysis_lib.findings import Finding, doubt, notice
from analysis_lib.patients import bounds, coding
from analysis_lib.patients.calendar import as_days
from analysis_lib.patients.numbers import TEXT

# Day zero of Excel, SAS, Stata and Unix, and what clerks type for "unknown".
PLACEHOLDERS = np.array(
    ["1960-01-01", "1970-01-01", "1911-11-11", "1909-09-09", "1999-09-09", "1999-01-01"], "M8[s]"
)
# Earlier dates are placeholders. They include day zero of Excel's 1900 and 1904 date systems.
BEFORE_ANY_PATIENT = np.datetime64("1904-01-02")
# One of the `PLACEHOLDERS` may be a real date. It counts as a placeholder if it is over a year
# before all other dates, or five times as frequent as the commonest of them.
_DAYS_BEFORE_OTHERS = 366
_TIMES_AS_FREQUENT = 5
_FAR_DAYS = 3653  # ten years, the shortest gap that makes a date an outlier


def unmatched(source: Source, name: str, key: str, names: Collection[str]) -> Iterator[Finding]:
    """A caution if some of the codes under a key occur nowhere in the file."""
    real = set(map(coding.folded, source.spec.variable(name).real))
    names = [code for code in names if coding.folded(code) not in real]
    if not names:
        return
    book = source.codebook(name)
    crossed = book.two_faced(names)
    if crossed:
        yield notice(
            f"Key `{key}` has {quoted(crossed)}, which in column {name!r} is the code of one value "
            "and the label of another. It was taken as the code",
            "Confirm that by listing it under the variable's `real`.",
        )
    held = source.spellings(name)
    found = book.find(names, held)
    absent = [n for n in names if not found[n] and not fields.is_spelled_in(n, held)]
    if absent:
        yield notice(
            f"Key `{key}` has a code that matches no row of column {name!r}",
            "Check its spelling, or list it under the variable's `real` if it is just absent.",
            names=quoted(absent),
            values=suggestion(absent[0], held),
        )


def unmatched_declarations(source: Source) -> Iterator[Finding]:
    for name in source.names:
        variable = source.spec.variable(name)
        if name in source.absent or variable.derive:
            continue
        listed = {
            "missing": [code for code in variable.missing if code.lower() not in fields.MISSING],
            "recode": variable.recoded,
            "same": list(chain(*variable.same.values())),
        }
        column = source.header(name).upper()
        for key, codes in listed.items():
            if variable.column:
                codes = [code for code in codes if (column, code) not in _registry_codes()]
            yield from unmatched(source, name, f"variables.{name}.{key}", codes)


@cache
def _registry_codes() -> set[tuple[str, str]]:
    """Each column and code that a preset lists. A delivery need not contain them all."""
    return {
        (str(variable.column), code)
        for name in PRESETS
        for variable in read_preset(name).validate(StudySpec).variables.values()
        for code in variable.missing + variable.recoded
    }


def odd_inputs(
    source: Source, center: pd.Series | None, checked_later: Collection[str] = ()
) -> Iterator[Finding]:
    """Cautions about missing-value codes and placeholders among the raw numbers and dates.

    The Cohort checks the variables in `checked_later` itself, unless the study changes them first.
    """
    for name, values in source.as_read.items():
        if values.dtype == float:
            findings = _odd_numbers(source, name, center, name in checked_later)
        else:
            findings = odd_dates(values, source.spec.variable(name).real, center)
        for finding in findings:
            yield finding.replace_parts(variables=source.users(name))
    for column, rows in source.disagreements():
        finding = Finding(
            f"Column {column!r} is in both joined files with different values, and the first "
            "file's were used",
            "Remove or rename the column in the file that is not to be believed.",
            note=doubt(f"the joined files disagree on {column!r}", "keep it in one of them"),
        )
        yield finding.in_rows(pd.Series(center, rows))  # an excluded row has no center


def _odd_numbers(
    source: Source, name: str, center: pd.Series | None, checked_later: bool
) -> Iterator[Finding]:
    values = source.as_read[name]
    variable = source.spec.variable(name)

    # A bound such as `>90` under `missing` is extreme, and not unknown.
    listed = pd.Series(variable.missing, dtype=TEXT)
    if variable.if_missing is None and len(listed) and bounds.sides(listed).any():
        rows = values.index[(bounds.sides(source.stored(name).astype(TEXT)) != 0) & values.isna()]
        finding = Finding(
            f"The patients with the most extreme values of {name!r} count as having none",
            f"Key `variables.{name}.missing` lists a bound. Take it off the list, and it is read "
            "as that number.",
            note=doubt(f"its extreme values of {name!r} count as missing", "read them as numbers"),
        )
        if len(rows):
            yield finding.in_rows(pd.Series(center, rows))
        elif name in source.spec.include:
            yield finding

    # Codes such as 999 stand apart from the other values.
    if not checked_later or variable.changes_numbers:
        yield from implausible.odd_numbers(values, variable.real, center)

    # A code that does not stand apart may still be labelled as unknown.
    book = source.codebook(name)
    known = implausible.undeclared(values, variable.real)
    for code, label in book.labels.items():
        number = pd.to_numeric(code, errors="coerce")
        if (
            fields.UNKNOWN.search(label)
            and number in known
            and number not in implausible.codes_among(known)
        ):
            cause = f"the code {book.shown(code)}, which was read as a number"
            advice = f"Give the variable `missing: [{code}]`, or `real: [{code}]` if it is meant."
            yield implausible.about_rows(values, known == number, center, cause, advice)


def odd_dates(
    column: pd.Series, real: implausible.Real, center: pd.Series | None
) -> Iterator[Finding]:
    """Cautions about placeholder dates, dates in the future, and dates far from the rest."""
    dates = column.to_numpy("datetime64[s]")
    dates = np.where(np.isin(dates, as_dates(map(str, real))), np.datetime64("NaT"), dates)
    days = as_days(pd.Series(dates))
    future = dates > np.datetime64("today") + 1

    # A usual placeholder counts as one if it lies well before the other dates, or is too frequent.
    placeholder = dates < BEFORE_ANY_PATIENT
    others = days[~(np.isnan(days) | future | placeholder | np.isin(dates, PLACEHOLDERS))]
    for date in PLACEHOLDERS[np.isin(PLACEHOLDERS, dates)]:
        rows = dates == date
        commonest = np.unique(others, return_counts=True)[1].max(initial=0)
        early = np.all(others > days[rows][0] + _DAYS_BEFORE_OTHERS)
        if early or rows.sum() >= _TIMES_AS_FREQUENT * commonest:
            placeholder |= rows
    far = implausible.far_out(np.where(future | placeholder, np.nan, days), least=_FAR_DAYS)

    causes = {
        "dates that look like placeholders": placeholder,
        "dates in the future": future,
        "dates that are decades from its others": far,
    }
    for cause, rows in causes.items():
        if rows.any():
            shown = listing(np.unique(dates[rows]).astype("datetime64[D]"), 3)
            if rows is placeholder:  # these are nobody's own values
                cause += f" ({shown})"
                shown = ""
            yield implausible.about_rows(column, rows, center, cause, implausible.MEND, shown)

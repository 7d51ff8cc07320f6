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
from analysis_lib.patients.numbers import TEXT

# Day zero of Excel, SAS, Stata and Unix, and what clerks type for "unknown".
PLACEHOLDERS = np.array(
    ["1960-01-01", "1970-01-01", "1911-11-11", "1909-09-09", "1999-09-09", "1999-01-01"], "M8[s]"
)
# Earlier dates are placeholders. They include day zero of Excel's 1900 and 1904 date systems.
BEFORE_ANY_PATIENT = np.datetime64("1904-01-02")
# One of the `PLACEHOLDERS` may be a real date. It counts as a placeholder if it is over a year
# before all other dates, or five times as frequent as the commonest of them. Both are judgments.
_DAYS_BEFORE_OTHERS = 366
_TIMES_AS_FREQUENT = 5
_FAR_DAYS = 3653  # ten years; a judgment of the shortest gap that makes a date an outlier


def unmatched(source: Source, name: str, key: str, names: Collection[str]) -> Iterator[Finding]:
    """A caution if some of the codes under a key occur nowhere in the file."""
    real = set(map(coding.folded, source.spec.variable(name).real))
    names = [code for code in names if coding.folded(code) not in real]
    crossed = source.codebook(name).two_faced(names)
    if crossed:
        yield notice(
            f"Key `{key}` has {quoted(crossed)}, which in column {name!r} is the code of one value "
            "and the label of another. It was taken as the code",
            "Confirm that by listing it under the variable's `real`.",
        )
    held = source.spellings(name) if names else []
    found = source.codebook(name).find(names, held)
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
            "recode": list(chain(*variable.recode.values())),
            "same": list(chain(*variable.same.values())),
        }
        column = source.header(name).upper()
        for key, codes in listed.items():
            if variable.column and codes:
                codes = [code for code in codes if (column, code) not in _registry_codes()]
            yield from unmatched(source, name, f"variables.{name}.{key}", codes)


@cache
def _registry_codes() -> set[tuple[str, str]]:
    """Each column and code that a preset lists. A delivery need not contain them all."""
    specs = [read_preset(name).validate(StudySpec) for name in PRESETS]
    return {
        (str(variable.column), code)
        for spec in specs
        for variable in spec.variables.values()
        for code in chain(variable.missing, *variable.recode.values())
    }


def odd_inputs(
    source: Source, center: pd.Series | None, checked_later: Collection[str] = ()
) -> Iterator[Finding]:
    """Cautions about missing-value codes and placeholders among the raw numbers and dates.

    The Cohort checks the variables in `checked_later` itself, unless the study changes them first.
    """
    for name in source.as_read:
        for finding in _odd_input(source, name, center, name in checked_later):
            yield finding.replace_parts(variables=source._users(name))
    for column, rows in source.disagreements():
        finding = Finding(
            f"Column {column!r} is in both joined files with different values, and the first "
            "file's were used",
            "Remove or rename the column in the file that is not to be believed.",
            note=doubt(f"the joined files disagree on {column!r}", "keep it in one of them"),
        )
        yield _about(finding, rows, center)


def _about(finding: Finding, rows: pd.Index, center: pd.Series | None) -> Finding:
    """Attach rows and their centers to a finding. An excluded row has no center."""
    return finding.in_rows(pd.Series(None, rows) if center is None else center.reindex(rows))


def _bounds_as_gaps(source: Source, name: str, center: pd.Series | None) -> Iterator[Finding]:
    """A caution if `missing` lists a bound such as `>90`, which is extreme and not unknown."""
    variable = source.spec.variable(name)
    if not variable.missing or variable.if_missing is not None:
        return
    if not bounds.sides(pd.Series(variable.missing, dtype=TEXT)).any():
        return
    stored = source._stored(name).astype(TEXT)
    rows = stored.index[(bounds.sides(stored) != 0) & source.as_read[name].isna()]
    if len(rows) or name in source.spec.include:
        finding = Finding(
            f"The patients with the most extreme values of {name!r} count as having none",
            f"Key `variables.{name}.missing` lists a bound. Take it off the list, and it is read "
            "as that number.",
            note=doubt(f"its extreme values of {name!r} count as missing", "read them as numbers"),
        )
        yield _about(finding, rows, center) if len(rows) else finding


def _odd_input(
    source: Source, name: str, center: pd.Series | None, checked_later: bool
) -> Iterator[Finding]:
    values = source.as_read[name]
    variable = source.spec.variable(name)
    book = source.codebook(name)
    if values.dtype != float:
        yield from odd_dates(values, variable.real, center)
        return
    yield from _bounds_as_gaps(source, name, center)
    if not checked_later or variable.changes_numbers:
        yield from implausible.odd_numbers(values, variable.real, center)
    known = implausible.undeclared(values, variable.real)
    for code, label in book.labels.items():
        number = pd.to_numeric(code, errors="coerce")
        rows = known == number
        if (
            fields.UNKNOWN.search(label)
            and rows.any()
            and number not in implausible.codes_among(known)
        ):
            cause = f"the code {book.shown(code)}, which was read as a number"
            advice = f"Give the variable `missing: [{code}]`, or `real: [{code}]` if it is meant."
            yield implausible.about_rows(values, np.asarray(rows), center, cause, advice)


def odd_dates(
    column: pd.Series, real: implausible.Real, center: pd.Series | None
) -> Iterator[Finding]:
    """Cautions about placeholder dates, dates in the future, and dates far from the rest."""
    dates = column.to_numpy("datetime64[s]")
    dates = np.where(np.isin(dates, as_dates(map(str, real))), np.datetime64("NaT"), dates)
    days = (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    future = dates > np.datetime64("today") + 1
    placeholder = dates < BEFORE_ANY_PATIENT
    others = days[~(np.isnan(days) | future | placeholder | np.isin(dates, PLACEHOLDERS))]
    for date in PLACEHOLDERS[np.isin(PLACEHOLDERS, dates)]:
        rows = dates == date
        commonest = np.unique(others, return_counts=True)[1].max(initial=0)
        outside = not len(others) or days[rows][0] < others.min() - _DAYS_BEFORE_OTHERS
        if outside or rows.sum() >= _TIMES_AS_FREQUENT * commonest:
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
                cause = f"{cause} ({shown})"
                shown = ""
            yield implausible.about_rows(column, rows, center, cause, implausible.MEND, shown)

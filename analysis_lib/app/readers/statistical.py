"""SAS, Stata and SPSS, with their value labels, declared missing codes and date formats."""

import io
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib.app.readers.files import DataFile
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.readers.table import RawTable, locate, require_size
from analysis_lib.app.readers.typed import typed_table, widened
from analysis_lib.errors import InputError
from analysis_lib.findings import notice
from analysis_lib.patients.codebook import Codebook
from analysis_lib.patients.coding import as_text

PROGRAMS = {"sas7bdat": "sas", "xport": "sas", "dta": "stata", "sav": "spss"}
DAY = 86_400
WIDTH = r"[\d.]*"
# For each program, its display formats and the seconds in the unit that they count. A format
# says what the number is: MONYY or MOYR shows less than the day, but the day is stored.
DATE_FORMATS: dict[str, dict[str, float]] = {
    "sas": {
        r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)"
        r"|NLDATM[A-Z]*|[A-Z]{3}DFDT|JDATEMD|JDATEYTW?|JNENGOTW?)" + WIDTH: 1,
        r"(DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(MMYY|YYMM|YYQR?)[CDNPS]?|YYQZ|YYMON"
        r"|MONYY|MONNAME|MONTH|QTRR?|YEAR|JULDAY|JULIAN|PDJUL[GI]|WEEK(DAY|DATE|DATX|U|V|W)"
        r"|YYWEEK[UVW]|WORDDAT[EX]|(B|E|IS)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
        r"|HDATE|HEBDATE|MINGUO|NENGO|JNENGO|JDATE(YMDW?|YM|MDW|MON|MNW|QRW|QTR|SEM|SMW|WK))"
        + WIDTH: DAY,
    },
    "stata": {r"%-?TC.*": 0.001, r"%-?T?D.*": DAY},
    "spss": {r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)" + WIDTH: 1},
}
DURATIONS = r"([DM]?TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP))" + WIDTH
ORIGINS = {"sas": "1960-01-01", "stata": "1960-01-01", "spss": "1582-10-14"}
CALENDAR = np.array(["0001-01-01", "9999-12-31"], dtype="datetime64[s]")


def read_statistical(
    form: str, file: DataFile, wanted: Sequence[str] | None, options: ReadOptions
) -> RawTable:
    import pyreadstat

    try:
        with file.seekable() as content:
            size = content.seek(0, io.SEEK_END)
            read = partial(
                getattr(pyreadstat, f"read_{form}"),
                content if isinstance(content, io.BytesIO) else str(file.path),
                encoding=options.encoding,
                disable_datetime_conversion=True,
            )
            if form != "xport":
                read = partial(read, user_missing=True)
            # Read the names first, and then only the wanted columns.
            content.seek(0)
            whole = read(metadataonly=True)[1]
            header = whole.column_names
            rows = whole.number_rows or 0
            require_size(rows, len(header))
            found = locate(header, wanted)
            content.seek(0)
            frame, meta = read(usecols=[header[k] for k in set(found.values()) or {0}])
    except UnicodeDecodeError:
        if options.encoding:
            raise
        western = options.model_copy(update={"encoding": "windows-1252"})
        table = read_statistical(form, file, wanted, western)
        cause = "The file's text was read as Windows-1252"
        table.notices.append(notice(cause, "`read: {encoding: ...}` changes that."))
        return table
    if len(frame) < rows or (form == "xport" and size % 80):
        raise InputError(f"The file is truncated: it breaks off after {len(frame):,} rows.")
    columns = {}
    codebooks = {}
    for name, k in found.items():
        columns[name], codebooks[name] = _column(frame[header[k]], meta, PROGRAMS[form])
    table = typed_table(file.path, header, columns, len(frame))
    table.codebooks = codebooks
    table.labels = {name: dict(book.labels) for name, book in codebooks.items()}
    return table


def _column(stored: pd.Series, meta: Any, program: str) -> tuple[pd.Series, Codebook]:
    """A column and its codebook. Its type is the stored one, whatever is missing in it."""
    name = stored.name
    storage = meta.readstat_variable_types[name]
    display = (meta.original_variable_types.get(name) or "").upper()
    description = meta.column_names_to_labels.get(name) or ""
    labels = {
        f".{code}" if isinstance(code, str) and storage != "string" else as_text(code): text.strip()
        for code, text in meta.variable_value_labels.get(name, {}).items()
    }
    missing_ranges = meta.missing_ranges.get(name, [])
    if storage == "string":
        declared = tuple(as_text(span["lo"]) for span in missing_ranges)
        return stored, Codebook(labels, declared, description=description)

    # SAS and Stata tag a missing value with a letter. SPSS declares ranges of numbers missing.
    tagged = stored.isin(meta.missing_user_values.get(name, []))
    numbers = stored.mask(tagged).astype(float)
    if storage == "float":
        numbers = pd.Series(widened(numbers.to_numpy()))
    declared = pd.Series(False, index=stored.index)
    for span in missing_ranges:
        declared |= numbers.between(span["lo"], span["hi"])
    codes = pd.concat(["." + stored[tagged].astype(str), numbers[declared].map(as_text)])

    values = _as_displayed(numbers, display, program)
    holds = "number" if values is numbers else "date"
    if tagged.any() or (holds == "date" and declared.any()):
        values = values.astype(object).mask(tagged | declared, codes)
    coarse = re.match(r"%-?T([WMQHYB])", display)
    period = coarse[1].lower() if coarse else None
    return values, Codebook(labels, tuple(codes.unique()), holds, period, description)


def _as_displayed(numbers: pd.Series, display: str, program: str) -> pd.Series:
    """The numbers as dates or durations if their display format says so, and else unchanged."""
    if re.fullmatch(DURATIONS, display):
        return pd.to_timedelta(numbers, "s", errors="coerce")
    for pattern, unit in DATE_FORMATS[program].items():
        if re.fullmatch(pattern, display):
            seconds = np.floor(numbers.to_numpy() * unit + 1e-3).clip(-1e12, 1e12)
            dates = np.datetime64(ORIGINS[program], "s") + seconds.astype("timedelta64[s]")
            return pd.Series(dates.clip(*CALENDAR))
    return numbers

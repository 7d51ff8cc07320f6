"""Dates in the usual spellings, and as SAS, Stata and Excel store them."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.arrays import BoolArray
from analysis_lib.findings import notice
from analysis_lib.patients.coding import distinct, per_row, reject
from analysis_lib.patients.evidence import decides, rarer
from analysis_lib.patients.numbers import substitute

ORIGINS = {"sas": "1960-01-01", "stata": "1960-01-01", "excel": "1899-12-30", "r": "1970-01-01"}
EXCEL_FROM = 29_000  # 1979 in Excel; for SAS or Stata it would be 2039
EXCEL_TO = 73_000  # 2099. A higher count, such as 99999, is a code in either
MONTH_NAMES = """
    january february march april may june july august september october november december
    januar februar marz april mai juni juli august september oktober november dezember
    janner feber maerz - - - - - - - - -
    janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre
    enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre
    gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre
    janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro
    januari februari maart april mei juni juli augustus september oktober november december
    januari februari marts april maj juni juli augusti september oktober november desember
    stycznia lutego marca kwietnia maja czerwca lipca sierpnia wrzesnia pazdziernika listopada
        grudnia
    styczen luty marzec kwiecien maj czerwiec lipiec sierpien wrzesien pazdziernik listopad grudzien
"""  # English, German, Austrian, French, Spanish, Italian, Portuguese, Dutch, Nordic and Polish
MONTHS = {
    name[:length]: position % 12 + 1
    for position, name in enumerate(MONTH_NAMES.split())
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
} | {"mrz": 3, "mrt": 3}
PERIODS = {"w": "week", "m": "month", "q": "quarter", "h": "half-year", "y": "year"}
_ORDERS = ("day-first", "month-first")
_HINTS = (*_ORDERS, "either order", "excel", "either origin")
_OFFSET = r"(?:[+-]\d\d?(?::?\d\d)?)"
_ZONE = rf" *(?:z|utc|[a-z]{{2,4}}t|me[s]?z)? *{_OFFSET}? *(?:[a-z]{{3,4}}|[\[(][\w/ +-]+[\])])?"
_CLOCK = rf"(?i)(?:T|,? +|:)\d{{1,2}}[:h]\d\d(?::\d\d(?:[.,]\d+)?)? *(?:[ap]\.?m\.?)?{_ZONE}$"
_DATE_WITH_ZONE = r"^(\d{4}-\d\d-\d\d) ?(?:Z|UTC|[+-]\d\d:?\d\d)$"
_WEEKDAY = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son|lun|mar|mer|jeu|ven|dim|mie|jue"
    r"|vie|sab|dom|gio|maa|din|woe|vri|zat|zon)[a-z]*|mo|di|mi|do|fr|sa|so)\.?,? +"
)
_GAP = r"[-/., ]*"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_YEAR}",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th|er|o(?= ))?{_GAP}(?P<month>[a-z]+){_GAP}{_YEAR}",
        rf"(?P<month>[a-z]+){_GAP}(?P<day>\d\d?)(?:st|nd|rd|th)?[-/., ]+{_YEAR}",
        rf"(?P<year>\d{{4}}){_GAP}(?P<month>[a-z]+){_GAP}(?P<day>\d\d?)",
        r"(?P<days>-?\d{1,5})(?:[.,]\d+)?",
    )
]
# Bare numbers in this range are calendar years. As day counts they would all fall in 1905 (Excel)
# or 1965 (SAS and Stata).
_FIRST_YEAR = 1900
_LAST_YEAR = 2100


def date_parts(text: str) -> dict[str, str]:
    """The named parts of a date's spelling, or nothing if it has none that is known."""
    numeric = next(filter(None, (pattern.fullmatch(text) for pattern in _SPELLINGS[:3])), None)
    if numeric:
        return numeric.groupdict()
    text = re.sub("[\u0300-\u036f°]", "", unicodedata.normalize("NFKD", text)).lower()
    text = re.sub(r" (?:del?|of) ", " ", text)
    without_weekday = re.sub(_WEEKDAY, "", text)
    matches = (p.fullmatch(each) for each in (text, without_weekday) for p in _SPELLINGS)
    parts = next((match.groupdict() for match in matches if match), {})
    return {} if "days" in parts and text != without_weekday else parts


def as_dates(texts: Iterable[str]) -> np.ndarray:
    """The dates among a study's codes. An ambiguous one is read both day first and month first."""
    dates = [
        _date(parts, order, None)
        for parts in (date_parts(re.sub(_CLOCK, "", text)) for text in texts)
        for order in _ORDERS
        if "days" not in parts
    ]
    return np.array([date for date in dates if date], dtype="datetime64[s]")


def period_starts(column: pd.Series, period: str, notices: list[str]) -> pd.Series:
    """Stata's counts of weeks, months, quarters, half-years or years, as each one's first day."""
    if period not in PERIODS:
        reject(column, column.notna(), "dates of a business calendar", "Convert them with dofb().")
    count = np.floor(column.fillna(0).to_numpy(float) - (1960 if period == "y" else 0))
    year, part = np.divmod(count.astype(int), {"w": 52, "m": 12, "q": 4, "h": 2, "y": 1}[period])
    months = 12 * year + part * {"m": 1, "q": 3, "h": 6}.get(period, 0)
    days = (np.datetime64("1960-01") + months).astype("datetime64[D]")
    if period == "w":
        days += 7 * part
    notices.append(
        notice(
            f"The dates in column {column.name!r} are stored only to the {PERIODS[period]} "
            f"(%t{period}), and were read as its first day"
        )
    )
    dates = pd.Series(days.astype("datetime64[s]"), index=column.index, name=column.name)
    return dates.where(column.notna())


def split_dates(column: pd.Series) -> tuple[np.ndarray, list[dict[str, str]]]:
    """Each row's code, and the parts of each distinct date. The time of day is dropped."""
    if types.is_numeric_dtype(column):
        codes, values = distinct(np.floor(column.astype(float)))
        return codes, [date_parts(value) for value in values]
    codes, texts = pd.factorize(column)
    days = substitute(substitute(pd.Series(texts), _CLOCK, ""), _DATE_WITH_ZONE, r"\1")
    merged, values = distinct(days)
    return np.append(merged, -1)[codes], [date_parts(value) for value in values]


class DateReader:
    """Reads a file's date columns, and uses the others to decide when one column is ambiguous."""

    def __init__(
        self, options: ReadOptions, columns: Callable[[], Iterable[pd.Series]], notices: list[str]
    ) -> None:
        self.options = options
        self.columns = columns
        self.notices = notices

    @cached_property
    def _everything(self) -> list[dict[str, int]]:
        """For each date column, and for all together, how many rows give each hint."""
        written = (c for c in self.columns() if not types.is_datetime64_any_dtype(c))
        counts = [_counted(_hints(*split_dates(column))) for column in written]
        return [*counts, {hint: sum(each[hint] for each in counts) for hint in _HINTS}]

    def read(self, column: pd.Series) -> pd.Series:
        if types.is_datetime64_any_dtype(column):
            return column.dt.floor("D").astype("datetime64[s]")
        if types.is_timedelta64_dtype(column):
            reject(column, column.notna(), "durations where dates are needed")
        codes, parts = split_dates(column)

        order: str | None = self.options.date_order
        origin: str | None = self.options.date_origin
        if order is None and any("first" in p for p in parts):
            order = self._order(column, codes, parts)
        if origin is None and any("days" in p for p in parts):
            origin = self._origin(column, codes, parts)
        if any(len(p.get("year", "")) == 2 for p in parts):
            self.notices.append(
                notice(
                    f"The two-digit years in column {column.name!r} were read as the latest such "
                    "year that is not in the future"
                )
            )
        days = [_date(p, order, origin) for p in parts]
        values = np.array([*days, None], dtype="datetime64[D]").astype("datetime64[s]")[codes]
        advice = f"They were read {order}." if order else ""
        reject(column, np.isnat(values) & (codes >= 0), "values that are not dates", advice)
        return pd.Series(values, index=column.index, name=column.name)

    def _order(self, column: pd.Series, codes: np.ndarray, parts: list[dict[str, str]]) -> str:
        """Whether the day or the month is first, by this column or else by the file's others."""
        advice = "Set `read: {date_order: day-first}` or `month-first`."
        hints = _hints(codes, parts)
        reject(column, rarer(*(hints[order] for order in _ORDERS)), "dates in both orders", advice)
        own = [order for order in _ORDERS if hints[order].any()]
        if not hints["either order"].any():
            return own[0] if own else "month-first"
        proven = _proven([_counted(hints)], _ORDERS, "either order")
        proven = proven or _proven(self._everything, _ORDERS, "either order")
        if own and proven != own:
            cause = f"too few dates that are clearly {own[0]} to settle how its others are read"
            reject(column, hints[own[0]], cause, f"Mend them if they are slips. {advice}")
        if len(proven) != 1:
            reject(column, hints["either order"], "ambiguous dates (day or month first?)", advice)
        return proven[0]

    def _origin(self, column: pd.Series, codes: np.ndarray, parts: list[dict[str, str]]) -> str:
        """The program whose day zero the bare numbers count from. It adds a caution."""
        advice = "If they count days, set `read: {date_origin: excel}`, `sas`, `stata` or `r`."
        hints = _hints(codes, parts)
        spelled = per_row(codes, (p and "days" not in p for p in parts))
        cause = "both dates and bare numbers"
        reject(column, rarer(hints["either origin"], spelled), cause, advice)
        years = per_row(codes, (_FIRST_YEAR <= int(p.get("days", 0)) <= _LAST_YEAR for p in parts))
        if years.sum() > column.count() / 2:
            reject(column, years, "years where dates are needed", advice)
        counts = [_counted(hints), *self._everything]
        excel = bool(_proven(counts, ["excel"], "either origin"))
        excel |= any(c["excel"] for c in counts) and not any(c["either origin"] for c in counts)
        if not excel:
            cause = "too few day counts as high as Excel's to settle how its others are read"
            reject(column, hints["excel"], cause, f"Mend them if they are slips. {advice}")
        origin, stored = ("excel", "Excel stores") if excel else ("sas", "SAS and Stata store")
        self.notices.append(
            notice(
                f"The numbers in date column {column.name!r} were read as days since "
                f"{ORIGINS[origin]}, as {stored} them",
                "`read: {date_origin: ...}` changes that.",
            )
        )
        return origin


def _hint(parts: dict[str, str]) -> str | None:
    """What one date says of how its column is written. A part above 12 is a day."""
    if "days" in parts and (days := int(parts["days"])) <= EXCEL_TO:
        return "excel" if days >= EXCEL_FROM else "either origin"
    first = int(parts.get("first", 0))
    second = int(parts.get("second", 0))
    if first == second or not 0 < min(first, second) <= 12 or max(first, second) > 31:
        return None
    return "day-first" if first > 12 else "month-first" if second > 12 else "either order"


def _hints(codes: np.ndarray, parts: list[dict[str, str]]) -> dict[str, BoolArray]:
    """The rows that give each hint."""
    given = [_hint(each) for each in parts]
    return {hint: per_row(codes, (each == hint for each in given)) for hint in _HINTS}


def _counted(hints: dict[str, BoolArray]) -> dict[str, int]:
    return {hint: int(rows.sum()) for hint, rows in hints.items()}


def _proven(columns: list[dict[str, int]], readings: Iterable[str], unclear: str) -> list[str]:
    """The readings for which some column has enough unambiguous rows."""
    return [r for r in readings if any(decides(rows[r], rows[unclear]) for rows in columns)]


def _date(parts: dict[str, str], order: str | None, origin: str | None) -> datetime.date | None:
    if not parts:
        return None
    if "days" in parts:
        return datetime.date.fromisoformat(ORIGINS[origin or "sas"]) + datetime.timedelta(
            int(parts["days"])
        )
    if "first" in parts:
        day = parts["first"]
        month = parts["second"]
        if order != "day-first":
            day, month = month, day
    else:
        day = parts["day"]
        month = parts["month"]
    year = int(parts["year"])
    number = int(month) if month.isdigit() else MONTHS.get(month, 0)
    if len(parts["year"]) == 2:
        year += 2000 if year + 2000 <= datetime.date.today().year else 1900
    try:
        return datetime.date(year, number, int(day))
    except ValueError:
        return None

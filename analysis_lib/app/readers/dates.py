"""Dates in the usual spellings, and as SAS, Stata and Excel store them."""

import datetime
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.findings import notice
from analysis_lib.patients.coding import (
    distinct,
    like,
    per_row,
    reject,
    substitute,
    without_accents,
)
from analysis_lib.patients.evidence import decides, rarer, settled_by_few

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
    numeric = _first_match(_SPELLINGS[:3], text)
    if numeric:
        return numeric
    text = without_accents(text).replace("°", "").lower()
    text = re.sub(r" (?:del?|of) ", " ", text)
    # A weekday may stand before any spelling but the last, which is a count of days.
    without_weekday = re.sub(_WEEKDAY, "", text)
    return _first_match(_SPELLINGS, text) or _first_match(_SPELLINGS[:-1], without_weekday)


def _first_match(patterns: list[re.Pattern], text: str) -> dict[str, str]:
    for pattern in patterns:
        match = pattern.fullmatch(text)
        if match:
            return match.groupdict()
    return {}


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
    per_year = {"w": 52, "m": 12, "q": 4, "h": 2, "y": 1}[period]
    year, part = np.divmod(count.astype(int), per_year)
    months = 12 * year + part * (12 // per_year)  # a week has no whole month
    days = (np.datetime64("1960-01") + months).astype("datetime64[D]")
    if period == "w":
        days += 7 * part
    notices.append(
        notice(
            f"The dates in column {column.name!r} are stored only to the {PERIODS[period]} "
            f"(%t{period}), and were read as its first day"
        )
    )
    return like(column, days.astype("datetime64[s]")).where(column.notna())


def split_dates(column: pd.Series) -> tuple[np.ndarray, list[dict[str, str]]]:
    """Each row's code, and the parts of each distinct date. The time of day is dropped."""
    if types.is_numeric_dtype(column):
        codes, values = distinct(np.floor(column.astype(float)))
    else:
        codes, texts = pd.factorize(column)
        days = substitute(substitute(pd.Series(texts), _CLOCK, ""), _DATE_WITH_ZONE, r"\1")
        merged, values = distinct(days)
        codes = np.append(merged, -1)[codes]
    return codes, [date_parts(value) for value in values]


@dataclass(eq=False)
class DateReader:
    """Reads a file's date columns, and uses the others to decide when one column is ambiguous."""

    options: ReadOptions
    columns: Callable[[], Iterable[pd.Series]]
    notices: list[str]

    @cached_property
    def _everything(self) -> list[pd.Series]:
        """For each date column, and for all together, how many rows give each hint."""
        written = (c for c in self.columns() if not types.is_datetime64_any_dtype(c))
        counts = [_hints(*split_dates(column)).value_counts() for column in written]
        return [*counts, sum(counts, pd.Series(0, _HINTS))]

    def read(self, column: pd.Series) -> pd.Series:
        if types.is_datetime64_any_dtype(column):
            return column.dt.floor("D").astype("datetime64[s]")
        if types.is_timedelta64_dtype(column):
            reject(column, column.notna(), "durations where dates are needed")
        codes, parts = split_dates(column)

        # Settle what the study does not declare.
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
        values = np.array([*days, None], dtype="datetime64[s]")[codes]
        advice = f"They were read {order}." if order else ""
        reject(column, np.isnat(values) & (codes >= 0), "values that are not dates", advice)
        return like(column, values)

    def _order(self, column: pd.Series, codes: np.ndarray, parts: list[dict[str, str]]) -> str:
        """Whether the day or the month is first, by this column or else by the file's others."""
        advice = "Set `read: {date_order: day-first}` or `month-first`."
        hints = _hints(codes, parts)
        contrary = rarer(hints == "day-first", hints == "month-first")
        reject(column, contrary, "dates in both orders", advice)
        own = [order for order in _ORDERS if order in hints]
        if "either order" not in hints:
            return own[0] if own else "month-first"
        proven = _proven([hints.value_counts()], _ORDERS, "either order")
        proven = proven or _proven(self._everything, _ORDERS, "either order")
        if own and proven != own:
            # A slip would turn the first of every month into twelve days of January.
            month = "second" if own == ["day-first"] else "first"
            months = {p[month] for p in parts if _hint(p) == "either order"}
            plausible = not proven and len(months) > 1
            kind = f"dates that are clearly {own[0]}"
            self.notices.append(settled_by_few(column, hints == own[0], kind, advice, plausible))
            return own[0]
        if len(proven) != 1:
            reject(column, hints == "either order", "ambiguous dates (day or month first?)", advice)
        return proven[0]

    def _origin(self, column: pd.Series, codes: np.ndarray, parts: list[dict[str, str]]) -> str:
        """The program whose day zero the bare numbers count from. It adds a caution."""
        advice = "If they count days, set `read: {date_origin: excel}`, `sas`, `stata` or `r`."
        hints = _hints(codes, parts)
        spelled = per_row(codes, (p and "days" not in p for p in parts))
        cause = "both dates and bare numbers"
        reject(column, rarer(hints == "either origin", spelled), cause, advice)
        years = per_row(codes, (_FIRST_YEAR <= int(p.get("days", 0)) <= _LAST_YEAR for p in parts))
        if years.sum() > column.count() / 2:
            reject(column, years, "years where dates are needed", advice)
        # They are Excel's if enough counts in some column are that high, or if all of them are.
        counts = [hints.value_counts(), *self._everything]
        excel = bool(_proven(counts, ["excel"], "either origin"))
        excel |= any(c["excel"] for c in counts) and not any(c["either origin"] for c in counts)
        if not excel:
            cause = "too few day counts as high as Excel's to settle how its others are read"
            reject(column, hints == "excel", cause, f"Mend them if they are slips. {advice}")
        origin = "excel" if excel else "sas"
        stored = "Excel stores" if excel else "SAS and Stata store"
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
    if "days" in parts:
        days = int(parts["days"])
        if days > EXCEL_TO:
            return None
        return "excel" if days >= EXCEL_FROM else "either origin"
    first = int(parts.get("first", 0))
    second = int(parts.get("second", 0))
    if first == second or not 0 < min(first, second) <= 12 or max(first, second) > 31:
        return None
    if first > 12:
        return "day-first"
    return "month-first" if second > 12 else "either order"


def _hints(codes: np.ndarray, parts: list[dict[str, str]]) -> pd.Categorical:
    """Each row's hint, if it gives one."""
    return pd.Categorical(map(_hint, parts), _HINTS).take(codes, allow_fill=True)


def _proven(columns: list[pd.Series], readings: Iterable[str], unclear: str) -> list[str]:
    """The readings for which some column has enough unambiguous rows."""
    return [r for r in readings if any(decides(rows[r], rows[unclear]) for rows in columns)]


def _date(parts: dict[str, str], order: str | None, origin: str | None) -> datetime.date | None:
    if not parts:
        return None
    if "days" in parts:
        day_zero = datetime.date.fromisoformat(ORIGINS[origin or "sas"])
        return day_zero + datetime.timedelta(int(parts["days"]))
    if "first" not in parts:
        day = parts["day"]
        month = parts["month"]
    elif order == "day-first":
        day = parts["first"]
        month = parts["second"]
    else:
        day = parts["second"]
        month = parts["first"]
    year = int(parts["year"])
    number = int(month) if month.isdigit() else MONTHS.get(month, 0)
    if len(parts["year"]) == 2:
        year += 2000 if year + 2000 <= datetime.date.today().year else 1900
    try:
        return datetime.date(year, number, int(day))
    except ValueError:
        return None

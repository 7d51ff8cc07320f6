"""Dates in the usual spellings, and as SAS, Stata and Excel store them."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib._findings import notice
from analysis_lib.cohort.coding import distinct, per_row, reject
from analysis_lib.readers.options import ReadOptions
from analysis_lib.readers.table import substitute

ORIGINS = {"sas": "1960-01-01", "stata": "1960-01-01", "excel": "1899-12-30", "r": "1970-01-01"}
EXCEL_FROM = 29_000  # 1979 in Excel; for SAS or Stata it would be 2039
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


def date_parts(text: str) -> dict[str, str]:
    """The named parts of a date's spelling, or nothing if it has none that is known."""
    if numeric := next(filter(None, (pattern.fullmatch(text) for pattern in _SPELLINGS[:3])), None):
        return numeric.groupdict()
    text = re.sub("[\u0300-\u036f°]", "", unicodedata.normalize("NFKD", text)).lower()
    text = re.sub(r" (?:del?|of) ", " ", text)
    without_weekday = re.sub(_WEEKDAY, "", text)
    matches = (p.fullmatch(each) for each in (text, without_weekday) for p in _SPELLINGS)
    parts = next((match.groupdict() for match in matches if match), {})
    return {} if "days" in parts and text != without_weekday else parts


def as_dates(texts: Iterable[str]) -> np.ndarray:
    """The dates among a study's codes. Day or month first, where both make one."""
    dates = [
        _date(parts, order, None)
        for parts in (date_parts(re.sub(_CLOCK, "", text)) for text in texts)
        for order in ("day-first", "month-first")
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
    """Reads the date columns of one file, using all of them to settle what one leaves open."""

    def __init__(
        self, options: ReadOptions, columns: Callable[[], Iterable[pd.Series]], notices: list[str]
    ) -> None:
        self.options, self.columns, self.notices = options, columns, notices

    @cached_property
    def _everything(self) -> list[dict[str, str]]:
        written = (c for c in self.columns() if not types.is_datetime64_any_dtype(c))
        return [parts for column in written for parts in split_dates(column)[1]]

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
        """Day or month first, as this column proves or else the file's other dates do."""
        orders = _orders(parts) or _orders(self._everything)
        if len(orders) != 1:
            cause = "dates in both orders" if orders else "ambiguous dates (day or month first?)"
            unclear = per_row(codes, (p.get("first") != p.get("second") for p in parts))
            reject(column, unclear, cause, "Set `read: {date_order: day-first}` or `month-first`.")
        return "day-first" if orders == {"day-first"} else "month-first"

    def _origin(self, column: pd.Series, codes: np.ndarray, parts: list[dict[str, str]]) -> str:
        """Whose day zero the bare numbers count from, with a notice."""
        advice = "If they count days, set `read: {date_origin: excel}`, `sas`, `stata` or `r`."
        if any(p and "days" not in p for p in parts):
            early = per_row(codes, (int(p.get("days", EXCEL_FROM)) < EXCEL_FROM for p in parts))
            reject(column, early, "bare numbers among its dates", advice)
        if all(1900 <= int(p.get("days", 0)) <= 2100 for p in parts):
            reject(column, codes >= 0, "years where dates are needed", advice)
        excel = max(int(p.get("days", 0)) for p in self._everything) >= EXCEL_FROM
        origin, stored = ("excel", "Excel stores") if excel else ("sas", "SAS and Stata store")
        self.notices.append(
            notice(
                f"The numbers in date column {column.name!r} were read as days since "
                f"{ORIGINS[origin]}, as {stored} them",
                "`read: {date_origin: ...}` changes that.",
            )
        )
        return origin


def _orders(parts: Iterable[dict[str, str]]) -> set[str]:
    """The orders that some date proves, by a part above 12."""
    pairs = {(int(p["first"]), int(p["second"])) for p in parts if "first" in p}
    day_first = {"day-first" for first, second in pairs if first > 12 >= second}
    return day_first | {"month-first" for first, second in pairs if second > 12 >= first}


def _date(parts: dict[str, str], order: str | None, origin: str | None) -> datetime.date | None:
    if not parts:
        return None
    if "days" in parts:
        return datetime.date.fromisoformat(ORIGINS[origin or "sas"]) + datetime.timedelta(
            int(parts["days"])
        )
    if "first" in parts:
        day, month = parts["first"], parts["second"]
        if order != "day-first":
            day, month = month, day
    else:
        day, month = parts["day"], parts["month"]
    year, number = int(parts["year"]), int(month) if month.isdigit() else MONTHS.get(month, 0)
    if len(parts["year"]) == 2:
        year += 2000 if year + 2000 <= datetime.date.today().year else 1900
    try:
        return datetime.date(year, number, int(day))
    except ValueError:
        return None

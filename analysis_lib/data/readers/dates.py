"""Dates in the usual spellings, and as SAS, Stata and Excel store them."""

import calendar
import datetime
import re
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.data.coding import distinct, reject
from analysis_lib.data.readers.options import ReadOptions
from analysis_lib.data.readers.table import substitute

ORIGINS = {"sas": "1960-01-01", "stata": "1960-01-01", "excel": "1899-12-30", "r": "1970-01-01"}
EXCEL_FROM = 29_000  # 1979 in Excel; for SAS or Stata it would be 2039
ENGLISH = "january february march april may june july august september october november december"
MONTHS = {name[:n]: k for k, name in enumerate(ENGLISH.split(), 1) for n in (3, 4, 9)}
_CLOCK = (
    r"(?i)(?:T|,? +|:)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? *(?:[ap]m)? *(?:z|utc|[+-]\d\d:?\d\d)?$"
)
_GAP = r"[-/., ]*"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_YEAR}",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th)?{_GAP}(?P<month>[a-z]+){_GAP}{_YEAR}",
        rf"(?P<month>[a-z]+){_GAP}(?P<day>\d\d?)(?:st|nd|rd|th)?[-/., ]+{_YEAR}",
        rf"(?P<year>\d{{4}}){_GAP}(?P<month>[a-z]+){_GAP}(?P<day>\d\d?)",
        r"(?P<days>-?\d{1,5})(?:[.,]\d+)?",
    )
]


def date_parts(text: str) -> dict[str, str]:
    """The named parts of a date's spelling, or nothing if it has none that is known."""
    matches = (pattern.fullmatch(text.lower()) for pattern in _SPELLINGS)
    return next((match.groupdict() for match in matches if match), {})


def split_dates(column: pd.Series) -> tuple[np.ndarray, list[dict[str, str]]]:
    """Each row's code, and the parts of each distinct date. The time of day is dropped."""
    if types.is_numeric_dtype(column):
        column = np.floor(column.astype(float))
    else:
        column = substitute(column, _CLOCK, "")
    codes, values = distinct(column)
    return codes, [date_parts(value) for value in values]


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
        codes, parts = split_dates(column)

        def rows_with(test: Callable[[dict[str, str]], bool]) -> np.ndarray:
            return np.array([*map(test, parts), False])[codes]

        order, origin = self.options.date_order, self.options.date_origin
        if order is None and any("first" in p for p in parts):
            orders = _orders(parts) or _orders(self._everything)
            if len(orders) != 1:
                cause = (
                    "dates in both orders" if orders else "ambiguous dates (day or month first?)"
                )
                advice = "Set `read: {date_order: day-first}` or `month-first`."
                reject(
                    column, rows_with(lambda p: p.get("first") != p.get("second")), cause, advice
                )
            order = "day-first" if orders == {"day-first"} else "month-first"
        if origin is None and any("days" in p for p in parts):
            counted = rows_with(lambda p: "days" in p)
            advice = "If they count days, set `read: {date_origin: excel}`, `sas`, `stata` or `r`."
            excel = max(int(p.get("days", 0)) for p in self._everything) >= EXCEL_FROM
            if any(p and "days" not in p for p in parts):
                early = rows_with(lambda p: int(p.get("days", EXCEL_FROM)) < EXCEL_FROM)
                reject(column, early, "bare numbers among its dates", advice)
            if all(1900 <= int(p.get("days", 0)) <= 2100 for p in parts):
                reject(column, counted, "years where dates are needed", advice)
            origin = "excel" if excel else "sas"
            self.notices.append(
                f"The numbers in date column {column.name!r} were read as days since "
                f"{ORIGINS[origin]}, as {'Excel stores' if excel else 'SAS and Stata store'} them. "
                "`read: {date_origin: ...}` changes that."
            )
        if any(len(p.get("year", "")) == 2 for p in parts):
            self.notices.append(
                f"The two-digit years in column {column.name!r} were read as the latest such year "
                "that is not in the future."
            )
        days = [_date(p, order, origin) for p in parts]
        values = np.array([*days, None], dtype="datetime64[D]").astype("datetime64[s]")[codes]
        advice = f"They were read {order}." if order else ""
        reject(column, np.isnat(values) & (codes >= 0), "values that are not dates", advice)
        return pd.Series(values, index=column.index, name=column.name)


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
        day, month = [parts["first"], parts["second"]][:: 1 if order == "day-first" else -1]
    else:
        day, month = parts["day"], parts["month"]
    year, number = int(parts["year"]), int(month) if month.isdigit() else MONTHS.get(month, 0)
    if len(parts["year"]) == 2:
        year += 2000 if year + 2000 <= datetime.date.today().year else 1900
    if (
        1850 <= year <= 2200
        and 1 <= number <= 12
        and 1 <= int(day) <= calendar.monthrange(year, number)[1]
    ):
        return datetime.date(year, number, int(day))
    return None

"""Sentence templates, filled with the study's words and with numbers in a journal's style."""

import math
import re
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import pandas as pd

from analysis_lib.app.page.formats import number
from analysis_lib.app.privacy.cells import HIDDEN
from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.errors import listing

_FIELD = re.compile(r"\{(\w+)(?::([^{}]*))?\}")
SUMMARIES = ("range", "min", "max", "median", "mean")


def filled(template: str, values: Mapping[str, Any], hide: Suppression) -> str:
    """A template with each `{name}` or `{name:spec}` in `values` filled in. Other braces stay.

    An integer is taken as a count of patients and suppressed if small, unless its spec is `d`. A
    boolean column gives how many are true, or with the spec `names` which. A numeric column takes
    one of `SUMMARIES`, as in `{smr:range .2f}`, computed without the suppressed centers. Any other
    number may depend on those centers, so while there are any it keeps two significant digits.
    """

    def text(found: re.Match[str]) -> str:
        if found[1] not in values:
            return found[0]
        return _written(values[found[1]], *(found[2] or "").split(" ", 1)[:2], hide=hide)

    return _FIELD.sub(text, template)


def _written(value: Any, how: str, spec: str = "", *, hide: Suppression) -> str:
    if isinstance(value, pd.Series) and value.dtype == bool:
        return listing(value.index[value], 20) or "none" if how == "names" else f"{value.sum():,}"
    if how in SUMMARIES:
        shown = hide.visible(value).dropna().astype(float)
        counts = pd.api.types.is_integer_dtype(value)
        ends = [shown.agg(end) for end in (["min", "max"] if how == "range" else [how])]
        text = " to ".join(
            _written(round(e), spec, hide=hide)
            if counts and e == e
            else number(e, spec or "journal")
            for e in ends
        )
        if len(shown) < value.count():
            return f"{text} (among those shown)" if len(shown) else "hidden"
        return text
    if isinstance(value, pd.Index | list | tuple):
        return listing(value, 50) or "none"
    if isinstance(value, Integral) and how != "d":
        return hide.count(int(value))
    text = number(value, how or "journal")
    if isinstance(value, Real) and how != "d" and len(hide.hidden_centers):
        return (
            HIDDEN if hide.hides_total else re.sub(r"\d[\d,]*(\.\d+)?", _two_digits, text, count=1)
        )
    return text


def _two_digits(found: re.Match[str]) -> str:
    """A written number, with no more than two significant digits."""
    if len(re.sub(r"\D", "", found[0]).lstrip("0")) <= 2:
        return found[0]
    value = float(f"{float(found[0].replace(',', '')):.2g}")
    return f"{value:,.{max(1 - math.floor(math.log10(value)), 0)}f}"

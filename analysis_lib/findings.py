"""The record of something found in the data: a caution about a study, or a note on a center."""

from collections.abc import Iterable
from typing import Any, Literal, Self

import pandas as pd

from analysis_lib.arrays import BoolArray
from analysis_lib.errors import listing

Notes = dict[str, BoolArray]  # each note, with a mask of the centers that get it
Audience = Literal["analyst", "reader"]


class Finding(str):
    """A caution about a study or a note on a center's result: a string that keeps its parts.

    Attributes
    ----------
    cause : str
        What was found.
    remedy : str
        What would mend or settle it, if anything.
    centers : tuple of str
        The centers that it concerns. Empty if it is about the whole cohort.
    audience : {"analyst", "reader"}
        "analyst" if it is an assumption made in reading the input, for the analyst to confirm.
        "reader" if it bears on the results, so that whoever reads them needs it too.
    note : Finding
        Its short form, for the `note` column of the centers that it concerns.
    undermines : tuple of str
        The flags that cannot be firm with this note. Empty if the stress test has an appeal for it.
    values, rows, names : str
        Examples: patients' values, row numbers, and names of centers or levels. Not every page may
        show them, so they are kept apart from the cause.
    count_of_rows : int or None
        How many rows it affects, if the text says so.
    variables : tuple of str
        The variables of the study that depend on what was found, where that is known.

    Methods
    -------
    shared
        The text without patients' values.
    """

    cause: str
    advice: str
    values: str
    rows: str
    names: str
    centers: tuple[str, ...]
    note: str
    audience: Audience = "reader"
    undermines: tuple[str, ...] = ("better", "worse")
    side: str | None = None  # the one flag beside which a note is shown, if it is not about both
    count_of_rows: int | None = None
    variables: tuple[str, ...] = ()
    center_by_row: pd.Series | None = None

    def __new__(
        cls,
        cause: str,
        advice: str = "",
        *,
        values: str = "",
        rows: str = "",
        names: str = "",
        centers: Iterable[str] = (),
        note: str = "",
        audience: Audience = "reader",
        count_of_rows: int | None = None,
    ) -> Self:
        brief = f"{cause[:1].lower()}{cause[1:]}".replace("; ", ", ")
        parts = {"cause": cause, "advice": advice, "values": values, "rows": rows, "names": names}
        return cls._of(
            parts
            | {"centers": tuple(centers), "note": note or doubt(brief, "see the cautions")}
            | {"audience": audience, "count_of_rows": count_of_rows}
        )

    @classmethod
    def _of(cls, parts: dict[str, Any], text: str = "") -> Self:
        if not text:
            names = parts["names"]
            values = parts["values"]
            text = _sentences(parts, names or values, parts["rows"])
            text += f" {values}" if names and values else ""
        finding = str.__new__(cls, text)
        vars(finding).update(parts)
        return finding

    def __reduce__(self) -> tuple:
        return str.__new__, (Finding, str(self)), vars(self)

    def __deepcopy__(self, memo: dict) -> Self:
        return self  # it never changes, and pandas copies a table's `attrs` at every step

    @property
    def remedy(self) -> str:
        return self.advice

    def shared(self, rows: bool = True, names: bool = True) -> str:
        """The finding's text without any patient's value, for output that others will see.

        Parameters
        ----------
        rows : bool, default True
            Keep the example row numbers.
        names : bool, default True
            Keep the example names of centers or levels.

        Returns
        -------
        str
        """
        return _sentences(vars(self), self.names if names else "", self.rows if rows else "")

    def replace_parts(self, **changes: Any) -> Self:
        """A copy with the same text and some attributes changed."""
        return self._of(vars(self) | changes, str(self))

    def in_rows(self, center_by_row: pd.Series) -> Self:
        """A copy that concerns these rows and their centers, given as a center per row label."""
        centers = tuple(center_by_row.dropna().unique())
        where = {"rows": example_rows(center_by_row.index), "center_by_row": center_by_row}
        return self._of(vars(self) | where | {"centers": centers})


def _sentences(parts: dict[str, Any], examples: str, rows: str) -> str:
    where = " in ".join(filter(None, [examples, rows]))
    count = parts.get("count_of_rows")
    first = f"{parts['cause']}: {where}." if where else f"{parts['cause']}."
    last = "" if count is None else f"Rows affected: {count:,}."
    return " ".join(filter(None, [first, parts["advice"], last]))


def notice(cause: str, remedy: str = "", **details: Any) -> Finding:
    """A caution for the analyst only, which says what was assumed in reading the input."""
    return Finding(cause, remedy, audience="analyst", **details)


def doubt(cause: str, remedy: str = "", appealed: bool = False) -> Finding:
    """A note on one center's result, written as `cause: remedy` for the `note` column.

    Unless the stress test has an appeal that judges the center again for it, it bars a firm flag.
    """
    text = f"{cause}: {remedy}" if remedy else cause
    parts: dict[str, Any] = dict.fromkeys(["values", "rows", "names"], "")
    parts |= {"cause": cause, "advice": remedy, "centers": (), "note": text}
    return Finding._of(parts | ({"undermines": ()} if appealed else {}), text)


def still_true(findings: Iterable[str], labels: pd.Index) -> list[str]:
    """The findings restricted to the rows with these `labels`, less any that have no row left."""
    kept = []
    for finding in findings:
        if not isinstance(finding, Finding) or finding.center_by_row is None:
            kept.append(finding)
            continue
        remaining = finding.center_by_row[finding.center_by_row.index.isin(labels)]
        if len(remaining):
            kept.append(finding.in_rows(remaining))
    return kept


def example_rows(labels: pd.Index) -> str:
    """The first few rows, as `rows 3, 8` or, in a text file, `lines 3, 8`."""
    word = "line" if labels.name == "line" else "row"
    more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
    return f"{word if len(labels) == 1 else word + 's'} {listing(labels[:5])}{more}"

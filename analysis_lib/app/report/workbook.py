"""All of a run's tables in one Excel workbook."""

import csv
import io
import re
from pathlib import Path

import xlsxwriter

from analysis_lib.app.page.formats import defused
from analysis_lib.files import write_whole
from analysis_lib.metrics.limits import CORRECTION

NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?(e[+-]?\d+)?")
LABELS = ("center", "level", "scenario", " ")  # their values stay text even if they are digits
HOW_TO_READ = [
    "Where a sheet has `estimate` and `corrected`, the published rule tests the first.",
    f"Under the calibrated rule it is otherwise. {CORRECTION}",
    "A bootstrap's p-value of 0 means that it is under 2 divided by the number of replicates.",
]


def _sheet_name(table: str, taken: set[str]) -> str:
    """A name that Excel allows and that no sheet has in any letter case. It is added to `taken`."""
    name = plain = re.sub(r"[][:*?/\\']", "_", table)[:31]
    number = 1
    while name.lower() in taken:
        number += 1
        name = f"{plain[:27]}~{number}"
    taken.add(name.lower())
    return name


def write_workbook(tables: Path, target: Path, about: list[str], banner: str = "") -> None:
    """A sheet per CSV file in `tables`. Text is written as text, so none of it can be a formula.

    The sheet `about` comes last, or first if it has a `banner` to show.
    """
    files = sorted(tables.glob("*.csv"), key=lambda path: (path.stem != "centers", path.stem))
    taken = {"about"}
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        bold = book.add_format({"bold": True})
        if banner:
            book.add_worksheet("about").write_string(0, 0, banner, bold)
        for path in files:
            sheet = book.add_worksheet(_sheet_name(path.stem, taken))
            with path.open(encoding="utf-8", newline="") as file:
                lines = list(csv.reader(file))
            for i, line in enumerate(lines):
                for j, cell in enumerate(line):
                    if i and NUMBER.fullmatch(cell) and lines[0][j] not in LABELS:
                        sheet.write_number(i, j, float(cell))
                    elif cell:
                        text = cell[1:] if defused(cell[1:]) == cell else cell
                        sheet.write_string(i, j, text, None if i else bold)
            sheet.freeze_panes(1, 1)
            sheet.autofit()
        notes = book.get_worksheet_by_name("about") or book.add_worksheet("about")
        for i, sentence in enumerate(about + HOW_TO_READ, 1 if banner else 0):
            notes.write_string(i, 0, sentence)
    write_whole(target, content.getvalue())

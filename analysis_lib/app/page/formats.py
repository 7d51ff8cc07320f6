"""Numbers and users' text, written for people and for spreadsheets."""

import html
import math
import re
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path

import pandas as pd

from analysis_lib.files import write_whole

Formats = str | Mapping[str, str]
_FORMULA = re.compile(r"\s*[=+\-@\t\r]")
_CODE = re.compile(r"(?<!\w)`([^`]+)`(?!\w)")  # not the mark in a name such as St John`s
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")


def number(value: object, spec: str = ".3f", missing: str = "undefined") -> str:
    """A value as text. `spec` is a Python format, "p" for a p-value, or "journal"."""
    if not isinstance(value, Real) or isinstance(value, bool):
        return missing if value is None or value is pd.NA else str(value)
    if value != value:
        return missing
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if spec == "p":
        return "<0.001" if float(value) < 0.001 else f"{float(value):.3f}"
    if spec == "journal":
        spec = _journal(abs(float(value)))
    text = format(float(value), f"z{spec}")
    return f"{float(text):,.0f}" if "e+0" in text else text


def _journal(size: float) -> str:
    """The format for about three digits, with more where a ratio would round to exactly one."""
    if 0 < abs(size - 1) < 0.005:
        return ".4f"
    if size == 0 or size >= 0.1:
        return ",.0f" if size >= 100 else ".1f" if size >= 10 else ".2f"
    return ".3f" if size >= 0.01 else ".4f" if size >= 0.0001 else ".1e"


def formatted(table: pd.DataFrame, formats: Formats = ".3f") -> pd.DataFrame:
    """Every cell as text. `formats` is one spec, or one per column; p-values have their own."""
    default, own = (formats, {}) if isinstance(formats, str) else (".3f", formats)
    replicates = table.attrs.get("replicates_per_center")
    if replicates and "p_value" in table:
        # With no replicate beyond the null, a bootstrap's p-value is only known to be under this.
        least = f"<{math.ceil(2000 / replicates) / 1000:.3f}"
        table = table.astype(object).replace({"p_value": {0: least}})
    specs = [
        own.get(name, "p" if re.search("p[_-]value", str(name)) else default) for name in table
    ]
    cells = [
        [number(value, spec, missing="") for value, spec in zip(row, specs, strict=True)]
        for row in table.astype(object).to_numpy()
    ]
    return pd.DataFrame(cells, index=table.index, columns=table.columns)


def escape(text: object) -> str:
    """Text as HTML, which neither a browser nor JupyterLab's MathJax will interpret."""
    return html.escape(str(text)).replace("$", "<span>$</span>")


def prose(text: object) -> str:
    """A sentence as HTML, in which a name between backticks is set as code."""
    return _CODE.sub(r"<code>\1</code>", escape(text))


def html_table(table: pd.DataFrame, caption: str = "") -> str:
    """A table of text cells as HTML. An outer row label that repeats is written once."""
    depth = table.index.nlevels
    heads = [(' class="label"', name or "") for name in table.index.names]
    heads += [("", name) for name in table]
    lines = [
        "".join(
            f'<th scope="col"{kind}>{escape(str(name).replace("_", " "))}</th>'
            for kind, name in heads
        )
    ]
    above: tuple = ()
    for key, cells in zip(table.index, table.to_numpy(), strict=True):
        labels = key if depth > 1 else (key,)
        shown = [
            "" if k < depth - 1 and labels[: k + 1] == above[: k + 1] else v
            for k, v in enumerate(labels)
        ]
        row = "".join(f'<th scope="row">{escape(label)}</th>' for label in shown)
        lines.append(row + "".join(f"<td>{prose(cell)}</td>" for cell in cells))
        above = labels
    head, *body = (f"<tr>{line}</tr>" for line in lines)
    title = f"<caption>{prose(caption)}</caption>" if caption else ""
    return f"<table>{title}<thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"


def defused(value: object) -> object:
    """The value, with a leading apostrophe if a spreadsheet would run it as a formula."""
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if risky else value


def save_csv(table: pd.DataFrame, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, csv_text(table))


def csv_text(table: pd.DataFrame) -> str:
    """A table as CSV, at full precision, and safe to open in a spreadsheet."""
    names = [name or "" for name in table.index.names]
    labels = table.index.set_names(range(len(names))).to_frame(index=False)
    flat = pd.concat([labels, table.reset_index(drop=True)], axis=1, ignore_index=True)
    text = flat.select_dtypes(exclude="number").columns
    flat[text] = flat[text].astype(object).map(defused)
    header = [str(defused(name)) for name in [*names, *table.columns]]
    return flat.to_csv(index=False, header=header, lineterminator="\n")

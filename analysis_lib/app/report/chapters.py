"""An executed notebook as a chapter of HTML: prose and results, without the code."""

import html
import re
from pathlib import Path
from typing import Any, NamedTuple

import mistune
from latex2mathml.converter import convert
from markupsafe import Markup

from analysis_lib.app.report.notebooks import read_notebook

WIDGET = "application/vnd.jupyter.widget-view+json"


class Chapter(NamedTuple):
    anchor: str
    title: str
    body: Markup


class _Prose(mistune.HTMLRenderer):
    """Formulas become MathML, which browsers draw without a script or a network."""

    def heading(self, text: str, level: int, **attrs: Any) -> str:
        return super().heading(text, level + 1)

    def block_math(self, text: str) -> str:
        return f'<div class="wide">{convert(text, display="block")}</div>'

    def inline_math(self, text: str) -> str:
        return str(convert(text))


_markdown = mistune.create_markdown(renderer=_Prose(), plugins=["math", "table"])


def read_chapter(path: Path) -> Chapter:
    cells = read_notebook(path).cells
    parts = []
    for cell in cells:
        if "working" in cell.metadata.get("tags", []):  # prose about code, which is not shown
            continue
        if cell.cell_type == "markdown":
            parts.append(str(_markdown(cell.source)))
        else:
            parts += [_output(output) for output in cell.get("outputs", []) if "data" in output]
    body = "\n".join(parts).replace("<table>", '<div class="wide"><table>')
    body = body.replace("</table>", "</table></div>")
    body = re.sub(r"<h2>.*?</h2>", "", body, count=1)  # the title stands outside the chapter
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    heading = re.search(r"^#+ +(.+)", prose, re.MULTILINE)
    anchor = "chapter-" + re.sub(r"[^A-Za-z0-9_]", "-", path.stem)
    return Chapter(anchor, heading[1] if heading else path.stem, Markup(body))


def _output(output: Any) -> str:
    data = output["data"]
    if "image/png" in data:
        alt = html.escape(
            html.unescape(output["metadata"].get("image/png", {}).get("alt", "Figure"))
        )
        return f'<img alt="{alt}" src="data:image/png;base64,{data["image/png"].strip()}">'
    if WIDGET in data or output["metadata"].get("centerprofile") is False:
        return ""
    return str(data.get("text/html") or f"<pre>{html.escape(data.get('text/plain', ''))}</pre>")

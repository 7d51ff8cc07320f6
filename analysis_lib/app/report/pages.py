"""Filling the HTML templates."""

from pathlib import Path
from typing import Any

import jinja2

from analysis_lib.app.page.formats import number, prose
from analysis_lib.app.report.verdicts import count_text
from analysis_lib.metrics.limits import CORRECTION
from analysis_lib.patients.words import capitalized
from analysis_lib.version import __version__

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(capitalize=capitalized, counted=count_text, number=number, prose=prose)
_TEMPLATES.globals.update(version=__version__, correction=CORRECTION)


def write_page(path: Path, template: str, **values: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(_TEMPLATES.get_template(template).render(**values), encoding="utf-8")

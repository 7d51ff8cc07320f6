"""One run: from a study to its output folder."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from analysis_lib.data.study.study import Study
from analysis_lib.display.page import Page
from analysis_lib.metrics.catalog import METRICS, side_by_side
from analysis_lib.report.chapters import read_chapter
from analysis_lib.report.folder import MANIFEST, require_free, staged
from analysis_lib.report.manifest import write_manifest
from analysis_lib.report.notebooks import execute, settle_parameters
from analysis_lib.report.pages import write_page
from analysis_lib.resources import NOTEBOOKS


def run_study(
    study: Study,
    out: Path,
    parameters: Mapping[str, Any] | None = None,
    progress: Callable[[str], None] = lambda line: None,
) -> Path:
    """Run the notebooks on a study, and return the report's path.

    Nothing in `out` changes unless the whole run succeeds.
    """
    notebooks = sorted(NOTEBOOKS.glob("0*.ipynb"))
    options = settle_parameters(notebooks, parameters or {})
    require_free(out, ["report.html", MANIFEST, *(f"notebooks/{path.name}" for path in notebooks)])
    tables = {name: metric.table(study, options) for name, metric in METRICS.items()}
    with staged(out) as (folder, scratch):
        places = {"study_file": study.path, "data_file": study.files[0], "output_dir": folder}
        injected = options | {name: str(path.absolute()) for name, path in places.items()}
        progress(f"Running {len(notebooks)} notebooks")
        execute(notebooks, folder / "notebooks", scratch, injected, progress)
        Page(folder).save(side_by_side(tables), "centers")
        chapters = [read_chapter(folder / "notebooks" / path.name) for path in notebooks]
        write_page(
            folder / "report.html",
            "report.html",
            title=study.title,
            synthetic=study.spec.synthetic,
            chapters=chapters,
        )
        write_manifest(folder, study, options)
    return out / "report.html"

"""One run: from a study to its output folder."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from analysis_lib.data.study.study import Study
from analysis_lib.display.page import Page
from analysis_lib.errors import InputError, require_choice
from analysis_lib.metrics.catalog import FIVE, METRICS, metric_tables, side_by_side
from analysis_lib.rates.study import RatesStudy
from analysis_lib.replication import Runner
from analysis_lib.report.center_pages import write_center_pages
from analysis_lib.report.chapters import read_chapter
from analysis_lib.report.folder import MANIFEST, require_free, staged
from analysis_lib.report.manifest import write_manifest
from analysis_lib.report.notebooks import execute, settle_parameters
from analysis_lib.report.pages import write_page
from analysis_lib.report.summary import summary
from analysis_lib.report.workbook import write_workbook
from analysis_lib.resources import NOTEBOOKS

# Each companion's notebook, and the metrics that it adds to the table of centers.
COMPANIONS = {
    "srr": ("direct_standardization", ("srr",)),
    "funnel": ("funnel_plots", ("funnel", "follow_up_funnel")),
    "risk_standardized_rate": ("hierarchical_model", ("risk_standardized_rate",)),
    "regulators": ("regulators", ()),
    "all_metrics": ("all_metrics", FIVE),
}


def plan(
    study: Study | RatesStudy, companions: Iterable[str]
) -> tuple[list[Path], tuple[str, ...]]:
    """The notebooks to run and the metrics to tabulate. A binary outcome has only one of each."""
    if isinstance(study, RatesStudy):
        return [NOTEBOOKS / "companions" / "waitlist_rates.ipynb"], ()
    wanted = {*companions, *study.spec.companions}
    for name in wanted:
        require_choice("A companion", name, COMPANIONS)
    notebooks, metrics = sorted(NOTEBOOKS.glob("0*.ipynb")), {"smr", "excess_survival"}
    if not study.cohort.timed:
        notebooks, metrics, wanted = [], set(), {"risk_standardized_rate"}
    for name, (notebook, added) in COMPANIONS.items():
        if name in wanted:
            notebooks.append(NOTEBOOKS / "companions" / f"{notebook}.ipynb")
            metrics.update(added)
    return notebooks, tuple(name for name in METRICS if name in metrics)


def run_study(
    study: Study | RatesStudy,
    out: Path,
    parameters: Mapping[str, Any] | None = None,
    progress: Callable[[str], None] = lambda line: None,
    *,
    companions: Iterable[str] = (),
    center_pages: bool = False,
) -> Path:
    """Run the notebooks on a study, and return the report's path.

    Nothing in `out` changes unless the whole run succeeds.
    """
    notebooks, metrics = plan(study, companions)
    if center_pages and not metrics:
        raise InputError("A study of rates has no centers to write pages for.")
    options = settle_parameters(notebooks, parameters or {}) | {"min_count": study.spec.min_count}
    require_free(out, ["report.html", MANIFEST, *(f"notebooks/{path.name}" for path in notebooks)])
    with staged(out) as (folder, scratch):
        page, overview = Page(folder, options["min_count"]), None
        if isinstance(study, Study):
            # The notebooks find these bootstrap replicates in the checkpoint, and do not redo them.
            tables = metric_tables(study, metrics, options | {"runner": Runner(checkpoint=scratch)})
            overview = summary(study, tables, options, page.hide)
            tables = {name: page.hide.centers(table) for name, table in tables.items()}
            page.save(side_by_side(tables), "centers")
            if center_pages:
                progress(f"Writing {len(study.cohort.centers):,} pages")
                page.save(
                    write_center_pages(study, tables, options, page.hide, folder / "centers"),
                    "center_pages",
                )

        places = {
            "study_file": study.path,
            "data_file": study.files[0],
            "output_dir": folder,
            "cache_dir": scratch,
        }
        injected = {name: str(path.absolute()) for name, path in places.items()} | {"quick": False}
        progress(f"Notebooks to run: {len(notebooks)}")
        execute(notebooks, folder / "notebooks", scratch, options | injected, progress)

        chapters = [read_chapter(folder / "notebooks" / path.name) for path in notebooks]
        synthetic = study.spec.synthetic
        write_page(
            folder / "report.html",
            "report.html",
            title=study.title,
            synthetic=synthetic,
            summary=overview,
            chapters=chapters,
        )
        about = [
            study.title,
            "Each sheet is a file in tables/.",
            "The data are synthetic." * synthetic,
        ]
        write_workbook(folder / "tables", folder / "tables.xlsx", about)
        write_manifest(folder, study, options)
    return out / "report.html"

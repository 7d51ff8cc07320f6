"""One run: from a study to its output folder."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any

from analysis_lib.app.page.formats import save_csv
from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.app.report import copies
from analysis_lib.app.report.center_pages import write_center_pages
from analysis_lib.app.report.chapters import read_chapter
from analysis_lib.app.report.folder import RUN, require_free, require_own, staged
from analysis_lib.app.report.kernel import Kernels
from analysis_lib.app.report.manifest import fingerprints, write_manifest
from analysis_lib.app.report.notebooks import (
    put_on_top,
    settle_parameters,
    start_notebooks,
    wait_for,
)
from analysis_lib.app.report.pages import write_page
from analysis_lib.app.report.plan import COMPANIONS, companion, plan_for
from analysis_lib.app.report.summary import summary
from analysis_lib.app.report.workbook import write_workbook
from analysis_lib.app.resources import NOTEBOOKS
from analysis_lib.app.study.catalog import metric_tables, side_by_side
from analysis_lib.app.study.choice import hand_over
from analysis_lib.app.study.rates import RatesStudy
from analysis_lib.app.study.study import Study
from analysis_lib.errors import InputError
from analysis_lib.replication import Runner
from analysis_lib.version import __version__


def plan(
    study: Study | RatesStudy, companions: Iterable[str]
) -> tuple[list[Path], tuple[str, ...]]:
    """The notebooks to run and the metrics to tabulate."""
    return plan_for(study, companions)[:2]


def run_study(
    study: Study | RatesStudy,
    out: Path,
    parameters: Mapping[str, Any] | None = None,
    progress: Callable[[str], None] = lambda line: None,
    *,
    companions: Iterable[str] = (),
    center_pages: bool = False,
    notebooks: Path | None = None,
    kernels: Kernels | None = None,
) -> Path:
    """Run the notebooks on a study, and return the report's path.

    `notebooks` is a folder with the user's own copies, and chapters that they add. `kernels` are
    ones that were started early. Nothing in `out` changes unless the whole run succeeds.
    """
    built_in, metrics, left_out = plan_for(study, companions)
    if center_pages and not metrics:
        raise InputError("A study of rates has no centers to write pages for.")
    chosen = built_in if notebooks is None else copies.with_copies(built_in, notebooks)
    edited = copies.edited_defaults(chosen, built_in) if notebooks else {}
    min_count = max(study.spec.min_count, edited.pop("min_count", 0))
    stricter: Any = study.spec.model_copy(update={"min_count": min_count})
    study = replace(study, spec=stricter)
    of_metrics = [companion(COMPANIONS[name][0]) for name in metrics if name in COMPANIONS]
    options = settle_parameters([*of_metrics, *chosen, *built_in], edited | dict(parameters or {}))
    options["min_count"] = min_count

    require_own(out, RUN, [*study.files, study.path, *chosen])
    require_free(out, ["report.html", *(f"notebooks/{path.name}" for path in chosen)])
    with staged(out) as (folder, scratch), kernels or Kernels(scratch, len(chosen)) as pool:
        sources = fingerprints(study, chosen)
        unused = "" if notebooks else copies.unused_copies(built_in, study.path.parent)
        if unused:
            progress(unused)
        hide = Suppression(min_count, study.cohort if isinstance(study, Study) else None)
        places = {
            "study_file": study.path,
            "data_file": study.files[0],
            "output_dir": folder,
            "cache_dir": scratch,
        }
        injected = {name: str(path.absolute()) for name, path in places.items()} | {"quick": False}
        progress(f"Notebooks to run: {len(chosen)}")

        def start(these: list[Path], name: str) -> dict[Future, Path]:
            if not these:
                return {}
            private = scratch / name
            private.mkdir()
            handed = hand_over(study, private)
            return start_notebooks(pool, these, folder / "notebooks", options | injected, handed)

        # The thesis's chapters run while the tables are made. The other notebooks wait, so that
        # they find the tables' fits on the study and the bootstrap's replicates in the checkpoint.
        chapters = [path for path in chosen if path.parent == NOTEBOOKS]
        running = start(chapters[::-1], "chapters")  # the later ones take longer
        settings = options | {"runner": Runner(checkpoint=scratch)}
        tables = metric_tables(study, metrics, settings) if isinstance(study, Study) else {}
        running |= start([path for path in chosen if path not in chapters], "companions")
        overview = summary(study, tables, options, hide) if isinstance(study, Study) else None
        wait_for(pool, running, progress)

        pages = {}
        if isinstance(study, Study):
            shown = {name: hide.table(table) for name, table in tables.items()}
            if "stress_test" in shown:
                save_csv(shown.pop("stress_test"), folder / "tables/verdicts.csv")
            save_csv(side_by_side(shown), folder / "tables/centers.csv")
            if center_pages:
                progress(f"Writing {len(study.cohort.centers):,} pages")
                files = write_center_pages(study, tables, options, hide, folder / "centers")
                save_csv(files, folder / "tables/center_pages.csv")
                pages = files["page"].to_dict()
        _write_report(study, folder, chosen, summary=overview, pages=pages, left_out=left_out)
        write_manifest(folder, study, options, sources)
    return out / "report.html"


def _write_report(
    study: Study | RatesStudy, folder: Path, notebooks: list[Path], **values: Any
) -> None:
    draft = study.banner if isinstance(study, Study) else ""
    write_page(
        folder / "report.html",
        "report.html",
        title=study.title,
        draft=draft,
        synthetic=study.spec.synthetic,
        chapters=[read_chapter(folder / "notebooks" / path.name) for path in notebooks],
        **values,
    )
    about = [
        study.title,
        f"Made with centerprofile {__version__}. Each sheet is a file in tables/.",
    ]
    if study.spec.synthetic:
        about.append("The data are synthetic.")
    write_workbook(folder / "tables", folder / "tables.xlsx", about, draft)
    for path in notebooks if draft else ():
        put_on_top(folder / "notebooks" / path.name, draft)

"""Commands that set a study up: init, check, preset, new and synthesize."""

import csv
import sys
from pathlib import Path
from typing import Any

import click

from analysis_lib.app.cli.shared import PATH, data_option, emit, open_rates_study, with_default
from analysis_lib.app.report.folder import require_writable
from analysis_lib.app.resources import PRESETS, copy_starter
from analysis_lib.errors import InputError, quietly
from analysis_lib.files import write_whole


def _names(context: click.Context, option: click.Parameter, text: str | None) -> list[str] | None:
    """A list with commas. A name that holds a comma goes in quotation marks."""
    if text is None:
        return None
    cells = next(csv.reader([text], skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()]


def _draft(data: Path, folder: Path, given: dict[str, Any]) -> str:
    """The text of a study file. If the data hold several organs, a person at a terminal chooses."""
    from analysis_lib.app.study.draft import draft_study
    from analysis_lib.app.study.recognition import SeveralOrgans

    try:
        return draft_study(data, folder, **given)
    except SeveralOrgans as error:
        if not sys.stdin.isatty():
            raise
        question = f"{data.name} holds several organs. Which is the study about?"
        chosen = click.prompt(question, type=click.Choice(error.presets), err=True)
        return draft_study(data, folder, **given | {"preset": chosen})


@click.command()
@click.argument("data", type=PATH)
@click.option("--out", type=PATH, help="Write the draft to this new file. [default: print it]")
@click.option(
    "--preset", type=click.Choice(list(PRESETS)), help="For a registry's file with several organs."
)
@click.option("--center", help="The column that names the center.")
@click.option("--time", help="The column with the follow-up time.")
@click.option("--event", help="The column that says whether follow-up ended in the event.")
@click.option("--horizon", type=float, help="Where follow-up is cut, in the unit of the time.")
@click.option("--covariates", callback=_names, help="The columns to adjust for, as a,b,c.")
@click.option("--outcome", help="A binary outcome, in place of --time, --event and --horizon.")
@click.option("--entry", help="The column with the time at which observation began.")
@click.option("--event-values", callback=_names, help="The event's codes, unless it is 1 or yes.")
@click.option("--competing-values", callback=_names, help="The codes of competing events.")
def init(data: Path, out: Path | None, **given: Any) -> None:
    """Write a study file for a data file. It guesses the roles that no option gives.

    With any guess the study is a draft, in which no flag is firm until you confirm it.
    """
    if out is None:
        emit(_draft(data, Path(), given))
        return
    if out.exists():
        raise InputError(f"{str(out)!r} exists already. Choose another --out.")
    require_writable(out.parent)
    text = _draft(data, out.parent, given)
    write_whole(out, text)
    step = (
        "It is a draft: review each GUESS and TO DO, then" if "\ndraft: true\n" in text else "Next"
    )
    emit(f"Wrote {out}. {step}: centerprofile check {out}\n")


@click.command()
@click.argument("study", type=PATH)
@data_option
def check(study: Path, data: Path | None) -> None:
    """Explain what a study would analyse, and list all that is wrong with it.

    Like error messages, this is for the analyst: it may quote values and lines of the data.
    """
    from analysis_lib.app.report.cautions import remedies
    from analysis_lib.app.report.checkup import (
        checkup,
        conclusion,
        model_checkup,
        rates_checkup,
        unused_checkup,
    )
    from analysis_lib.app.report.plan import plan_for
    from analysis_lib.app.study.catalog import study_table
    from analysis_lib.app.study.rates import is_rates_study
    from analysis_lib.app.study.study import load_study
    from analysis_lib.metrics.metric import refusal

    if is_rates_study(study):
        emit(rates_checkup(open_rates_study(study, data)))
        return
    with quietly():
        loaded = load_study(study, data)
    emit(checkup(loaded))
    plan = plan_for(loaded, ())
    if "smr" not in plan.metrics:
        emit(f"Warning: Not in the report: {plan.left_out[0]}\n")
    needed = {*plan.metrics} - {"stress_test", "cusum"}
    if "smr" in needed and not refusal("funnel", loaded.cohort):
        needed.add("funnel")  # for its pooled model, and its benchmark
    quickly = {"rule": "published", "bootstrap": 0}
    tables = {name: study_table(loaded, name, quickly) for name in sorted(needed)}
    tables.pop("follow_up_funnel", None)  # its notes under that rule are not the report's
    emit("".join(f"{text}\n" for text in remedies(tables, loaded.words)))
    if "smr" in needed and not refusal("model_checks", loaded.cohort):
        emit(model_checkup(loaded))
        if loaded.cohort.event.any():
            emit(unused_checkup(loaded))
    emit(conclusion(loaded))


@click.command()
@click.argument("name", type=click.Choice(list(PRESETS)))
def preset(name: str) -> None:
    """Print a preset, which is a study file that you can copy and edit."""
    from analysis_lib.app.study.document import preset_text

    emit(preset_text(name))


@click.command()
@click.argument("folder", type=PATH)
def new(folder: Path) -> None:
    """Copy the notebooks, the lesson and two example studies into FOLDER."""
    copy_starter(folder)
    emit(
        f"Wrote {folder}. From there, `jupyter lab notebooks` opens the notebooks (JupyterLab "
        "is in the `lab` extra), on the study that notebooks/study_file.txt names. `centerprofile "
        "run study.yml --notebooks notebooks` makes a report from them.\n"
    )


@click.command()
@click.argument("folder", type=PATH)
@with_default("--patients", default=65_266, help="In centers of 25 or more.")
@with_default("--centers", default=201, help="With 25 patients or more.")
@with_default("--small-centers", default=41)
@with_default("--center-sd", default=0.25, help="Of the true log hazard ratios.")
@with_default("--event-rate", default=0.106, help="Over the whole follow-up.")
@with_default("--seed", default=2023)
def synthesize(folder: Path, **settings: Any) -> None:
    """Write a synthetic kidney cohort, its true effects and its study file."""
    from analysis_lib.app.validation.files import write_kidney
    from analysis_lib.synthetic.kidney import kidney_cohort

    require_writable(folder)
    # Only a synthetic cohort has its true effects beside it.
    if (folder / "kidney.csv.gz").exists() and not (folder / "kidney_effects.csv").exists():
        raise InputError(
            f"{str(folder)!r} has a kidney.csv.gz that this command did not write. Choose another "
            "folder."
        )
    emit(f"Wrote {write_kidney(kidney_cohort(**settings), folder)}\n")

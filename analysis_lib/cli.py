"""The `centerprofile` command. A command imports heavy libraries only if it needs them."""

import shutil
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from analysis_lib.data.exclusions import account
from analysis_lib.data.study.study import PRESETS, Study, load_study
from analysis_lib.display.formats import csv_text
from analysis_lib.errors import InputError, quietly, require_choice
from analysis_lib.metrics.catalog import METRICS
from analysis_lib.rates.study import RatesStudy, is_rates_study, load_rates_study
from analysis_lib.replication import Runner

PATH = click.Path(path_type=Path)
data_option = click.option("--data", type=PATH, help="A data file in place of the study's own.")
workers_option = click.option(
    "--workers", type=int, help="Processes for replicates. [default: every core]"
)

scheduler_option = click.option(
    "--scheduler", help="A Dask scheduler's address, to run the replicates there."
)
min_count_option = click.option(
    "--min-count", default=0, help="Hide counts of patients or events under this."
)


def tell(line: str) -> None:
    click.echo(line, err=True)


def emit(text: str) -> None:
    """Write to standard output as UTF-8, whatever the console's code page."""
    click.echo(text.encode(), nl=False)


def open_study(path: Path | None, data: Path | None) -> Study:
    """Load a study, and say who is in it and what deserves a look."""
    if path and is_rates_study(path):
        raise InputError(f"{path.name} is a study of rates: use `centerprofile rates`.")
    with quietly():
        study = load_study(path, data)
    introduce(study, [str(study.cohort.exclusions)])
    return study


def open_rates_study(path: Path | None, data: Path | None) -> RatesStudy:
    with quietly():
        study = load_rates_study(path, data)
    introduce(
        study, [f"{name.capitalize()}: {account(t.steps)}" for name, t in study.tables.items()]
    )
    return study


def introduce(study: Study | RatesStudy, accounts: list[str]) -> None:
    warned = [f"Warning: {caution}" for caution in study.cautions]
    tell("\n".join(["The data are synthetic."] * study.spec.synthetic + accounts + warned))


@contextmanager
def resumable(out: Path, workers: int | None, scheduler: str | None) -> Iterator[Runner]:
    """A runner whose finished replicates stay under `out` until the whole command succeeds."""
    yield Runner(workers, scheduler, out / ".replicates")
    shutil.rmtree(out / ".replicates", ignore_errors=True)


class Commands(click.Group):
    """Turns a user's error into a short message and exit status 2."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            for line in str(error).splitlines():
                tell(f"Error: {line}")
            ctx.exit(2)
        except KeyboardInterrupt:
            tell("Interrupted. Earlier results are unchanged.")
            ctx.exit(130)


@click.group(cls=Commands)
@click.version_option(package_name="centerprofile")
def commands() -> None:
    """Judge care providers on survival."""


@commands.command()
@click.argument("study", type=PATH, required=False)
@click.option("--out", type=PATH, default="results", show_default=True, help="The output folder.")
@data_option
@click.option(
    "-p",
    "--parameter",
    "parameters",
    nargs=2,
    multiple=True,
    metavar="NAME VALUE",
    help="Set a notebook parameter, as in -p classes 10.",
)
@click.option("--all", "everything", is_flag=True, help="Add the companion notebooks.")
def run(
    study: Path | None,
    out: Path,
    data: Path | None,
    parameters: tuple[tuple[str, str], ...],
    everything: bool,
) -> None:
    """Run the notebooks and write the report. Without STUDY: the synthetic kidney cohort."""
    from analysis_lib.report.notebooks import NotebookError
    from analysis_lib.report.run import COMPANIONS, run_study

    companions = list(COMPANIONS) * everything
    loaded = (open_rates_study if study and is_rates_study(study) else open_study)(study, data)
    try:
        report = run_study(loaded, out, dict(parameters), tell, companions=companions)
    except NotebookError as error:
        tell(f"Error: {error}\nEarlier results are unchanged.")
        sys.exit(2 if error.users_fault else 1)
    click.echo(f"Wrote {report}")


@commands.command()
@click.argument("study", type=PATH, required=False)
@click.option(
    "--metric",
    help=f"One of {', '.join(METRICS)}. [default: smr, or for a binary outcome the rate]",
)
@data_option
@click.option("--alpha", type=float, help="The tests' level. [default: 0.05]")
@click.option("--rule", help="calibrated (default) or published.")
@click.option("--adjust", help="none (default), bonferroni, benjamini-hochberg or empirical-null.")
@click.option("--benchmark", help="For smr: stratified (default) or pooled.")
@click.option("--classes", type=int, help="For excess_survival: risk classes. [default: 5]")
@click.option(
    "--variance",
    help="For excess_survival: huffer (default), martingale or estimating_equation. "
    "For srr: full (default) or fast.",
)
@click.option("--reference", help="For excess_survival: centers (default) or patients.")
@click.option("--censored", help="For risk_standardized_rate: exclude (default) or survivor.")
@click.option(
    "--bootstrap", type=int, help="Replicates, for a metric that resamples. [default: 1000]"
)
@click.option("--seed", type=int, help="For a metric that resamples. [default: 0]")
@workers_option
def table(
    study: Path | None, metric: str | None, data: Path | None, workers: int | None, **options: Any
) -> None:
    """Print one metric's table as CSV."""
    loaded = open_study(study, data)
    metric = (metric or ("smr" if loaded.cohort.timed else "risk_standardized_rate")).replace(
        "-", "_"
    )
    require_choice("--metric", metric, METRICS)
    options = {name: value for name, value in options.items() if value is not None}
    for name in options:
        if name not in METRICS[metric].options:
            raise InputError(f"--{name} does not apply to the metric {metric}.")
    emit(csv_text(METRICS[metric].table(loaded, options | {"runner": Runner(workers)})))


@commands.command()
@click.argument("study", type=PATH, required=False)
@data_option
@click.option(
    "--show",
    type=click.Choice(["rates", "scenarios", "iterations", "diagnostics", "validation"]),
    help="Which table. [default: rates, or scenarios if there is no historic cohort]",
)
def rates(study: Path | None, data: Path | None, show: str | None) -> None:
    """Print event rates as CSV. Without STUDY: the synthetic waiting list."""
    loaded = open_rates_study(study, data)
    simulated = "simulations" in loaded.tables
    tables = {
        "rates": lambda: loaded.historic.rates,
        "scenarios": lambda: loaded.simulations.summary(loaded.thresholds),
        "iterations": lambda: loaded.simulations.rates,
        "diagnostics": lambda: (
            loaded.simulations.quality(loaded.thresholds)
            if simulated
            else loaded.historic.diagnostics
        ),
        "validation": lambda: loaded.validation.reset_index(),
    }
    result = tables[show or ("rates" if "historic" in loaded.tables else "scenarios")]()
    emit(csv_text(result.set_index(result.columns[0])))


@commands.command()
@click.argument("data", type=PATH)
@click.option("--out", type=PATH, help="Write the draft to this new file. [default: print it]")
def init(data: Path, out: Path | None) -> None:
    """Draft a study file for a data file, with its guesses marked."""
    from analysis_lib.data.study.draft import draft_study

    if out is None:
        emit(draft_study(data, Path()))
        return
    if out.exists():
        raise InputError(f"{str(out)!r} exists already. Choose another --out.")
    out.write_text(draft_study(data, out.parent), encoding="utf-8")
    click.echo(f"Wrote {out}. Review the lines marked GUESS, then: centerprofile check {out}")


@commands.command()
@click.argument("study", type=PATH)
@data_option
def check(study: Path, data: Path | None) -> None:
    """Explain what a study would analyse, and list all that is wrong with it."""
    from analysis_lib.display.checkup import checkup

    if is_rates_study(study):
        open_rates_study(study, data)
        emit("The study is ready to run.\n")
        return
    with quietly():
        loaded = load_study(study, data)
    emit(checkup(loaded))
    if loaded.cohort.timed:
        _ = loaded.cohort.stratified_fit, loaded.cohort.pooled_fit
        METRICS["funnel"].table(loaded, {"rule": "published"})
    else:
        METRICS["risk_standardized_rate"].table(loaded, {"bootstrap": 0})
    emit("\nThe risk models converge. The study is ready to run.\n")


@commands.command()
@click.argument("name", type=click.Choice(list(PRESETS)))
def preset(name: str) -> None:
    """Print a preset, which is a study file that you can copy and edit."""
    emit(PRESETS[name].read_text(encoding="utf-8"))


@commands.command()
@click.argument("study", type=PATH, required=False)
@data_option
@click.option(
    "--out", type=PATH, default="results/calibration", show_default=True, help="The output folder."
)
@click.option(
    "--hazard-ratio",
    "hazard_ratios",
    multiple=True,
    default=[1.5],
    show_default=True,
    help="An effect to measure the power for. Repeat it for more.",
)
@click.option(
    "--replicates", default=100, show_default=True, help="For each hazard ratio, and for none."
)
@click.option("--seed", default=0, show_default=True)
@click.option("--alpha", default=0.05, show_default=True, help="The tests' level.")
@click.option(
    "--power", default=0.8, show_default=True, help="At which an effect counts as detectable."
)
@min_count_option
@workers_option
@scheduler_option
def calibrate(
    study: Path | None,
    data: Path | None,
    out: Path,
    min_count: int,
    workers: int | None,
    scheduler: str | None,
    **settings: Any,
) -> None:
    """Measure false flags and power on the study's own centers, case mix and follow-up."""
    from analysis_lib.report.calibration import calibration_report

    loaded = open_study(study, data)
    with resumable(out, workers, scheduler) as runner:
        emit(calibration_report(loaded, out, min_count, runner, settings))


@commands.command()
@click.argument("names", nargs=-1)
@click.option(
    "--out", type=PATH, default="results/simulations", show_default=True, help="The output folder."
)
@click.option("--quick", is_flag=True, help="A few replicates only.")
@workers_option
@scheduler_option
def simulate(
    names: tuple[str, ...], out: Path, quick: bool, workers: int | None, scheduler: str | None
) -> None:
    """Run the simulation studies NAMES, or all, and write their summary tables."""
    from analysis_lib.simulation import studies

    for name in names:
        require_choice("A simulation study", name, studies.STUDIES)
    with resumable(out, workers, scheduler) as runner:
        for name in names or studies.STUDIES:
            click.echo(f"Wrote {studies.store(name, studies.simulate(name, runner, quick), out)}")


@commands.command()
@click.argument("folder", type=PATH)
@click.option("--patients", default=65_266, show_default=True, help="In centers of 25 or more.")
@click.option("--centers", default=201, show_default=True, help="With 25 patients or more.")
@click.option("--small-centers", default=41, show_default=True)
@click.option("--center-sd", default=0.25, show_default=True, help="Of the true log hazard ratios.")
@click.option("--event-rate", default=0.106, show_default=True, help="Over the whole follow-up.")
@click.option("--seed", default=2023, show_default=True)
def synthesize(folder: Path, **settings: Any) -> None:
    """Write a synthetic kidney cohort, its true effects and its study file."""
    from analysis_lib.simulation.files import write_kidney
    from analysis_lib.simulation.kidney import kidney_cohort

    click.echo(f"Wrote {write_kidney(kidney_cohort(**settings), folder)}")


def main() -> None:
    warnings.formatwarning = lambda message, *where, **source: f"Warning: {message}\n"
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as after Ctrl-C
    commands(prog_name="centerprofile")

"""Commands that simulate: calibrate and simulate."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from analysis_lib.app.cli.shared import (
    PATH,
    data_option,
    emit,
    min_count_option,
    open_study,
    scheduler_option,
    study_argument,
    with_default,
    workers_option,
)
from analysis_lib.app.report.folder import require_unread, require_writable
from analysis_lib.errors import require_choice

if TYPE_CHECKING:
    from analysis_lib.replication import Runner


@contextmanager
def resumable(out: Path, workers: int | None, scheduler: str | None) -> Iterator["Runner"]:
    """A runner whose finished replicates stay under `out` until the whole command succeeds."""
    from analysis_lib.replication import Runner

    yield Runner(workers, scheduler, out / ".replicates")
    shutil.rmtree(out / ".replicates", ignore_errors=True)


@click.command()
@study_argument
@data_option
@with_default("--out", type=PATH, default="results/calibration", help="The output folder.")
@with_default(
    "--hazard-ratio",
    "hazard_ratios",
    multiple=True,
    default=[1.5],
    help="An effect to measure the power for. Repeat it for more.",
)
@with_default("--replicates", default=100, help="For each hazard ratio, and for none.")
@with_default("--seed", default=0)
@with_default("--alpha", default=0.05, help="The tests' level.")
@with_default("--power", default=0.8, help="At which an effect counts as detectable.")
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
    from analysis_lib.app.report.calibration import calibration_report

    names = ["flag_rates.csv", "detectable.csv"]
    require_writable(out, names)
    loaded = open_study(study, data, min_count)
    require_unread([out / name for name in names], loaded.files)
    with resumable(out, workers, scheduler) as runner:
        emit(calibration_report(loaded, out, runner, settings))


@click.command()
@click.argument("names", nargs=-1)
@with_default("--out", type=PATH, default="results/simulations", help="The output folder.")
@click.option("--quick", is_flag=True, help="A few replicates only.")
@workers_option
@scheduler_option
def simulate(
    names: tuple[str, ...], out: Path, quick: bool, workers: int | None, scheduler: str | None
) -> None:
    """Run the simulation studies NAMES, or all, and write their summary tables."""
    from analysis_lib.app.validation import studies

    for name in names:
        require_choice("A simulation study", name, studies.STUDIES)
    require_writable(out, [f"{name}.csv" for name in names or studies.STUDIES])
    with resumable(out, workers, scheduler) as runner:
        for name in names or studies.STUDIES:
            emit(f"Wrote {studies.store(name, studies.simulate(name, runner, quick), out)}\n")

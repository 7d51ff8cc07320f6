"""The options that commands share, and their helpers for opening a study and for printing."""

import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from analysis_lib.errors import InputError, quietly

if TYPE_CHECKING:
    from analysis_lib.app.study.rates import RatesStudy
    from analysis_lib.app.study.study import Study
    from analysis_lib.patients.exclusions import Step

Loaded = TypeVar("Loaded", "Study", "RatesStudy")
PATH = click.Path(path_type=Path)
with_default = partial(click.option, show_default=True)  # an option whose help shows its default
study_argument = click.argument("study", type=PATH, required=False)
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
    """Write a message to standard error, which keeps standard output for results."""
    with suppress(OSError):  # the terminal is gone
        click.echo(line, err=True)


def emit(text: str) -> None:
    """Write all of a text to standard output as UTF-8, whatever the console's code page."""
    if sys.stdout is None:
        raise InputError("Standard output is closed.")
    # Below any buffer, a write tells how much it took. On a full disk, the next one then fails.
    stream = getattr(sys.stdout.buffer, "raw", sys.stdout.buffer)
    rest = text.encode(errors="surrogateescape")  # a file's name may not be UTF-8
    try:
        while rest:
            rest = rest[stream.write(rest) :]
    except OSError as error:
        raise OSError(error.errno, f"The output is incomplete: {error.strerror}.") from None


def open_study(path: Path | None, data: Path | None, min_count: int = 0) -> "Study":
    """Load a study, and say who is in it and what deserves a look."""
    from analysis_lib.app.study.rates import is_rates_study
    from analysis_lib.app.study.study import load_study

    if path and is_rates_study(path):
        raise InputError(f"{path.name} is a study of rates: use `centerprofile rates`.")
    with quietly():
        study = load_study(path, data)
    if study.banner:
        tell(study.banner)
    return _introduce(study, {"": study.cohort.exclusions.steps}, min_count)


def open_rates_study(path: Path | None, data: Path | None, min_count: int = 0) -> "RatesStudy":
    from analysis_lib.app.study.rates import load_rates_study

    with quietly():
        study = load_rates_study(path, data)
    steps = {f"{name.capitalize()}: ": table.steps for name, table in study.tables.items()}
    return _introduce(study, steps, min_count)


def _introduce(study: Loaded, steps: dict[str, tuple["Step", ...]], min_count: int) -> Loaded:
    """Print the study's accounts, and return it with the stricter of two limits on small counts."""
    from analysis_lib.app.privacy.suppression import Suppression
    from analysis_lib.patients.exclusions import account

    hide = Suppression(max(Suppression(min_count).min_count, study.spec.min_count))
    lines = ["The data are synthetic."] if study.spec.synthetic else []
    lines += [name + account(each, hide.count) for name, each in steps.items()]
    tell("\n".join(lines + [f"Warning: {hide.for_analyst(text)}" for text in study.cautions]))
    return replace(study, spec=study.spec.model_copy(update={"min_count": hide.min_count}))

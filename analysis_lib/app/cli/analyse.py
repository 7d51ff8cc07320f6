"""Commands that give a study's results: run, table, patients, model and rates."""

import sys
from pathlib import Path
from typing import Any

import click

from analysis_lib.app.cli.shared import (
    PATH,
    data_option,
    emit,
    min_count_option,
    open_rates_study,
    open_study,
    study_argument,
    tell,
    with_default,
    workers_option,
)
from analysis_lib.app.report.folder import RUN, require_own, require_unread, require_writable
from analysis_lib.errors import InputError, require_choice


class _MetricOption(click.Option):
    """An option whose help lists the metrics. They are slow to import, so that waits until then."""

    def get_help_record(self, ctx: click.Context) -> tuple[str, str] | None:
        from analysis_lib.metrics.metric import all_metrics

        names = ", ".join(all_metrics())
        self.help = f"One of {names}, stress_test. [default: the study's primary measure]"
        return super().get_help_record(ctx)


@click.command()
@study_argument
@with_default("--out", type=PATH, default="results", help="The output folder.")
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
@click.option("--center-pages", is_flag=True, help="Also write a page for each center.")
@click.option(
    "--notebooks", type=PATH, help="A folder of your own notebooks, to run in their place."
)
@min_count_option
def run(
    study: Path | None,
    out: Path,
    data: Path | None,
    parameters: tuple[tuple[str, str], ...],
    everything: bool,
    center_pages: bool,
    notebooks: Path | None,
    min_count: int,
) -> None:
    """Run the notebooks and write the report. Without STUDY: the synthetic kidney cohort."""
    from analysis_lib.app.report.kernel import Kernels
    from analysis_lib.processes import private_folder

    require_own(out, RUN)
    with private_folder() as scratch, Kernels(scratch) as kernels:  # they start during the imports
        from analysis_lib.app.report.notebooks import NotebookError
        from analysis_lib.app.report.run import COMPANIONS, run_study
        from analysis_lib.app.study.rates import is_rates_study

        load = open_rates_study if study and is_rates_study(study) else open_study
        try:
            report = run_study(
                load(study, data, min_count),
                out,
                dict(parameters),
                tell,
                companions=list(COMPANIONS) if everything else [],
                center_pages=center_pages,
                notebooks=notebooks,
                kernels=kernels,
            )
        except NotebookError as error:
            tell(f"Error: {error}\nEarlier results are unchanged.")
            sys.exit(2 if error.users_fault else 1)
    emit(f"Wrote {report}\n")


@click.command()
@study_argument
@click.option("--metric", cls=_MetricOption)
@data_option
@click.option("--alpha", type=float, help="The tests' level. [default: 0.05]")
@click.option("--rule", help="calibrated (default) or published.")
@click.option("--adjust", help="none (default), bonferroni, benjamini-hochberg or empirical-null.")
@click.option("--benchmark", help="For smr: stratified (default) or pooled.")
@click.option("--classes", type=int, help="Risk classes. [default: 5, and 3 for excess_incidence]")
@click.option("--hazard-ratio", type=float, help="For cusum: the change to look for. [default: 2]")
@click.option("--until", help="For cusum: the last day of monitoring. [default: `monitor_until`]")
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
@min_count_option
@workers_option
def table(
    study: Path | None,
    metric: str | None,
    data: Path | None,
    min_count: int,
    workers: int | None,
    **options: Any,
) -> None:
    """Print one metric's table as CSV."""
    from analysis_lib.app.page.formats import csv_text
    from analysis_lib.app.privacy.suppression import Suppression
    from analysis_lib.app.study.catalog import STRESS, metric_for, primary, study_table
    from analysis_lib.metrics.metric import all_metrics
    from analysis_lib.replication import Runner

    loaded = open_study(study, data, min_count)
    metric = (metric or primary(loaded)).replace("-", "_")
    require_choice("--metric", metric, [*all_metrics(), STRESS])
    options = {name: value for name, value in options.items() if value is not None}
    for name in options:
        if name not in metric_for(loaded, metric).options:
            raise InputError(f"--{name.replace('_', '-')} does not apply to the metric {metric}.")
    result = study_table(loaded, metric, options | {"runner": Runner(workers)})
    if "span" in result.attrs:
        tell(result.attrs["span"])
    emit(csv_text(Suppression(loaded.spec.min_count, loaded.cohort).table(result)))


@click.command()
@study_argument
@click.option("--center", required=True, help="The center's name, as in the report.")
@click.option(
    "--benchmark", default="stratified", help="The SMR's: stratified (default) or pooled."
)
@data_option
@min_count_option
def patients(
    study: Path | None, center: str, benchmark: str, data: Path | None, min_count: int
) -> None:
    """Print one center's patients as CSV, for a review of cases by its own staff.

    The events come first, and among them the least expected. The expected events add up to the
    center's in the SMR. This is the only output that holds patients' rows.
    """
    from analysis_lib.app.page.formats import csv_text
    from analysis_lib.app.study.cases import case_list

    cases = case_list(open_study(study, data, min_count), center, benchmark)
    if "line" in cases.reset_index():
        tell(
            "`line` is where a patient's row begins in a text editor. After a cell with a line "
            "break, a spreadsheet gives the rows lower numbers."
        )
    emit(csv_text(cases))


@click.command()
@study_argument
@with_default("--out", type=PATH, default="model.json")
@data_option
@min_count_option
def model(study: Path | None, out: Path, data: Path | None, min_count: int) -> None:
    """Save the risk model, for another study's `benchmark_model`."""
    from analysis_lib.app.privacy.suppression import Suppression
    from analysis_lib.app.study.source import resolve
    from analysis_lib.metrics.saving import saved_model
    from analysis_lib.patients.saved_model import SavedModel

    require_writable(out.parent, [out.name])
    if out.exists():
        try:
            SavedModel.read(out)
        except InputError:
            raise InputError(f"{str(out)!r} exists, and is not a saved model.") from None
    loaded = open_study(study, data, min_count)
    if loaded.spec.benchmark_model:
        require_unread([out], [resolve(loaded.spec.benchmark_model, loaded.path.parent)])
    saved = saved_model(loaded.cohort, about=loaded.heading, min_count=loaded.spec.min_count)
    if Suppression(loaded.spec.min_count, loaded.cohort).rare_covariates:
        tell("The covariance is left out, since it would give away a level's small count.")
        saved = saved.model_copy(update={"covariance": None})
    out.parent.mkdir(parents=True, exist_ok=True)
    saved.write(out)
    emit(f"Wrote {out}\n")


@click.command()
@study_argument
@data_option
@click.option(
    "--show",
    type=click.Choice(["rates", "scenarios", "iterations", "diagnostics", "validation"]),
    help="Which table. [default: rates, or scenarios if there is no historic cohort]",
)
@min_count_option
def rates(study: Path | None, data: Path | None, show: str | None, min_count: int) -> None:
    """Print event rates as CSV. Without STUDY: the synthetic waiting list."""
    from analysis_lib.app.page.formats import csv_text
    from analysis_lib.app.privacy.suppression import Suppression

    loaded = open_rates_study(study, data, min_count)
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
    emit(csv_text(Suppression(loaded.spec.min_count).table(result).set_index(result.columns[0])))

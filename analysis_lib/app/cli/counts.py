"""The command `counts`, which judges centers from a published table."""

from pathlib import Path
from typing import Any

import click

from analysis_lib.app.cli.shared import PATH, emit, min_count_option, tell
from analysis_lib.app.report.folder import COUNTS, require_own
from analysis_lib.errors import InputError, quietly

_PAIRS: dict[str, Any] = {"nargs": 2, "multiple": True}


@click.command()
@click.argument("file", type=PATH)
@click.option("--center", required=True, help="The column that names the center.")
@click.option("--observed", help="The column with the observed events.")
@click.option("--expected", required=True, help="The column with the expected events.")
@click.option("--patients", help="The column with the number of patients.")
@click.option("--ratio", help="Observed over expected, in place of --observed if that is rounded.")
@click.option("--expected-per", type=float, help="100 if --expected is a rate per 100 --patients.")
@click.option("--ratio-per", type=float, help="100 if a --ratio of 100 means as expected.")
@click.option("--method", default="mid-p", help="mid-p (default), byar, shmi or spiegelhalter.")
@click.option("--alpha", default=0.05, show_default=True, help="The tests' level.")
@click.option("--adjust", default="none", help="bonferroni, benjamini-hochberg or empirical-null.")
@click.option("--where", **_PAIRS, metavar="COLUMN VALUE", help="Judge only these rows.")
@click.option("--without", **_PAIRS, metavar="COLUMN VALUE", help="Leave out these rows.")
@click.option("--read", **_PAIRS, metavar="KEY VALUE", help="As under `read`: --read sheet 2024.")
@click.option("--regulators", is_flag=True, help="Add SRTR's tier, and the OPTN's and CMS's rules.")
@min_count_option
@click.option("--out", type=PATH, help="Also write a one-page report to this folder.")
def counts(
    file: Path,
    out: Path | None,
    **options: Any,
) -> None:
    """Judge centers from a table of observed and expected events, and print the result as CSV."""
    from analysis_lib.app.page.formats import csv_text
    from analysis_lib.app.privacy.suppression import Suppression
    from analysis_lib.app.report.cautions import remedies, without_a_verdict
    from analysis_lib.app.report.counts_page import WORDS, together, write_counts_report
    from analysis_lib.app.study.counts import observed_events, read_counts
    from analysis_lib.metrics.from_counts import smr_from_counts
    from analysis_lib.metrics.regulators import with_rules
    from analysis_lib.patients.exclusions import Step, account

    if (options["observed"] is None) == (options["ratio"] is None):
        raise InputError("Give one of --observed and --ratio.")
    if options["ratio_per"] is not None and not options["ratio"]:
        raise InputError("--ratio-per goes with --ratio.")
    if out:
        require_own(out, COUNTS, [file])
    center = options["center"]
    ratio = options["ratio"]
    per = options["expected_per"]
    hide = Suppression(options["min_count"])
    names = list(
        filter(None, [options["observed"], ratio, options["expected"], options["patients"]])
    )
    rates = [ratio, None if per is None else options["expected"]]
    source = read_counts(
        file, center, names, options["where"], dict(options["read"]), options["without"], rates
    )
    frame = source.frame
    if ratio:
        frame[ratio] = observed_events([frame[name] for name in names], options["ratio_per"], per)
    with quietly():
        test = {name: options[name] for name in ("method", "alpha", "adjust", "expected_per")}
        table = smr_from_counts(frame, center, *names, **test)

    shown = hide.table(with_rules(table, options["alpha"]) if options["regulators"] else table)
    centers = table.drop(list(table.attrs["totals"]))
    step = Step("That are totals", len(table) - len(centers), len(centers))
    source = source._replace(steps=(*source.steps, step))

    cautions = [*source.notices, *table.attrs["cautions"]]
    cautions += without_a_verdict({"smr": centers}, WORDS) + remedies({"smr": centers}, WORDS)
    lines = [account(source.steps), *(f"Warning: {text}" for text in cautions)]
    tell("\n".join(filter(None, [*lines, together(centers, hide)])))
    if out:
        tell(f"Wrote {write_counts_report(centers, shown, source, options, hide, out)}")
    emit(csv_text(shown))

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
@click.option("--method", default="mid-p", help="mid-p (default), byar, shmi or spiegelhalter.")
@click.option("--alpha", default=0.05, show_default=True, help="The tests' level.")
@click.option("--adjust", default="none", help="bonferroni, benjamini-hochberg or empirical-null.")
@click.option("--where", **_PAIRS, metavar="COLUMN VALUE", help="Judge only these rows.")
@click.option("--read", **_PAIRS, metavar="KEY VALUE", help="As under `read`: --read sheet 2024.")
@click.option("--regulators", is_flag=True, help="Add SRTR's tier, and the OPTN's and CMS's rules.")
@min_count_option
@click.option("--out", type=PATH, help="Also write a one-page report to this folder.")
def counts(
    file: Path,
    where: tuple[tuple[str, str], ...],
    read: tuple[tuple[str, str], ...],
    regulators: bool,
    out: Path | None,
    **options: Any,
) -> None:
    """Judge centers from a table of observed and expected events, and print the result as CSV."""
    from analysis_lib.app.page.formats import csv_text
    from analysis_lib.app.privacy.suppression import Suppression
    from analysis_lib.app.report.cautions import without_a_verdict
    from analysis_lib.app.report.counts_page import WORDS, together, write_counts_report
    from analysis_lib.app.study.counts import read_counts
    from analysis_lib.metrics.from_counts import smr_from_counts
    from analysis_lib.metrics.regulators import with_rules
    from analysis_lib.patients.exclusions import account

    if (options["observed"] is None) == (options["ratio"] is None):
        raise InputError("Give one of --observed and --ratio.")
    if out:
        require_own(out, COUNTS, [file])
    center = options["center"]
    expected = options["expected"]
    hide = Suppression(options["min_count"])
    names = [options["observed"] or options["ratio"], expected, options["patients"]]
    source = read_counts(file, center, list(filter(None, names)), where, dict(read))
    if options["ratio"]:
        source.frame[options["ratio"]] *= source.frame[expected]
    with quietly():
        test = {name: options[name] for name in ("method", "alpha", "adjust")}
        table = smr_from_counts(source.frame, center, *names, **test)
    cautions = [*source.notices, *without_a_verdict({"smr": table}, WORDS)]
    lines = [account(source.steps), *(f"Warning: {text}" for text in cautions)]
    tell("\n".join(filter(None, [*lines, together(table, hide)])))
    shown = hide.table(with_rules(table, options["alpha"]) if regulators else table)
    if out:
        tell(f"Wrote {write_counts_report(table, shown, source, options, hide, out)}")
    emit(csv_text(shown))

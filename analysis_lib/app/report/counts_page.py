"""The one-page report on a table of counts, which is the first screen of a study's report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from analysis_lib.app.page.formats import save_csv
from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.app.report.folder import staged
from analysis_lib.app.report.manifest import data_fingerprints, write_facts
from analysis_lib.app.report.pages import write_page
from analysis_lib.app.report.summary import about_peers, overview_of
from analysis_lib.app.study.counts import CountsFile
from analysis_lib.metrics.count_tests import METHODS
from analysis_lib.metrics.from_counts import NO_COUNT
from analysis_lib.patients.exclusions import account
from analysis_lib.patients.words import Words

WORDS = Words.model_validate({})


def together(table: pd.DataFrame, hide: Suppression) -> str:
    """What a reader should know of the centers as a whole before believing any flag."""
    between = table.attrs.get("between_variance")
    if between:
        return f"The limits are widened by the spread between the centers (τ² = {between:.2g})."
    if between == 0 or NO_COUNT in table.attrs["findings"]:
        return ""
    found = about_peers(hide.visible(table), WORDS)
    if found:
        found.append("So many of these flags may reflect the risk model, and not care.")
    return " ".join(found)


def write_counts_report(
    table: pd.DataFrame,
    shown: pd.DataFrame,
    source: CountsFile,
    options: Mapping[str, Any],
    hide: Suppression,
    out: Path,
) -> Path:
    """Write the page, the table as it is `shown`, and a manifest. Return the page's path."""
    values = overview_of("smr", {"smr": table}, None, WORDS, options, hide)
    cautions = table.attrs["cautions"]
    choice = [
        f"It {verb} the rows with {', '.join(map(' = '.join, options[key]))}."
        for key, verb in {"where": "takes only", "without": "leaves out"}.items()
        if options[key]
    ]
    values |= {
        "cohort": f"This report judges {len(table):,} centers on their observed and expected "
        f"events, by {METHODS[table.attrs['method']]}.",
        "event": " ".join(choice),
        "account": account(source.steps),
        "basis": "The expected events are taken as they were given. Without the patients' rows "
        "the risk model cannot be checked, so no flag is called firm.",
        "benchmark": "the others" if "between_variance" in table.attrs else "the benchmark",
        "peers": together(table, hide),
        "cautions": [hide.notice(c.replace_parts(advice="")) for c in cautions]
        + values["cautions"],
        "analyst": [*map(hide.notice, [*source.notices, *cautions]), *values["analyst"]],
    }
    with staged(out) as (folder, _):
        write_page(
            folder / "report.html",
            "report.html",
            title=f"Center profiles: {source.files[0].name}",
            draft="",
            synthetic=False,
            summary=values,
            chapters=[],
            pages={},
            left_out=[],
        )
        save_csv(shown, folder / "tables/centers.csv")
        data = data_fingerprints(source.files, hide.min_count)
        judged = {"centers": list(table.index), "totals": table.attrs["totals"]}
        write_facts(folder, {"data": data, "parameters": dict(options), **judged})
    return out / "report.html"

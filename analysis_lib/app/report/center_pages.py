"""Writing a page for each center. It has that center's result, and names no other center."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from anyascii import anyascii

from analysis_lib.app.page.formats import number
from analysis_lib.app.privacy.curves import coarsened
from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.app.report import breakdown, cautions, charts, flagged, verdicts
from analysis_lib.app.report.pages import write_page
from analysis_lib.app.study.catalog import primary, study_table
from analysis_lib.app.study.study import Study
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.metrics.cusum import cusum_charts, why_no_chart
from analysis_lib.metrics.excess_incidence import weighted_incidence
from analysis_lib.metrics.excess_survival import reference_shares, weighted_survival
from analysis_lib.metrics.limits import tested_label
from analysis_lib.metrics.metric import metric_named
from analysis_lib.metrics.scope import features
from analysis_lib.patients.words import capitalized
from analysis_lib.stress.stress_test import ALONE


def page_name(position: int, center: str) -> str:
    """A center's file name, in ASCII. The number keeps apart the names that are alike in it."""
    plain = re.sub(r"[^A-Za-z0-9]+", "-", anyascii(center)).lstrip("-")[:40]
    return f"{position:03d}-{plain}".rstrip("-") + ".html"


def write_center_pages(
    study: Study,
    tables: Mapping[str, pd.DataFrame],
    options: Mapping[str, Any],
    hide: Suppression,
    folder: Path,
) -> pd.DataFrame:
    """Write the pages, and return each center's file."""
    cohort = study.cohort
    words = study.words
    first = primary(study)
    if "cusum" not in tables and not why_no_chart(cohort):
        tables = {**tables, "cusum": study_table(study, "cusum", options)}
    tested = flagged.verdicts_on(tables[first], tables.get("stress_test"))
    if tested is not None:
        tables = {**tables, "stress_test": tested}
    drawings = _charts(study, tables, options, hide)
    shown = {
        name: hide.centers(table) for name, table in verdicts.distinct_tables(study, tables).items()
    }
    gaps: list[dict] = [{}] * len(cohort.centers)
    if "smr" in tables:
        gaps = breakdown.gaps(cohort, hide, options.get("benchmark", "stratified"))
    parts = gaps, breakdown.excluded_rows(study, hide), breakdown.case_mix(study, hide), drawings
    rise = verdicts.rise_words(options.get("hazard_ratio", 2))
    is_alone = len(cohort.centers) == 1 and cohort.benchmark.is_given
    alone = f" {ALONE.format_map(cohort.fields)}" if is_alone else ""
    files = {center: page_name(k, center) for k, center in enumerate(cohort.centers, 1)}
    for center, gap, excluded, mix, drawn in zip(cohort.centers, *parts, strict=True):
        rows = {name: table.loc[center] for name, table in shown.items() if center in table.index}
        stress = rows.pop("stress_test", None)
        monitored = rows.get("cusum")
        own = first if first in rows else "smr"  # a funnel leaves out its benchmark's centers
        write_page(
            folder / files[center],
            "center.html",
            title=f"{capitalized(words.center)} {center}",
            study=study.title,
            draft=study.banner,
            synthetic=study.spec.synthetic,
            words=words,
            by_horizon=study.by_horizon,
            size=number(rows[own]["n"]),
            observed=number(rows[own]["observed"]),
            expected=verdicts.expected_text(own, rows),
            lead={
                "label": metric_named(own).label,
                "flag": rows[own]["flag"],
                "verdict": "" if stress is None else stress["verdict"],
                "text": verdicts.plain_words(own, rows[own].drop("note"), study) + alone,
                "failed": list(flagged.failed_checks(stress, words).values()),
                "margins": verdicts.stress_words(stress, study),
            },
            notes=[cautions.labelled(note, study) for note in verdicts.doubts(rows, own)],
            excluded=excluded,
            cautions=cautions.of_study(study, hide, center),
            gaps=gap,
            monitoring="" if monitored is None else verdicts.monitoring_words(monitored, rise),
            rise=rise,
            others=[
                (metric_named(name).label, *verdicts.estimate_text(name, row), row["flag"])
                for name, row in rows.items()
                if name not in (own, "cusum")
            ],
            charts=drawn,
            hidden=center in hide.hidden_centers,
            coarsened=hide.active,
            mix=mix,
        )
    return pd.Series(files, name="page").rename_axis("center").to_frame()


def _charts(
    study: Study, tables: Mapping[str, pd.DataFrame], options: Mapping[str, Any], hide: Suppression
) -> Iterator[dict[str, Any]]:
    """Each center's charts in turn. A CUSUM steps at each event, so `min_count` rules it out."""
    cohort = study.cohort
    first = tables[primary(study)]
    verdict = tables["stress_test"]["verdict"] if "stress_test" in tables else ""
    funnel = charts.funnel(hide.visible(first).assign(verdict=verdict), tested_label(first), False)
    points = {point.Index: point for point in funnel["points"]} if funnel else {}
    label, curves = _curves(cohort, options)
    average = (
        None
        if curves is None
        else curves @ reference_shares(cohort, options.get("reference", "centers"))
    )
    daily = {}
    if "cusum" in tables and not hide.active:
        daily = cusum_charts(cohort, options.get("hazard_ratio", 2))
    for k, center in enumerate(cohort.centers):
        drawn = {"funnel": funnel, "ring": points[center]} if center in points else {}
        if curves is not None and center not in hide.hidden_centers:
            both = pd.DataFrame({"own": curves[center], "average": average})
            if hide.active:
                own = cohort.center == k
                both = coarsened(both, hide.min_count, own.sum(), cohort.time[cohort.event & own])
            drawn["curve"] = charts.curves(both["own"], both["average"], (cohort.time_label, label))
        if daily:
            threshold = tables["cusum"]["threshold"][center]
            drawn["o_minus_e"] = charts.over_dates(
                daily["o_minus_e"][center], "Observed minus expected", 0
            )
            drawn["one_sided"] = charts.over_dates(daily["one_sided"][center], "CUSUM", threshold)
        yield drawn


def _curves(cohort: Cohort, options: Mapping[str, Any]) -> tuple[str, pd.DataFrame | None]:
    if features(cohort) == ["competing events"]:
        return "Weighted incidence", weighted_incidence(cohort, options.get("incidence_classes", 3))
    if features(cohort):
        return "", None
    return "Weighted survival", weighted_survival(cohort, options.get("classes", 5))

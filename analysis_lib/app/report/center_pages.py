"""Writing a page for each center. It has that center's result, and names no other center."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from anyascii import anyascii

from analysis_lib.app.privacy.curves import coarsened
from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.app.report import breakdown, cautions, charts, flagged, verdicts
from analysis_lib.app.report.pages import write_page
from analysis_lib.app.study.catalog import STRESS, primary, study_table
from analysis_lib.app.study.study import Study
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.metrics.cusum import cusum_charts, why_no_chart
from analysis_lib.metrics.excess_incidence import weighted_incidence
from analysis_lib.metrics.excess_survival import reference_shares, weighted_survival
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
    measures = verdicts.distinct_tables(study, tables)
    stress = measures.pop(STRESS, None)
    centers = flagged.profiles(first, measures, stress, words, hide)
    funnel = flagged.funnel(tables[first], centers, hide, named=False)
    gaps: list[dict] = [{}] * len(cohort.centers)
    if "smr" in tables:
        gaps = breakdown.gaps(cohort, hide, options.get("benchmark", "stratified"))
    drawings = _charts(cohort, tables.get("cusum"), options, hide)
    parts = gaps, breakdown.excluded_rows(study, hide), breakdown.case_mix(study, hide), drawings
    rise = verdicts.rise_words(options.get("hazard_ratio", 2))
    is_alone = len(cohort.centers) == 1 and cohort.benchmark.is_given
    files = {center: page_name(k, center) for k, center in enumerate(cohort.centers, 1)}
    for center, gap, excluded, mix, drawn in zip(cohort.centers, *parts, strict=True):
        own = centers[center]
        rows = own["rows"]
        lead = own["lead"]
        write_page(
            folder / files[center],
            "center.html",
            title=f"{capitalized(words.center)} {center}",
            study=study,
            draft=study.banner,
            synthetic=study.spec.synthetic,
            center=own,
            meaning=verdicts.plain_words(lead, rows[lead].drop("note"), study),
            alone=ALONE.format_map(cohort.fields) if is_alone else "",
            margins=verdicts.stress_words(own["checks"], study),
            notes=[cautions.worded(note, study) for note in verdicts.doubts(rows, lead)],
            excluded=excluded,
            cautions=cautions.of_study(study, hide, center),
            gaps=gap,
            monitoring=verdicts.monitoring_words(rows["cusum"], rise) if "cusum" in rows else "",
            rise=rise,
            funnel=funnel,
            charts=drawn,
            hidden=center in hide.hidden_centers,
            coarsened=hide.active,
            mix=mix,
        )
    return pd.Series(files, name="page").rename_axis("center").to_frame()


def _charts(
    cohort: Cohort, cusum: pd.DataFrame | None, options: Mapping[str, Any], hide: Suppression
) -> Iterator[dict[str, Any]]:
    """Each center's charts in turn. A CUSUM steps at each event, so `min_count` rules it out."""
    label, curves = _curves(cohort, options)
    if curves is not None:
        average = curves @ reference_shares(cohort, options.get("reference", "centers"))
    daily = {}
    if cusum is not None and not hide.active:
        daily = cusum_charts(cohort, options.get("hazard_ratio", 2))
        thresholds = cusum["threshold"]
    for k, center in enumerate(cohort.centers):
        drawn: dict[str, Any] = {}
        if curves is not None and center not in hide.hidden_centers:
            both = pd.DataFrame({"own": curves[center], "average": average})
            if hide.active:
                own = cohort.center == k
                both = coarsened(both, hide.min_count, own.sum(), cohort.time[cohort.event & own])
            drawn["curve"] = charts.curves(both["own"], both["average"], (cohort.time_label, label))
            drawn["gap"] = 100 * (curves[center] - average).iloc[-1]
        if daily:
            excess = daily["o_minus_e"][center]
            evidence = daily["one_sided"][center]
            drawn["o_minus_e"] = charts.over_dates(excess, "Observed minus expected", 0)
            drawn["one_sided"] = charts.over_dates(evidence, "CUSUM", thresholds[center])
        yield drawn


def _curves(cohort: Cohort, options: Mapping[str, Any]) -> tuple[str, pd.DataFrame | None]:
    if features(cohort) == ["competing events"]:
        return "Weighted incidence", weighted_incidence(cohort, options.get("incidence_classes", 3))
    if features(cohort):
        return "", None
    return "Weighted survival", weighted_survival(cohort, options.get("classes", 5))

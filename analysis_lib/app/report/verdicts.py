"""Results in plain words, for the report's first page and for each center's own."""

import re
from collections.abc import Mapping

import pandas as pd

from analysis_lib.app.page.formats import number
from analysis_lib.app.study.catalog import primary
from analysis_lib.app.study.study import Study
from analysis_lib.metrics.appeals import GROUNDS
from analysis_lib.metrics.flags import AS_EXPECTED, BETTER, NOT_EVALUABLE, WORSE
from analysis_lib.metrics.limits import tested_value
from analysis_lib.metrics.metric import metric_named

QUOTED = r" '[^']*'"  # the name of a variable or a level in a note
JUDGEMENTS = {
    BETTER: "A result this good is unlikely by chance alone, if the risk model is right.",
    AS_EXPECTED: "Chance could explain that, which does not show that there is no difference.",
    WORSE: "A result this poor is unlikely by chance alone, if the risk model is right. "
    "That is a reason to look closer.",
    NOT_EVALUABLE: "No verdict is possible.",
}


def estimate_text(metric: str, row: pd.Series) -> tuple[str, str]:
    """A center's estimate, and its interval if it has one."""
    scale, spec, unit = metric_named(metric).written
    values = tested_value(row), row["lower"], row["upper"]
    estimate, lower, upper = (number(scale * value, spec, "") for value in values)
    return estimate and estimate + unit, f"{lower} to {upper}" if lower else ""


def plain_words(metric: str, row: pd.Series, study: Study) -> str:
    estimate, interval = estimate_text(metric, row)
    unit = study.time_unit or "units of time"
    meaning = metric_named(metric).meaning
    sentences = [
        estimate and meaning.format(estimate=estimate, unit=unit, **study.cohort.fields),
        interval and f"The data are compatible with {interval}.",
        JUDGEMENTS[row["flag"]],
        row.get("note") and f"Note: {row['note']}.",
    ]
    return " ".join(filter(None, sentences))


def expected_text(metric: str, rows: Mapping[str, pd.Series]) -> str:
    """A center's expected events: the metric's own, or else the SMR's."""
    row = rows[metric] if "expected" in rows[metric] else rows["smr"]
    return number(row["expected"], ",.1f", "")


def distinct_tables(study: Study, tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The tables to show. A binary outcome's funnel repeats its SMR, and is no second opinion."""
    if study.spec.funnel_benchmark or primary(study) == "funnel":
        return dict(tables)
    repeats = "smr" in tables and tables["smr"].attrs["test"] in ("poisson-binomial", "normal")
    return {name: table for name, table in tables.items() if not (repeats and name == "funnel")}


def count_text(value: object) -> str:
    """A count of patients or events. In a published table it may have decimals, or be missing."""
    return number(value, ",.1f", "").removesuffix(".0")


def doubts(rows: Mapping[str, pd.Series], lead: str) -> list[str]:
    """Each of a center's notes once. Only an appeal's keeps its remedy: what to look into.

    A note that the `lead` measure does not have names the measures that do.
    """
    appeals = {ground.remedy for ground in GROUNDS.values()} - {""}
    measures: dict[str, dict[str, str]] = {}
    first: dict[str, str] = {}
    for name, row in {lead: rows[lead], **rows}.items():
        for finding in row.attrs.get("findings", ()):
            if row.name in finding.centers:
                note = finding.cause
                if finding.remedy in appeals:
                    # Of several appeals about one covariate, the first speaks for all.
                    *_, topic = note, *re.findall(QUOTED, note)
                    note = first.setdefault(topic, finding)
                measures.setdefault(note, {})[name] = metric_named(name).label
    return [
        note if lead in labels else f"{note} ({', '.join(labels.values())} only)"
        for note, labels in measures.items()
    ]


def stress_words(row: pd.Series | None, study: Study) -> str:
    """How near a flag is to the edge, for the center's page."""
    if row is None or not row["verdict"] or pd.isna(row["e_value"]):
        return ""
    where = "there" if row["flag"] == WORSE else "elsewhere"
    changes = row["outcomes_to_change"]
    whose = "The SMR's flag" if "smr" in row else "The flag"
    return (
        f" {whose} would go if {changes:,.0f} of the outcomes had been different. A risk factor "
        f"that the data lack could explain it only if it were {row['e_value']:.1f} times as common "
        f"{where}, and multiplied the {study.words.patient}'s risk by as much."
    )


def rise_words(hazard_ratio: float) -> str:
    """What a CUSUM looks for."""
    if hazard_ratio == 2:
        return "a doubled hazard"
    if hazard_ratio == 0.5:
        return "a halved hazard"
    return f"a hazard {hazard_ratio:g} times the usual"


def monitoring_words(row: pd.Series, rise: str) -> str:
    if row["flag"] == NOT_EVALUABLE:
        return ""
    signal = "a signal" if row["flag"] in (WORSE, BETTER) else "no signal"
    if isinstance(row["first_signal"], pd.Timestamp):
        signal += f", first on {row['first_signal']:%Y-%m-%d}"
    span = row.attrs.get("span", "")
    return f"The CUSUM, which watches day by day for {rise}, gave {signal}. {span}".strip()


def flags_by_chance(table: pd.DataFrame, alpha: float, metric: str) -> str:
    """How many flags, on both sides together, the metric would give if no center differed."""
    judged = table["flag"] != NOT_EVALUABLE
    if metric == "risk_standardized_rate":  # shrinkage makes it flag less than its level
        return f"under {alpha * judged.sum():.1f}"
    if table.attrs.get("between_variance"):  # without the extremes, the spread is understated
        return f"over {table.get('alpha', alpha * judged)[judged].sum():.1f}"
    if "alpha" in table:
        return f"at most {table['alpha'][judged].sum():.2f}"
    return f"about {alpha * judged.sum():.1f}"

"""What the report's first screen and its table of centers say."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from analysis_lib.app.privacy.cells import Cells
from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.app.report import cautions, flagged, verdicts
from analysis_lib.app.study.catalog import STRESS, primary
from analysis_lib.app.study.study import Study
from analysis_lib.findings import Finding
from analysis_lib.metrics.flags import BETTER, FLAGS, WORSE
from analysis_lib.metrics.metric import metric_named
from analysis_lib.metrics.multiplicity import between_center_variation
from analysis_lib.metrics.recognition import peers_of
from analysis_lib.patients.exclusions import account
from analysis_lib.patients.words import Words
from analysis_lib.stress.stress_test import ALONE

FOLLOW_UP = "follow_up_funnel"
_FEWEST = 3  # the variance between two centers has one degree of freedom, and says nothing


def summary(
    study: Study, tables: Mapping[str, pd.DataFrame], options: Mapping[str, Any], hide: Suppression
) -> dict[str, Any]:
    """The values with which the report's template is filled."""
    cohort = study.cohort
    words = study.words
    first = primary(study)
    tables = verdicts.distinct_tables(study, tables)
    outcomes = {name: table for name, table in tables.items() if name not in (FOLLOW_UP, STRESS)}
    stress = tables.get(STRESS)
    values = overview_of(first, outcomes, stress, words, options, hide)
    together = about_peers(hide.visible(tables[first]), words, cohort.diagnostics.suitability.drift)
    if len(cohort.centers) == 1 and cohort.benchmark.is_given:
        together = [ALONE.format_map(cohort.fields)]
    elif together and stress is not None:
        together.append(
            f"So a flag is firm only if its {words.center} also stands out from its peers."
        )
    covariates = ", ".join(variable.label or variable.name for variable in cohort.covariates)
    allowed = f"for: {covariates}" if covariates else f"for no differences between {words.patients}"
    if not cohort.benchmark.takes_terms:
        allowed = f"for each {words.patient}'s predicted risk, which is taken as it was given"
    return values | {
        "worded": partial(cautions.worded, study=study),
        "cohort": (
            f"This report judges {len(cohort.centers):,} "
            f"{words.center if len(cohort.centers) == 1 else words.centers} on "
            f"{hide.count(cohort.event.sum())} {words.events}{study.by_horizon} among "
            f"{hide.count(len(cohort))} {words.patients}."
        ),
        "event": study.event_for_readers(hide.count),
        "basis": f"The comparisons allow {allowed}.",
        "account": account(cohort.exclusions.steps, Cells(hide.min_count).count),
        "benchmark": cohort.fields["benchmark"],
        "peers": " ".join(together),
        "cautions": cautions.for_readers(study, tables, hide) + values["cautions"],
        "analyst": [
            study.event_sentence(hide.count),
            *map(hide.notice, study.cautions),
            *values["analyst"],
        ],
    }


def overview_of(
    first: str,
    tables: Mapping[str, pd.DataFrame],
    stress: pd.DataFrame | None,
    words: Words,
    options: Mapping[str, Any],
    hide: Suppression,
) -> dict[str, Any]:
    """The values that follow from the metrics' tables alone. `first` is the primary measure."""
    lead = tables[first]
    centers = flagged.profiles(first, tables, stress, words, hide)
    alpha = options["alpha"]
    metrics = {name: _tally(name, table, alpha) for name, table in tables.items()}
    return {
        "words": words,
        "worded": str,
        "primary": metrics[first],
        "funnel": flagged.funnel(lead, centers, hide, named=True),
        **flagged.flagged(first, hide.centers(lead), centers),
        "only_others": [
            name
            for name, center in centers.items()
            if any(row["flag"] in (WORSE, BETTER) for row in center["rows"].values())
            and lead["flag"].get(name) not in (WORSE, BETTER)
        ],
        "alpha": f"{100 * alpha:g}%",
        "adjust": options["adjust"] if "alpha" in lead else "none",
        "metrics": metrics,
        "signal": _signal(tables, words, hide),
        "cautions": cautions.without_a_verdict(tables, words),
        "analyst": cautions.remedies(tables, words),
        "min_count": hide.min_count,
        "has_sizes": bool(lead["n"].notna().any()),
        "centers": centers,
    }


def _tally(name: str, table: pd.DataFrame, alpha: float) -> dict[str, Any]:
    return {
        "label": metric_named(name).label,
        "corrected": "tested" in table.attrs,
        "question": f"{metric_named(name).question} {table.attrs.get('span', '')}",
        "counts": table["flag"].value_counts().reindex(FLAGS, fill_value=0).to_dict(),
        "chance": verdicts.flags_by_chance(table, alpha, name),
    }


def _signal(tables: Mapping[str, pd.DataFrame], words: Words, hide: Suppression) -> str:
    """How far the centers differ. Hidden ones are left out: their counts could be solved for."""
    if "smr" not in tables:
        return ""
    hidden = hide.sensitive(tables["smr"])
    shown = tables["smr"][~hidden]
    if len(shown) < _FEWEST:
        return ""
    spread = between_center_variation(shown, 0.05)
    if spread.isna().any():
        return ""
    limits = "{reliability_lower:.0%} to {reliability_upper:.0%}".format_map(spread)
    among = " among those shown" if hidden.any() else ""
    sentence = (
        f"An estimated {spread['reliability']:.0%} of the variation in the SMR{among} is beyond "
        f"chance (95% interval: {limits})."
    )
    if spread["reliability_lower"] == 0:
        return f"{sentence} So the {words.centers} may not differ at all."
    return (
        f"{sentence} That part has a standard deviation of about {spread['between_sd']:.2f}, and "
        f"includes differences in {words.patients} that the data do not record."
    )


def about_peers(table: pd.DataFrame, words: Words, drift: Finding | None = None) -> list[str]:
    """What holds for the centers together, if they spread widely or their middle is off."""
    others = peers_of(table)
    found = []
    if others and others.spreads:
        found.append(f"The {words.centers} differ from each other more than chance allows.")
    if drift:
        found.append(f"{drift.cause}.")
    elif others and others.is_off:
        found.append(
            f"The typical {words.center} has {others.factor:.2g} times its expected {words.events}."
        )
    return found

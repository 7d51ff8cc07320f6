"""Which cautions each reader of a report gets, and in what words.

A committee or a center is told what was found, if that bears on a verdict. The remedies name the
study file's keys, and are for the analyst alone.
"""

import re
from collections.abc import Mapping

import pandas as pd

from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.app.report.verdicts import QUOTED, doubts
from analysis_lib.app.study.study import Study
from analysis_lib.errors import listing
from analysis_lib.findings import Finding
from analysis_lib.metrics.flags import NOT_EVALUABLE, WORSE
from analysis_lib.metrics.metric import metric_named
from analysis_lib.patients.words import Words, capitalized

EVENTS_PER_COEFFICIENT = 10  # the customary least for a steady model (Peduzzi et al. 1995)
MANY_LOST = 0.1  # beyond this share, a result leans on the assumption that losses are at random


def of_study(study: Study, hide: Suppression, center: str | None = None) -> list[str]:
    """The study's cautions that bear on the verdicts, or on one `center`'s, without remedies."""
    found = []
    for caution in study.cautions:
        if not isinstance(caution, Finding) or caution.audience != "reader":
            continue
        if center is None or not caution.centers or center in caution.centers:
            text = hide.notice(caution.replace_parts(advice=""), names=center is None)
            if center is not None:
                own = f" That includes this {study.words.center}." if caution.centers else ""
                text = f"In the study as a whole: {text}{own}"
            found.append(labelled(text, study))
    return found


def labelled(text: str, study: Study) -> str:
    """A sentence in which each variable goes by its label, and not by its column's name."""
    for name, variable in study.spec.variables.items():
        if variable.label:
            for form in (f"Column {name!r}", f"column {name!r}", repr(name)):
                text = text.replace(form, f"“{variable.label}”")
    return text


def worded(note: str, study: Study) -> str:
    """A note on a center, with the study's own labels and words."""
    words = study.words.model_dump()
    pattern = rf"{QUOTED}|\b(center|patient)s?\b"
    return labelled(re.sub(pattern, lambda found: words.get(found[0], found[0]), note), study)


def for_readers(study: Study, tables: Mapping[str, pd.DataFrame], hide: Suppression) -> list[str]:
    """The cautions of the report's first screen. A drift is said above them, under the funnel."""
    cohort = study.cohort
    words = study.words
    drift = cohort.diagnostics.suitability.drift
    cautions = [text for text in of_study(study, hide) if not drift or drift.cause not in text]
    few = cohort.event.sum() < EVENTS_PER_COEFFICIENT * len(cohort.design.terms)
    if few and not cohort.benchmark.is_given:
        cautions.append(
            f"The risk model has under ten {words.events} per coefficient, so it is unsteady."
        )
    if cohort.outcome.dropped_out.mean() > MANY_LOST:
        what = (
            "were lost before the horizon."
            if cohort.outcome.has_cut
            else "were not followed to the horizon. The study does not say when the data end, so "
            "some of them may have been lost."
        )
        cautions.append(f"Over a tenth of the {words.patients} {what}")
    lax = (tables["follow_up_funnel"]["flag"] == WORSE).sum() if "follow_up_funnel" in tables else 0
    if lax:
        what = "lost sight of more" if cohort.outcome.has_cut else "have shorter follow-up for more"
        cautions.append(
            f"{capitalized(words.centers)} that {what} {words.patients} than expected: {lax}."
        )
    return cautions


def without_a_verdict(tables: Mapping[str, pd.DataFrame], words: Words) -> list[str]:
    """For each measure, how many centers it cannot judge and why."""
    found = []
    for name, table in tables.items():
        label = metric_named(name).label
        unjudged = table.index[table["flag"] == NOT_EVALUABLE]
        reasons = pd.Series([doubts({name: table.loc[center]}, name)[0] for center in unjudged])
        found += [
            f"{label} gives no verdict on {count} of the {words.centers}: {reason}."
            for reason, count in reasons.value_counts().items()
        ]
    return found


def remedies(tables: Mapping[str, pd.DataFrame], words: Words) -> list[str]:
    """For the analyst: each note that has a remedy, with the centers that get it."""
    centers: dict[Finding, dict[str, None]] = {}
    for table in tables.values():
        for note in table.attrs.get("findings", ()):
            centers.setdefault(note, {}).update(dict.fromkeys(note.centers))
    return [
        f"The note “{note.cause}” is on {len(names):,} of the {words.centers} "
        f"({listing(names, 8)}). Remedy: {note.remedy}."
        for note, names in centers.items()
        if note.remedy
    ]

"""The text of `centerprofile check`. The first notebook shows the same."""

import pandas as pd

from analysis_lib.app.page import tables
from analysis_lib.app.page.formats import formatted, number
from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.app.report.cautions import EVENTS_PER_COEFFICIENT
from analysis_lib.app.study.drafting.ledger import GUESS, TO_DO
from analysis_lib.app.study.rates import RatesStudy
from analysis_lib.app.study.spec import ROLE_KEYS
from analysis_lib.app.study.study import Study
from analysis_lib.app.study.unused import outcomes_in_the_model, unused_columns
from analysis_lib.documents import decode
from analysis_lib.errors import InputError, ModelError, listing, quoted
from analysis_lib.metrics.metric import refusal
from analysis_lib.patients.words import capitalized
from analysis_lib.stress import model_checks

FOR_THE_ANALYST = (
    "This is for the analyst, and may quote values and lines of the data. Do not pass it on."
)


def checkup(study: Study) -> str:
    """The exclusions, the missing values, the counts of events, and the cautions."""
    cohort = study.cohort
    words = study.words
    hide = Suppression(study.spec.min_count, cohort)
    outcome = cohort.outcome
    exclusions = cohort.exclusions
    events = cohort.event.sum()
    terms = len(cohort.design.terms)
    missing = exclusions.missing_by_variable
    where = words.center if len(cohort.centers) == 1 else words.centers
    sections = {
        "Exclusions, step by step": tables.exclusion_table(exclusions.steps),
        "Missing values by variable": missing[missing > 0].to_frame(),
        f"Missing values by {words.center}": tables.missing_by_center(
            exclusions.missing_by_center.query("dropped > 0")
        ),
        f"{capitalized(words.centers)} that are too small": exclusions.small_centers.to_frame(),
    }
    censored = ""
    if outcome.censored is not None:
        censored = f" Censored before then: {hide.count(outcome.censored.sum())}."
    lines = [study.heading, FOR_THE_ANALYST]
    for heading, table in sections.items():
        lines += ["", heading, _indented(hide.table(table))]
    lines += [
        "",
        f"Analysed: {len(cohort):,} {words.patients} in {len(cohort.centers):,} {where}.",
        study.event_sentence(hide.count),
        f"{capitalized(words.events)}{study.by_horizon}: {hide.count(events)}." + censored,
        f"Coefficients ({terms}): {listing(cohort.design.names, 60) or 'none'}.",
    ]
    if cohort.full_competing is not None:
        lines.append(f"Competing events{study.by_horizon}: {hide.count(cohort.competing.sum())}.")
    if (
        outcome.calendar
        and outcome.has_cut
        and not hide.small(cohort.lost.sum() - outcome.dropped_out.sum())
    ):
        lines.append(
            f"Lost to follow-up, being last seen over {outcome.calendar.grace:g} days before the "
            f"data cut: {hide.count(outcome.dropped_out.sum())}."
        )
    if terms and not hide.small(events) and not cohort.benchmark.is_given:
        advice = (
            " That is under the usual ten: use fewer covariates."
            if events < EVENTS_PER_COEFFICIENT * terms
            else ""
        )
        lines.append(f"Events per coefficient: {events / terms:,.1f}.{advice}")
    return "\n".join(
        [*lines, *(f"Warning: {hide.for_analyst(caution)}" for caution in study.cautions), ""]
    )


def model_checkup(study: Study) -> str:
    """How well the risk model fits. The companion `model_checks` explains each part."""
    cohort = study.cohort
    hide = Suppression(study.spec.min_count, cohort)
    if not cohort.design.terms:
        return ""
    lines = [
        *("", "Observed and expected by tenth of risk"),
        _indented(hide.table(model_checks.by_risk(cohort))),
        *("", "What the risk model may miss", *_missed(study)),
    ]
    if not refusal("effect_modification", cohort):
        overall = model_checks.effect_modification(cohort)[0]
        lines.append(
            f"\nThat each {study.words.center}'s effect is the same in each risk class: p-value "
            f"{number(overall['p_value'], 'p')}."
        )
    return "\n".join([*lines, ""])


def _missed(study: Study) -> list[str]:
    try:
        found = model_checks.missed(study.cohort)
    except ModelError as error:
        return [f"  {error}"]
    lines = []
    for what, (p_value, beyond_chance, to_add) in found.iterrows():
        chance = "" if beyond_chance else ", which among so many tries may be chance"
        lines.append(f"  {capitalized(what)}: p-value {number(p_value, 'p')}{chance}.")
        lines.append(
            f"    To take it in, add {to_add}" if to_add else "    No study can take it in."
        )
    return lines or ["  The search found nothing."]


def unused_checkup(study: Study) -> str:
    """The columns without a role that predict the event within centers and could move a verdict."""
    words = study.words
    try:
        tested, weighty, outcomes = unused_columns(study)
    except InputError as error:
        return f"\nThe columns that the risk model leaves out could not be tested. {error}\n"
    if not tested:
        return ""
    lines = ["", f"Columns that the risk model leaves out ({tested:,} tested)"]
    for name, p_value, flags, center, factor in weighty:
        lines.append(
            f"  {name!r} predicts the event within {words.centers} (p-value "
            f"{number(p_value, 'p')}). It would multiply the expected events of {center} by "
            f"{factor:.2f}, and change about {flags} of the flags."
        )
    if outcomes:
        lines.append(
            "  These nearly give away the event or its time, as an outcome does: "
            f"{quoted(outcomes, 8)}."
        )
    lines.append(
        "  Adjust for a column only if it was known at time 0. A later one is part of the outcome, "
        f"and would hide the {words.center}'s effect."
        if weighty or outcomes
        else f"  None was found that both predicts the event and moves any {words.center} much."
    )
    return "\n".join([*lines, ""])


def conclusion(study: Study) -> str:
    """Any covariate that looks like an outcome. Then that the study is ready, or its guesses."""
    leaks = outcomes_in_the_model(study)
    caution = (
        f"\nThese covariates nearly give away the event or its time: {quoted(leaks, 8)}. Take each "
        "out of `covariates` unless it was known at time 0, or it hides the centers' effects.\n"
    )
    return (caution if leaks else "") + _readiness(study)


def _readiness(study: Study) -> str:
    if not study.spec.draft:
        return "\nThe risk models converge. The study is ready to run.\n"
    lines = decode(study.path.read_bytes()).splitlines()
    guesses = [
        f"  Line {k}: {line.strip()}"
        for k, line in enumerate(lines, 1)
        if GUESS in line or TO_DO in line
    ]
    settings = study.spec.model_dump(include={*ROLE_KEYS, "dates", "horizon", "covariates"})
    return "\n".join(
        [
            "\nGuesses to confirm",
            *(guesses or [f"  {key}: {value}" for key, value in settings.items() if value]),
            "\nThe risk models converge, but the study is a draft, so no flag is firm. Only a "
            "person can tell whether each covariate was known at time 0. Once you have confirmed "
            "the guesses, delete the line `draft: true`.\n",
        ]
    )


def _indented(table: pd.DataFrame) -> str:
    with pd.option_context("display.max_colwidth", None):
        text = "none" if table.empty else formatted(table.rename_axis(None)).to_string()
    return "\n".join(f"  {line}" for line in text.splitlines())


def rates_checkup(study: RatesStudy) -> str:
    """Fit every model that a run would. A file in which none can be fitted is an error."""
    fits = {}
    if "historic" in study.tables:
        fits["historic"] = study.historic.diagnostics
    if "simulations" in study.tables:
        fits["simulations"] = study.simulations.diagnostics
    if "validation" in study.tables:
        _ = study.validation
    lines = []
    for name, models in fits.items():
        if not models["converged"].any():
            raise InputError(f"In the {name} data: {models['note'].iloc[0]}")
        lines.append(
            f"{name.capitalize()}: {models['converged'].sum()} of {len(models)} models fit."
        )
        failed = models[~models["converged"]].drop_duplicates(["outcome", "note"])
        lines += [
            f"Warning: No model for {row.outcome!r}. {row.note}" for row in failed.itertuples()
        ]
    partly = ", without the adjusted rates of those models" if len(lines) > len(fits) else ""
    return "\n".join([*lines, f"The study is ready to run{partly}.", ""])

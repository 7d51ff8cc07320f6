"""The stress test: sensitivity analyses of each flag, such as a center might ask for on appeal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib.arguments import checked
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import require_choice
from analysis_lib.metrics.flags import NOT_EVALUABLE
from analysis_lib.metrics.metric import all_metrics
from analysis_lib.stress.checks import ALL_CHECKS, Case
from analysis_lib.stress.margins import margins

FIRM = "firm"
FRAGILE = "fragile"
DOUBTED = "It has a note that no check settles"
ALONE = "This {center} has no peers here, so even a firm flag is only against {benchmark}."
_DRAFT = "The study is a draft, so no flag is firm."


@checked
def stress_test(cohort: Cohort, metric: str = "smr", **options: Any) -> pd.DataFrame:
    """A sensitivity analysis of a metric's flags, which finds each one firm or fragile.

    A flag is firm if it survives every check that can be made, and the center has no note that the
    checks leave open. That is no proof, since no check can see a risk that the data do not record.
    In a draft no flag is firm.

    A binary outcome can be tested with "smr" or "funnel". With `predicted_risk` the check of the
    coefficients does not apply, and that of the risk model recalibrates the given probabilities.

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    metric : str, default "smr"
        "smr", "excess_survival", "srr", "funnel", "excess_incidence" or "excess_lifetime".
    **options
        Arguments for that metric, such as `alpha` or `rule`.

    Returns
    -------
    DataFrame, a row per center
        The metric's columns, then `verdict` ("firm", "fragile", or empty without a flag) and its
        `reason`. Each check has a column with the flag that it gives, or empty if it does not
        apply:

        - `risk_model`, also called `splines`: with the terms that `checks.missed` finds.
        - `coefficients`: with all the variance that the estimated coefficients add.
        - `missing_values`: with missing covariates handled in the other ways.
        - `false_discoveries`: under Benjamini and Hochberg's rule.
        - `peers`: against the empirical null of `checks.peers`.
        - `follow_up`: "not evaluable" for a better center with too many losses to follow-up.
        - `reporting_lag`: without the last months, if their events seem to be reported late.

        `outcomes_to_change` is the fragility index: the fewest outcomes that would have to change
        for the flag to go. `e_value` is the least risk ratio, both with the center and with the
        event, at which an unmeasured confounder could explain the flag.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.stress_test(cohort).query("verdict != ''")[["flag", "verdict", "peers"]]
                flag  verdict        peers
    center
    012       better  fragile  as expected
    Westmoor   worse     firm        worse

    References
    ----------
    Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate. Journal of the Royal
    Statistical Society B.
    Efron B (2004). Large-scale simultaneous hypothesis testing: the choice of a null hypothesis.
    Journal of the American Statistical Association.
    VanderWeele TJ, Ding P (2017). Sensitivity analysis in observational research: introducing the
    E-value. Annals of Internal Medicine.
    """
    testable = {name: each for name, each in all_metrics().items() if each.is_testable}
    require_choice("The stress test's metric", metric, testable)
    record = testable[metric]
    result = record.judge(cohort, **options)
    table = result.table(record.about)

    # Make each check, and keep what it says of the flagged centers.
    checks = pd.DataFrame("", table.index, list(ALL_CHECKS))
    if result.flagged.any():
        case = Case(cohort, record, options, result)
        for name, check in ALL_CHECKS.items():
            checks[name] = check.flags(case)
        checks.loc[~result.flagged] = ""
    undone = checks.ne(result.flag, axis=0) & (checks != "")
    notes = open_notes(table)
    fragile = undone.any(axis=1) | (notes != "") | cohort.draft

    preface = [_DRAFT] if cohort.draft else []
    if len(table) == 1 and cohort.benchmark.is_given:
        preface.append(ALONE.format_map(cohort.fields))
    reasons = pd.Series("", table.index)
    for center in table.index[result.flagged]:
        reason = _reason(checks.loc[center], undone.loc[center], notes[center], cohort.fields)
        reasons[center] = " ".join([*preface, reason])

    first = ["coefficients", "missing_values", "false_discoveries"]  # the released positions
    return table.assign(
        verdict=np.select([~result.flagged, fragile], ["", FRAGILE], FIRM).astype(object),
        reason=reasons,
        splines=checks["risk_model"],
        **checks[first],
        **margins(cohort, record, result, table),
        **checks.drop(columns=first),
    )


def open_notes(table: pd.DataFrame) -> pd.Series:
    """Each center's notes that bear on its flag, and that no check can settle."""
    notes = pd.Series("", table.index)
    for finding in table.attrs["findings"]:
        against = table.index.isin(finding.centers) & table["flag"].isin(finding.undermines)
        notes[against] += np.where(notes[against] == "", finding, f"; {finding}")
    return notes


def _reason(checks: pd.Series, undone: pd.Series, note: str, words: Mapping[str, str]) -> str:
    sentences = []
    if checks["risk_model"] == NOT_EVALUABLE:
        sentences.append("The search for what the risk model missed gave no result for it.")
        undone = undone.drop("risk_model")
    if undone["follow_up"]:
        sentences.append(
            f"The flag could be lost {ALL_CHECKS['follow_up'].lost.format_map(words)}."
        )
        undone = undone.drop("follow_up")
    if undone.any():
        ways = ", and ".join(
            ALL_CHECKS[name].lost.format_map(words) for name in undone.index[undone]
        )
        sentences.append(f"The flag is lost {ways}.")
    if note:
        sentences.append(f"{DOUBTED}: {note}.")
    made = (checks != "").sum()
    survives = f"It survives the {made} checks that apply" if made > 1 else "Only one check applies"
    return " ".join(sentences) or f"{survives}, which does not prove it."

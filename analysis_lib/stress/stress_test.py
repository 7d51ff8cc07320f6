"""The stress test: sensitivity analyses of each flag, such as a center might ask for on appeal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib.arguments import checked
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import require_choice
from analysis_lib.metrics.appeals import GROUNDS
from analysis_lib.metrics.flags import NOT_EVALUABLE
from analysis_lib.metrics.metric import all_metrics
from analysis_lib.patients.words import capitalized
from analysis_lib.stress import checks as checks  # its appeals enter GROUNDS
from analysis_lib.stress.margins import margins

FIRM = "firm"
FRAGILE = "fragile"
DOUBTED = "It has a note that no check settles"
ALONE = "This {center} has no peers here, so even a firm flag is only against {benchmark}."
_DRAFT = "The study is a draft, so no flag is firm."


@checked
def stress_test(cohort: Cohort, metric: str = "smr", **options: Any) -> pd.DataFrame:
    """A sensitivity analysis of a metric's flags, which finds each one firm or fragile.

    Every doubt is an appeal: it proposes other counts for a center, which is then judged again. A
    flag is firm if it survives every appeal that applies, and has no note that none can settle.
    Firm is no proof, since no appeal sees a risk that the data do not record. And fragile does not
    clear a center: it says that these data cannot settle the matter. In a draft no flag is firm.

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
        `reason`, which says what to look into. Each ground of appeal has a column with the flag
        that it gives, or empty if it does not apply:

        - `risk_model`, also called `splines`: with what `checks.missed` finds beyond chance.
        - `coefficients`: with all the variance that the estimated coefficients add.
        - `missing_values`: with missing covariates handled in the other ways.
        - `false_discoveries`: under Benjamini and Hochberg's rule.
        - `peers`: against the empirical null of `checks.peers`.
        - `follow_up`: with an unusual excess of lost patients, or unknown outcomes, at its bounds.
        - `reporting_lag`: without the last months, if their events seem to be reported late.
        - `recording`: with the usual effect of a covariate whose distribution is unusual there.
        - `overlap`: on its patients who lie inside the other centers' range.
        - `trend`: against the line that the others' results follow in a covariate's mean.
        - `silent_spell`: without the time before its first event or after its last, if too long.
        - `calendar`: against the other centers' patients of the same quarter, and month.
        - `doubtful_rows`: without the rows that have implausible values, or that repeat.
        - `competing_events`: allowing for an unusual rate of the competing event.
        - `coarse_times`: within the bias that the resolution of the times can give.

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
    case = record.case(cohort, **options)
    result = case.result
    table = result.table(record.about, case.notes())

    # Hear every appeal.
    heard = {name: case.hear(name) for name in GROUNDS}
    flags = pd.DataFrame({name: second for name, (second, _) in heard.items()}, table.index)
    undone = flags.ne(result.flag, axis=0) & (flags != "")
    notes = open_notes(table)
    fragile = undone.any(axis=1) | (notes != "") | cohort.draft

    preface = [_DRAFT] if cohort.draft else []
    if len(table) == 1 and cohort.benchmark.is_given:
        preface.append(ALONE.format_map(cohort.fields))
    reasons = pd.Series("", table.index)
    for k in np.flatnonzero(result.flagged):
        found = {name: heard[name][1][k] for name in undone.columns[undone.iloc[k]]}
        reason = _reason(flags.iloc[k], found, notes.iloc[k], cohort.fields)
        reasons.iloc[k] = " ".join([*preface, reason])

    # The released columns keep their places.
    first = ["coefficients", "missing_values", "false_discoveries"]
    second = ["risk_model", "peers", "follow_up", "reporting_lag"]
    verdict = np.select([~result.flagged, fragile], ["", FRAGILE], FIRM).astype(object)
    verdicts = pd.DataFrame({"verdict": verdict, "reason": reasons, "splines": flags["risk_model"]})
    near = margins(cohort, record, result, table)
    parts = [table, verdicts, flags[first], near, flags[second], flags.drop(columns=first + second)]
    tested = pd.concat(parts, axis=1)
    tested.attrs = table.attrs
    return tested


def open_notes(table: pd.DataFrame) -> pd.Series:
    """Each center's notes that bear on its flag, and that no check can settle."""
    notes = pd.Series("", table.index)
    for finding in table.attrs["findings"]:
        against = table.index.isin(finding.centers) & table["flag"].isin(finding.undermines)
        notes[against] += np.where(notes[against] == "", finding, f"; {finding}")
    return notes


def _reason(flags: pd.Series, found: dict[str, str], note: str, words: Mapping[str, str]) -> str:
    """`found` has each ground on which the flag is lost, with its finding if it has one."""
    sentences = []
    if flags["risk_model"] == NOT_EVALUABLE:
        sentences.append("The search for what the risk model missed gave no result for it.")
        del found["risk_model"]
    lost = {name: GROUNDS[name].lost.format_map(words) for name in found}
    for name in filter(found.get, found):
        look = f"{capitalized(found[name])}, and the flag is lost {lost.pop(name)}"
        sentences.append(f"{look}: {GROUNDS[name].remedy}.")
    if lost:
        sentences.append(f"The flag is lost {', and '.join(lost.values())}.")
    if note:
        sentences.append(f"{DOUBTED}: {note}.")
    made = (flags != "").sum()
    survives = f"It survives the {made} checks that apply" if made > 1 else "Only one check applies"
    return " ".join(sentences) or f"{survives}, which does not prove it."

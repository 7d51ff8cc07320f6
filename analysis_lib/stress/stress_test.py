"""The stress test: sensitivity analyses of each flag, such as a center might ask for on appeal."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arguments import checked
from analysis_lib.arrays import FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.diagnostics.candidates import calendar_columns
from analysis_lib.diagnostics.search import can_search
from analysis_lib.errors import InputError, require_choice
from analysis_lib.metrics.doubts import FLAG_TAIL, TOLERATED
from analysis_lib.metrics.excess_incidence import excess_incidence
from analysis_lib.metrics.excess_lifetime import excess_lifetime
from analysis_lib.metrics.excess_survival import excess_survival
from analysis_lib.metrics.flags import (
    AS_EXPECTED,
    BETTER,
    NOT_EVALUABLE,
    WORSE,
    is_flagged,
)
from analysis_lib.metrics.funnel import follow_up_funnel, funnel
from analysis_lib.metrics.multiplicity import levels
from analysis_lib.metrics.peers import flags_of, peers, poisson_null, z_scores
from analysis_lib.metrics.smr import expected_each, model_variance, smr
from analysis_lib.metrics.srr import srr
from analysis_lib.models.counts import upper_mid_p
from analysis_lib.stress.margins import margins

FIRM = "firm"
FRAGILE = "fragile"
DOUBTED = "It has a note that no check settles"
TESTABLE: dict[str, Callable[..., pd.DataFrame]] = {
    metric.__name__: metric
    for metric in (smr, excess_survival, srr, funnel, excess_incidence, excess_lifetime)
}
# Each check's column, and the words that complete "The flag is lost ..." when it fails.
CHECKS = {
    "risk_model": "once the risk model takes in what it missed",
    "coefficients": "once the risk model's own uncertainty counts",
    "missing_values": "when missing values are handled the other way",
    "false_discoveries": "once false discoveries across the {centers} are controlled",
    "peers": "against the middle and the spread of the other {centers}",
    "follow_up": "if its excess of {patients} lost to follow-up hides {events}",
    "reporting_lag": "without the last months, whose {events} seem to be reported late",
}
_ALONE = "This {center} has no peers here, so even a firm flag is only against {benchmark}."
_DRAFT = "The study is a draft, so no flag is firm."
_Judge = Callable[..., pd.DataFrame]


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
    """
    require_choice("The stress test's metric", metric, TESTABLE)
    judge = partial(TESTABLE[metric], **options)
    table = judge(cohort)
    alpha = options.get("alpha", 0.05)
    flag = table["flag"]
    p_value = table["p_value"].to_numpy()
    flagged = is_flagged(flag)
    level = np.broadcast_to(table.get("alpha", alpha), len(table))
    checks = pd.DataFrame("", table.index, list(CHECKS))
    if flagged.any():
        checks["risk_model"], null = _better_model(
            cohort, judge, table, level, options.get("fit_on")
        )
        if cohort.design.terms and _has_covariance(cohort):
            checks["coefficients"] = flag.where(_unsure(cohort, table) < level, AS_EXPECTED)
        checks["missing_values"] = _under_each(cohort.other_handlings, judge, flag)
        discovery = levels(p_value, cohort.per_center(), alpha, "benjamini-hochberg")
        checks["false_discoveries"] = flag.where(p_value < discovery, AS_EXPECTED)
        others = peers(table, null)
        if others:
            checks["peers"] = others.flags(alpha)
        checks["follow_up"] = _with_losses(cohort, flag)
        lag = cohort._lag
        if lag:
            checks["reporting_lag"] = _under_each(
                lambda: [cohort._ended_on(lag.last_day)], judge, flag
            )
        checks.loc[~flagged] = ""
    undone = checks.ne(flag, axis=0) & (checks != "")
    doubts = _open_notes(table)
    reasons = {
        center: _reason(checks.loc[center], undone.loc[center], doubts[center], cohort.fields)
        for center in table.index[flagged]
    }
    if len(table) == 1 and cohort._has_given_model:
        reasons = {k: f"{_ALONE.format_map(cohort.fields)} {text}" for k, text in reasons.items()}
    if cohort.draft:
        reasons = {center: f"{_DRAFT} {text}" for center, text in reasons.items()}
    fragile = undone.any(axis=1) | (doubts != "") | cohort.draft
    released = ["coefficients", "missing_values", "false_discoveries"]  # these keep their positions
    stressed = table.assign(
        verdict=np.select([~flagged, fragile], ["", FRAGILE], FIRM).astype(object),
        reason=[reasons.get(center, "") for center in table.index],
        splines=checks["risk_model"],
        **checks[released],
        **margins(cohort, table[flagged], level[flagged]),
        **checks.drop(columns=released),
    )
    return stressed.astype({"outcomes_to_change": float})


def _open_notes(table: pd.DataFrame) -> pd.Series:
    """Each center's notes that bear on its flag, and that no check can settle."""
    notes = pd.Series("", table.index)
    for finding in table.attrs["findings"]:
        against = table.index.isin(finding.centers) & table["flag"].isin(finding.undermines)
        notes[against] += np.where(notes[against] == "", finding, f"; {finding}")
    return notes


def _has_covariance(cohort: Cohort) -> bool:
    model = cohort.benchmark_model
    return model.covariance is not None if model else not cohort.predicted_risk


def _better_model(
    cohort: Cohort, judge: _Judge, table: pd.DataFrame, level: FloatArray, fit_on: Cohort | None
) -> tuple[pd.Series | str, pd.Series]:
    """The flags under a model with all that the search found, and each center's `poisson_null`.

    The metric is computed again under that model. A finding that cannot be a term of it, such as a
    time-varying effect, multiplies the null mean instead.
    """
    fitted = fit_on or cohort
    found = fitted._whole_search
    factor = fitted._whole_search.beyond_terms
    if found.failure or not can_search(fitted):
        untried = cohort._has_given_model and not found.failure
        return "" if untried else NOT_EVALUABLE, poisson_null(table)
    if found.terms:
        better = fitted._remodelled(calendar_columns(fitted), _more_terms=found.terms)._unchecked()
        try:
            judged = cohort._remodelled(calendar_columns(cohort))._unchecked() if fit_on else better
            again = judge(judged, fit_on=better) if fit_on else judge(better)
        except InputError:  # a term has no finite estimate without the search's prior
            if fit_on:
                return NOT_EVALUABLE, poisson_null(table)
            factor = found.factor
        else:
            table = again
    null = poisson_null(table) * pd.Series(factor, fitted.centers).reindex(
        table.index, fill_value=1
    )
    return flags_of(z_scores(table["observed"], null), level), null


def _with_losses(cohort: Cohort, flag: pd.Series) -> pd.Series | str:
    """The check of follow-up: a better flag fails it if the center loses too many patients.

    Those patients may have had the event.
    """
    if not (flag == BETTER).any() or not cohort.dropped_out.any() or len(flag) < 2:
        return ""
    try:
        loses = follow_up_funnel(cohort)["flag"] == WORSE
    except InputError:  # with late entry or a saved model, set the losses against their exposure
        counts = (cohort.per_center(each) for each in (cohort.dropped_out, cohort.exposure_to_loss))
        loses = upper_mid_p(*counts) < FLAG_TAIL
    return flag.mask(loses, NOT_EVALUABLE).where(flag == BETTER, "")


def _unsure(cohort: Cohort, table: pd.DataFrame) -> FloatArray:
    """The p-values with the coefficients' variance counted in full. A test itself ignores some."""
    added = model_variance(cohort, expected_each(cohort))
    allows = table.attrs["rule"] == "calibrated" and "effective_n" not in table
    counted = np.maximum(added - TOLERATED, 0) if allows else 0
    z = special.ndtri(table["p_value"].to_numpy() / 2)
    return 2 * special.ndtr(z * np.sqrt((1 + counted) / (1 + added)))


def _under_each(
    others: Callable[[], list[Cohort]], judge: _Judge, flag: pd.Series
) -> pd.Series | str:
    """Each center's flag in alternative cohorts: the first that differs from `flag`, if any does.

    A cohort that cannot be fitted confirms no flag.
    """
    try:
        tables = [judge(other._unchecked()) for other in others()]
    except InputError:
        return NOT_EVALUABLE
    found = flag
    for table in tables:
        found = found.where(found != flag, table["flag"].reindex(flag.index).fillna(NOT_EVALUABLE))
    return found if tables else ""


def _reason(checks: pd.Series, undone: pd.Series, note: str, words: Mapping[str, str]) -> str:
    sentences = []
    if checks["risk_model"] == NOT_EVALUABLE:
        sentences.append("The search for what the risk model missed gave no result for it.")
        undone = undone.drop("risk_model")
    if undone["follow_up"]:
        sentences.append(f"The flag could be lost {CHECKS['follow_up'].format_map(words)}.")
        undone = undone.drop("follow_up")
    if undone.any():
        ways = ", and ".join(CHECKS[name].format_map(words) for name in undone.index[undone])
        sentences.append(f"The flag is lost {ways}.")
    if note:
        sentences.append(f"{DOUBTED}: {note}.")
    made = (checks != "").sum()
    survives = f"It survives the {made} checks that apply" if made > 1 else "Only one check applies"
    return " ".join(sentences) or f"{survives}, which does not prove it."

"""Would a flag survive an appeal? Each is judged again in the ways that a center could ask for."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib._arguments import checked
from analysis_lib.arrays import BoolArray, FloatArray, first_count
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.cohort.curvature import bent, straight_numbers
from analysis_lib.errors import InputError, require_choice
from analysis_lib.metrics.doubts import TOLERATED
from analysis_lib.metrics.excess_incidence import excess_incidence
from analysis_lib.metrics.excess_lifetime import excess_lifetime
from analysis_lib.metrics.excess_survival import excess_survival
from analysis_lib.metrics.flags import (
    AS_EXPECTED,
    NOT_EVALUABLE,
    WORSE,
    is_flagged,
    mid_p_test,
)
from analysis_lib.metrics.funnel import funnel
from analysis_lib.metrics.multiplicity import SMALLEST, levels
from analysis_lib.metrics.smr import expected_each, model_variance, smr
from analysis_lib.metrics.srr import srr
from analysis_lib.models.counts import lower_mid_p, upper_mid_p

FIRM, FRAGILE = "firm", "fragile"
DOUBTED = "It has a doubt"
EVENTS_PER_TERM = 10
TESTABLE: dict[str, Callable[..., pd.DataFrame]] = {
    metric.__name__: metric
    for metric in (smr, excess_survival, srr, funnel, excess_incidence, excess_lifetime)
}
CHECKS = {
    "splines": "once the numeric covariates may curve",
    "coefficients": "once the risk model's own uncertainty counts",
    "missing_values": "when missing values are handled the other way",
    "false_discoveries": "once false discoveries across the {centers} are controlled",
}


@checked
def stress_test(cohort: Cohort, metric: str = "smr", **options: Any) -> pd.DataFrame:
    """A metric's table, with a verdict on each flag.

    A flag is `firm` if it survives every check that can be made and its `note` is empty. That is no
    proof, since no check can see a risk that the data do not record. `options` go to the metric.

    Returns
    -------
    DataFrame, a row per center
        The metric's columns, then `verdict`, which is empty without a flag, and its `reason`. The
        flag under each of `CHECKS`, empty where the check cannot be made. `outcomes_to_change`:
        the fewest events more or less that would lose the flag. `e_value`: the risk ratio that an
        unrecorded factor would need, both with the center and with the event, to explain it.
    """
    require_choice("The stress test's metric", metric, TESTABLE)
    judge = partial(TESTABLE[metric], **options)
    table, alpha = judge(cohort), options.get("alpha", 0.05)
    flag, p_value = table["flag"], table["p_value"].to_numpy()
    flagged, level = is_flagged(flag), np.asarray(table.get("alpha", alpha))
    checks = pd.DataFrame("", table.index, list(CHECKS))
    if flagged.any():
        discovery = levels(p_value, cohort.per_center(), alpha, "benjamini-hochberg")
        checks["splines"] = _with_splines(cohort, judge, options.get("fit_on"))
        if cohort.design.terms and _has_covariance(cohort):
            checks["coefficients"] = flag.where(_unsure(cohort, table) < level, AS_EXPECTED)
        checks["missing_values"] = _other_handlings(cohort, judge, flag)
        checks["false_discoveries"] = flag.where(p_value < discovery, AS_EXPECTED)
        checks.loc[~flagged] = ""
    undone = checks.ne(flag, axis=0) & (checks != "")
    fragile = undone.any(axis=1) | (table["note"] != "")
    reasons = {
        center: _reason(
            checks.loc[center], undone.loc[center], table["note"][center], cohort.fields
        )
        for center in table.index[flagged]
    }
    stressed = table.assign(
        verdict=np.select([~flagged, fragile], ["", FRAGILE], FIRM).astype(object),
        reason=[reasons.get(center, "") for center in table.index],
        **{name: checks[name] for name in CHECKS},
        **_margins(table[flagged], np.broadcast_to(level, len(table))[flagged]),
    )
    return stressed.astype({"outcomes_to_change": float})


def _has_covariance(cohort: Cohort) -> bool:
    return cohort.benchmark_model is None or cohort.benchmark_model.covariance is not None


def _with_splines(cohort: Cohort, judge: Callable, fit_on: Cohort | None) -> pd.Series | str:
    """The flags with as many knots as the events allow, if there is anything to bend."""
    fitted = fit_on or cohort
    for knots in () if cohort.benchmark_model else (4, 3):
        splines = bent(fitted, straight_numbers(fitted), knots)
        terms = len(fitted.design.terms) + (knots - 2) * len(splines)
        if splines and fitted.event.sum() >= EVENTS_PER_TERM * terms:
            curved = fitted._redeclared(splines)
            try:
                return (judge(cohort, fit_on=curved) if fit_on else judge(curved))["flag"]
            except InputError:  # no finite estimate, so the events do not allow it
                continue
    return ""


def _unsure(cohort: Cohort, table: pd.DataFrame) -> FloatArray:
    """The p-values with all of the coefficients' variance, of which a test tolerates a little."""
    added = model_variance(cohort, expected_each(cohort))
    allows = table.attrs["rule"] == "calibrated" and table.attrs["metric"] != "funnel"
    counted = np.maximum(added - TOLERATED, 0) if allows else 0
    z = special.ndtri(table["p_value"].to_numpy() / 2)
    return 2 * special.ndtr(z * np.sqrt((1 + counted) / (1 + added)))


def _other_handlings(cohort: Cohort, judge: Callable, flag: pd.Series) -> pd.Series | str:
    """A flag that differs under any other handling. One that cannot be fitted confirms no flag."""
    try:
        tables = [judge(other) for other in cohort.other_handlings()]
    except InputError:
        return NOT_EVALUABLE
    found = flag
    for table in tables:
        found = found.where(found != flag, table["flag"].reindex(flag.index).fillna(NOT_EVALUABLE))
    return found if tables else ""


def _margins(flagged: pd.DataFrame, level: FloatArray) -> dict[str, pd.Series]:
    """Both come from the Poisson mean against which the center's count has the metric's p-value.

    For the SMR that is its expected count.
    """
    observed, worse = flagged["observed"].to_numpy(float), (flagged["flag"] == WORSE).to_numpy()
    limits = mid_p_test(observed, observed + 1).interval
    null = np.where(worse, *limits(np.maximum(flagged["p_value"].to_numpy(), SMALLEST)))
    nearest, null = np.where(worse, *limits(level)), np.maximum(null, 1e-12)
    strength = np.maximum(np.where(worse, nearest / null, null / np.maximum(nearest, 1e-12)), 1)

    def loses_flag(changed: FloatArray) -> BoolArray:
        fewer, more = upper_mid_p(observed - changed, null), lower_mid_p(observed + changed, null)
        return ~(2 * np.where(worse, fewer, more) < level)

    enough = first_count(loses_flag, np.zeros(len(null)), np.ceil(np.abs(observed - null)) + 1)
    return {
        "outcomes_to_change": pd.Series(enough, flagged.index),
        "e_value": pd.Series(strength + np.sqrt(strength * (strength - 1)), flagged.index),
    }


def _reason(checks: pd.Series, undone: pd.Series, note: str, words: Mapping[str, str]) -> str:
    sentences = []
    if undone.any():
        ways = ", and ".join(CHECKS[name].format_map(words) for name in undone.index[undone])
        sentences.append(f"The flag is lost {ways}.")
    if note:
        sentences.append(f"{DOUBTED}: {note}.")
    made = (checks != "").sum()
    survives = f"It survives the {made} checks that apply" if made > 1 else "Only one check applies"
    return " ".join(sentences) or f"{survives}, which does not prove it."

"""The caution about a misspecified risk model: what it misses, for whom, and the remedy."""

import json
import re
from collections.abc import Sequence

import numpy as np

from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.diagnostics.candidates import KNOTS, Offer
from analysis_lib.diagnostics.search import Search
from analysis_lib.findings import Finding, doubt
from analysis_lib.models.counts import lower_mid_p
from analysis_lib.patients.modelled import Modelled
from analysis_lib.patients.terms import AnyTerm, Bend, Product, Spike

# Shifts of a center's expected count, in standard deviations of the count. The first matters to a
# center that is near a flag: it can turn 2.5% of false flags into 4.4%. The second matters to any.
MATTERS = 0.25
LARGE = 1.0
# A center is near a flag if its one-sided p-value is under this. It is a judgment.
NEAR_A_FLAG = 0.1
IN_A_NOTE = {
    "slope": "an effect",
    "curve": "a curve",
    "spike": "a jump",
    "product": "an interaction",
    "follow-up": "a change over follow-up",
    "trend": "a change over calendar time",
    "year": "a change over calendar time",
}


def misfit(cohort: Modelled, found: Search) -> list[Finding]:
    """The caution that the search's significant findings move some centers' expected events."""
    if found.failure:
        return [
            Finding(
                f"{found.failure}, so no flag is firm",
                "Look for wild values, or use fewer covariates.",
            )
        ]
    if not found.found:
        return []
    expected = cohort.per_center(cohort.expected_under(cohort.completed[0]._risk))
    touched = matters(cohort, expected, expected * (found.factor - 1))
    if not touched.any():
        return []
    offers = [each.offer for each in found.found]
    remedy = advice(cohort, offers)
    kinds = " and ".join(dict.fromkeys(IN_A_NOTE[offer.kind] for offer in offers))
    verb = "matter" if " and " in kinds else "matters"
    note = doubt(f"the risk model misses {kinds} that {verb} for its patients", "see the cautions")
    missed = "; ".join(dict.fromkeys(map(described, offers)))
    finding = Finding(
        f"The risk model misses {missed}. That moves the expected events of {touched.sum():,} "
        "of the centers enough to matter",
        f"{'Recalibrate it' if cohort.predicted_risk else 'Add to the study file'}: {remedy}."
        if remedy
        else "",
        centers=cohort.centers[touched],
        note=note.replace_parts(undermines=()),  # the stress test judges the flag again instead
    )
    terms = [
        part
        for offer in offers
        for t in offer.terms
        for part in (t[:2] if isinstance(t, Product) else [t])
    ]
    return [
        finding.replace_parts(variables=tuple(dict.fromkeys(term.variable.name for term in terms)))
    ]


def matters(cohort: Modelled, expected: FloatArray, shift: FloatArray) -> BoolArray:
    """The centers whose flag could turn on a `shift` in their `expected` events."""
    observed = cohort.per_center(cohort.event)
    moved = np.abs(shift) / np.sqrt(expected.clip(1e-9))
    tails = np.array(
        [lower_mid_p(observed, mean.clip(1e-9)) for mean in (expected, expected + shift)]
    )
    near = (np.minimum(tails, 1 - tails) < NEAR_A_FLAG).any(axis=0)
    return moved > np.where(near, MATTERS, LARGE)


def described(offer: Offer) -> str:
    term = offer.terms[0]
    name = repr(term.variable.name)
    if isinstance(term, Product):
        return f"an interaction of {name} and {term.right.variable.name!r}"
    if isinstance(term, Spike):
        if offer.kind == "year":
            return f"another risk for those who began in {term.value:.0f}"
        return f"a jump in the risk where {name} is {term.value:.10g}"
    if offer.kind == "slope":
        return f"part of the effect of {name}"
    if offer.kind == "follow-up":
        return f"an effect of {name} that changes over follow-up"
    return f"a curve in {name}" if offer.kind == "curve" else "a trend over calendar time"


def advice(cohort: Modelled, offers: Sequence[Offer]) -> str:
    """The lines of a study file that add the offers. A time-varying effect has none."""
    name = cohort.predicted_risk
    if name:
        logit = _block({_key(name): "{transform: logit}"})
        return f"`covariates: [{_key(name)}]` and `variables: {logit}`, for `predicted_risk`"
    start = (
        _key(str(cohort._given.left_out.start.name))
        if cohort._given and cohort.calendar
        else "start"
    )
    settings: dict[str, dict[str, str]] = {}
    spikes: dict[str, list[float]] = {}
    pairs = []
    added = []
    for offer in offers:
        for term in offer.terms if offer.kind != "follow-up" else ():
            if isinstance(term, Product):
                pairs.append(f"[{_key(term.variable.name)}, {_key(term.right.variable.name)}]")
                continue
            name, derive = _declared_as(term, offer, start)
            while derive and name in cohort._table:
                name += "_"
            own = settings.setdefault(_key(name), {})
            if derive:
                own["derive"] = derive
                added.append(name)
            if isinstance(term, Bend):
                own["spline"] = str(KNOTS)
            elif isinstance(term, Spike) and not derive:
                spikes.setdefault(name, list(term.variable.spike)).append(term.value)
                values = ", ".join(f"{value:.10g}" for value in spikes[name])
                own["spike"] = values if len(spikes[name]) == 1 else f"[{values}]"
    lines = []
    if settings:
        lines.append(f"`variables: {_block({k: _block(own) for k, own in settings.items()})}`")
    if added:
        lines.append(f"`covariates: [{', '.join(dict.fromkeys(added))}]`")
    if pairs:
        lines.append(f"`interactions: [{', '.join(dict.fromkeys(pairs))}]`")
    return " and ".join(lines)


def _declared_as(term: AnyTerm, offer: Offer, start: str) -> tuple[str, str]:
    """The variable's name in a study and, if it is a new one, how it is derived."""
    if offer.kind == "trend":
        return "calendar_time", f"{{decimal_year: {start}}}"
    if offer.kind == "year" and isinstance(term, Spike):
        return f"in_{term.value:.0f}", f"{{in_year: {{date: {start}, year: {term.value:.0f}}}}}"
    return term.variable.name, ""


def _key(name: str) -> str:
    plain = re.fullmatch(r"\w+", name) and name != "null"
    return name if plain else json.dumps(name, ensure_ascii=False)


def _block(settings: dict[str, str]) -> str:
    return "{" + ", ".join(f"{key}: {value}" for key, value in settings.items()) + "}"

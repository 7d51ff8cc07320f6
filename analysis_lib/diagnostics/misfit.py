"""The caution about a misspecified risk model: what it misses, for whom, and the remedy."""

import json
import re
from collections.abc import Sequence

import numpy as np

from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.diagnostics.candidates import KNOTS, Candidate
from analysis_lib.diagnostics.search import Search
from analysis_lib.findings import Finding, doubt
from analysis_lib.models.counts import lower_mid_p
from analysis_lib.patients.benchmark import Benchmark
from analysis_lib.patients.outcome import Outcome
from analysis_lib.patients.patients import Patients
from analysis_lib.patients.terms import AnyTerm, Product, Spike, SplineTerm, variables_of

# Shifts of a center's expected count, in standard deviations of the count. The first matters to a
# center that is near a flag: it can turn 2.5% of false flags into 4.4%. The second matters to any.
MATTERS = 0.25
LARGE = 1.0
# A center is near a flag if its one-sided p-value is under this.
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


def misfit(benchmark: Benchmark, found: Search, start: str = "start") -> list[Finding]:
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
    data = benchmark.data
    outcome = data.outcome
    expected = outcome.per_center(outcome.expected(benchmark.on(data.completed[0]).risk))
    touched = matters(outcome, expected, expected * (found.factor - 1))
    if not touched.any():
        return []

    candidates = [each.candidate for each in found.found]
    kinds = " and ".join(dict.fromkeys(IN_A_NOTE[each.kind] for each in candidates))
    verb = "matter" if " and " in kinds else "matters"
    cause = f"the risk model misses {kinds} that {verb} for its patients"
    missed = "; ".join(dict.fromkeys(map(described, candidates)))
    remedy = advice(data, candidates, start)
    action = "Add to the study file" if benchmark.takes_terms else "Recalibrate it"
    finding = Finding(
        f"The risk model misses {missed}. That moves the expected events of {touched.sum():,} "
        "of the centers enough to matter",
        f"{action}: {remedy}." if remedy else "",
        centers=outcome.centers[touched],
        note=doubt(cause, "see the cautions", appealed=True),
    )
    names = [name for each in candidates for term in each.terms for name in variables_of(term)]
    return [finding.replace_parts(variables=tuple(dict.fromkeys(names)))]


def matters(outcome: Outcome, expected: FloatArray, shift: FloatArray) -> BoolArray:
    """The centers whose flag could turn on a `shift` in their `expected` events."""
    means = np.array([expected, expected + shift]).clip(1e-9)
    tails = lower_mid_p(outcome.per_center(outcome.event), means)
    near_a_flag = (np.minimum(tails, 1 - tails) < NEAR_A_FLAG).any(axis=0)
    return np.abs(shift) / np.sqrt(means[0]) > np.where(near_a_flag, MATTERS, LARGE)


def described(candidate: Candidate) -> str:
    term = candidate.terms[0]
    name = repr(term.variable.name)
    if isinstance(term, Product):
        return f"an interaction of {name} and {term.right.variable.name!r}"
    if isinstance(term, Spike):
        if candidate.kind == "year":
            return f"another risk for those who began in {term.value:.0f}"
        return f"a jump in the risk where {name} is {term.value:.10g}"
    if candidate.kind == "slope":
        return f"part of the effect of {name}"
    if candidate.kind == "follow-up":
        return f"an effect of {name} that changes over follow-up"
    return f"a curve in {name}" if candidate.kind == "curve" else "a trend over calendar time"


def advice(data: Patients, candidates: Sequence[Candidate], start: str) -> str:
    """The lines of a study file that add the candidates. `start` is its column of start dates."""
    if data.predicted_risk:
        name = _key(data.predicted_risk)
        logit = _block({name: "{transform: logit}"})
        return f"`covariates: [{name}]` and `variables: {logit}`, for `predicted_risk`"
    settings: dict[str, dict[str, str]] = {}
    spikes: dict[str, list[float]] = {}
    pairs = []
    added = []
    for candidate in candidates:
        if candidate.kind == "follow-up":  # no study can declare a time-varying effect
            continue
        for term in candidate.terms:
            if isinstance(term, Product):
                pairs.append(f"[{_key(term.variable.name)}, {_key(term.right.variable.name)}]")
                continue
            name, derive = _declared_as(term, candidate, _key(start))
            while derive and name in data.table:  # a new variable needs a free name
                name += "_"
            own = settings.setdefault(_key(name), {})
            if derive:
                own["derive"] = derive
                added.append(name)
            if isinstance(term, SplineTerm):
                own["spline"] = str(KNOTS)
            elif isinstance(term, Spike) and not derive:
                spikes.setdefault(name, list(term.variable.spike)).append(term.value)
                values = ", ".join(f"{value:.10g}" for value in spikes[name])
                own["spike"] = values if len(spikes[name]) == 1 else f"[{values}]"
    lines = []
    if settings:
        lines.append(f"`variables: {_block({k: _block(own) for k, own in settings.items()})}`")
    for key, items in {"covariates": added, "interactions": pairs}.items():
        if items:
            lines.append(f"`{key}: [{', '.join(dict.fromkeys(items))}]`")
    return " and ".join(lines)


def _declared_as(term: AnyTerm, candidate: Candidate, start: str) -> tuple[str, str]:
    """The variable's name in a study and, if it is a new one, how it is derived."""
    if candidate.kind == "trend":
        return "calendar_time", f"{{decimal_year: {start}}}"
    if candidate.kind == "year" and isinstance(term, Spike):
        return f"in_{term.value:.0f}", f"{{in_year: {{date: {start}, year: {term.value:.0f}}}}}"
    return term.variable.name, ""


def _key(name: str) -> str:
    plain = re.fullmatch(r"\w+", name) and name != "null"
    return name if plain else json.dumps(name, ensure_ascii=False)


def _block(settings: dict[str, str]) -> str:
    return "{" + ", ".join(f"{key}: {value}" for key, value in settings.items()) + "}"

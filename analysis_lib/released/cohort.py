"""The Cohort of the earlier releases, which had its parts' fields and members as its own."""

import inspect
from dataclasses import fields, replace
from operator import attrgetter
from typing import Any

from analysis_lib.cohort.cohort import Cohort
from analysis_lib.patients.outcome import Binary, Outcome
from analysis_lib.patients.patients import Patients
from analysis_lib.patients.selection import Selection
from analysis_lib.patients.words import Words

_MEMBERS = {
    "outcome": (
        "calendar", "dropped_out", "ends_early", "exit_sets", "exposure_to_loss", "has_cut",
        "monitor_until", "never_reaches_horizon", "require_times", "ties",
    ),
    "data": ("filled", "imputation", "incomplete", "interactions", "table"),
}  # fmt: skip
_BY_POSITION = (
    "centers", "center", "full_time", "full_event", "horizon", "ties", "covariates", "described",
    "exclusions", "_table", "timed", "imputation", "time_unit", "words", "_findings", "_earlier",
    "interactions", "benchmark_model",
)  # fmt: skip
_from_parts = Cohort.__init__


def _from_fields(self: Cohort, *arguments: Any, **given: Any) -> None:
    """Also take the old fields: all of them, or some beside the parts, as `replace` gives them."""
    given |= zip(_BY_POSITION, arguments, strict=False)
    parts = _among(Cohort, given)
    if parts.keys() < given.keys():
        if "_table" in given:
            given["table"] = given["_table"]
        if "data" in parts:
            outcome = replace(parts["data"].outcome, **_among(Outcome, given))
            data = parts["data"].with_outcome(outcome, **_among(Patients, given))
            given = vars(parts["selection"]) | given
        else:
            kind = Outcome if given.get("timed", True) else Binary
            data = Patients(kind(**_among(Outcome, given)), **_among(Patients, given))
        earlier = given.get("_earlier", given.get("earlier", ()))
        selection = Selection.without_rows(data, given["exclusions"], earlier)
        parts = {"words": Words.model_validate({})} | parts | {"data": data, "selection": selection}
    _from_parts(self, **parts)


def _among(kind: Any, given: dict[str, Any]) -> dict[str, Any]:
    return {field.name: given[field.name] for field in fields(kind) if field.name in given}


def extend() -> None:
    members: dict[str, Any] = {
        "__init__": _from_fields,
        "center_cautions": property(attrgetter("diagnostics.of_centers")),
        "rival": property(lambda self: self.with_data(self.data.rival)),
        "any_event": property(lambda self: self.with_data(self.data.any_event)),
        "encode": lambda self, other: self.data.encode(other.data),
        "expected_under": lambda self, risk, ties=None: self.outcome.expected(risk, ties),
    }
    for part, names in _MEMBERS.items():
        members |= {name: property(attrgetter(f"{part}.{name}")) for name in names}
    names = ("self", *_BY_POSITION, "full_competing", "entry", "calendar")
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    members["__init__"].__signature__ = inspect.Signature(
        [inspect.Parameter(name, kind, default=None) for name in names]
    )
    for name, member in members.items():
        setattr(Cohort, name, member)

"""Each center's results, verdict and reasons, as both the report and its own page show them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.app.report import charts, verdicts
from analysis_lib.metrics.appeals import GROUNDS
from analysis_lib.metrics.flags import BETTER, FLAGS, NOT_EVALUABLE, WORSE, is_flagged
from analysis_lib.metrics.limits import tested_label, tested_value
from analysis_lib.metrics.metric import metric_named
from analysis_lib.patients.words import Words
from analysis_lib.stress.stress_test import FIRM, FRAGILE, open_notes

Profiles = dict[str, dict[str, Any]]
MOST = 0.75  # a note on this share of the centers tells none from another, so it is said once
# For each check that a flag can fail: a name for the table, and what it means. A ground with a
# remedy is left out, since the center's note says the same, and says what to look into.
FAILED = {
    "smr": ("Not by the SMR", "The checks are made on the SMR, which does not give this flag."),
    "unsearched": ("Model unchecked", "The search for what the risk model missed gave no result."),
    **{column: (each.name, each.meaning) for column, each in GROUNDS.items() if not each.remedy},
}
_UNTESTED = pd.Series({"verdict": ""})


def profiles(
    first: str,
    tables: Mapping[str, pd.DataFrame],
    stress: pd.DataFrame | None,
    words: Words,
    hide: Suppression,
) -> Profiles:
    """What may be shown of each center. `first` is the primary measure."""
    rows_of: dict[str, dict[str, pd.Series]] = {}
    for name, table in tables.items():
        for center, row in hide.centers(table).iterrows():
            rows_of.setdefault(center, {})[name] = row
    tested = {}
    if stress is not None:
        tested = dict(hide.centers(_verdicts_on(tables[first], stress)).iterrows())
    found = {}
    for center, rows in rows_of.items():
        lead = first if first in rows else next(iter(rows))  # a funnel omits its benchmark's
        checks = tested.get(center, _UNTESTED)
        found[center] = {
            "name": center,
            "rows": rows,
            "lead": lead,
            "results": {name: _result(name, row) for name, row in rows.items()},
            "expected": verdicts.expected_text(lead, rows),
            "flag": rows[lead]["flag"],
            "checks": checks,
            "verdict": checks["verdict"],
            "failed": _failed_checks(checks, words) if checks["verdict"] else {},
        }
    return found


def _result(metric: str, row: pd.Series) -> dict[str, Any]:
    """The number that a measure tested, with its interval and flag."""
    text, interval = verdicts.estimate_text(metric, row)
    return {
        "label": metric_named(metric).label,
        "corrected": "tested" in row.attrs,
        "value": tested_value(row),
        "text": text,
        "interval": interval,
        "flag": row["flag"],
    }


def _verdicts_on(lead: pd.DataFrame, stress: pd.DataFrame) -> pd.DataFrame:
    """The stress test, as it bears on the primary measure's flags.

    If the SMR stood in for that measure, a flag is firm when the SMR gives it too and is firm.
    """
    if stress.attrs["metric"] == lead.attrs["metric"]:
        return stress
    agrees = stress["flag"] == lead["flag"]
    firm = agrees & (stress["verdict"] == FIRM) & (open_notes(lead) == "")
    return stress.assign(
        flag=lead["flag"],
        verdict=np.select([~is_flagged(lead["flag"]), firm], ["", FIRM], FRAGILE).astype(object),
        e_value=stress["e_value"].where(agrees),
        smr=stress["flag"],
        **{name: stress[name].where(agrees, "") for name in GROUNDS},
    )


def _failed_checks(row: pd.Series, words: Words) -> dict[str, str]:
    """The name and the meaning of each check that a center's flag fails, unless that is hidden."""
    failed = [name for name in FAILED if row.get(name) in FLAGS and row[name] != row["flag"]]
    if row["risk_model"] == NOT_EVALUABLE:
        failed[failed.index("risk_model")] = "unsearched"
    fields = words.model_dump()
    return {FAILED[k][0].format_map(fields): FAILED[k][1].format_map(fields) for k in failed}


def funnel(
    lead: pd.DataFrame, centers: Profiles, hide: Suppression, named: bool
) -> dict[str, Any] | None:
    """The primary measure's funnel, with each center's verdict."""
    verdict = [centers[name]["verdict"] for name in lead.index]
    return charts.funnel(hide.visible(lead).assign(verdict=verdict), tested_label(lead), named)


def flagged(first: str, lead: pd.DataFrame, centers: Profiles) -> dict[str, Any]:
    """The primary measure's flags, the `key` to their reasons, and the notes that most share.

    Worse comes before better, and a smaller p-value first.
    """
    findings = lead.attrs.get("findings", ())
    shared = tuple(each.cause for each in findings if len(each.centers) > max(MOST * len(lead), 2))
    chosen = lead[is_flagged(lead["flag"])]
    chosen = chosen.sort_values(["flag", "p_value"], ascending=[False, True])
    found = []
    key: dict[str, str] = {}
    for center in map(centers.__getitem__, chosen.index):
        others = dict(center["rows"])
        # If the SMR stood in for the checks, its notes explain the verdict too.
        notes = verdicts.doubts({"smr": center["checks"], first: others.pop(first)}, first)
        notes = [note for note in notes if not note.startswith(shared)]
        found.append(center | {"notes": notes, "others": _agreement(center["flag"], others)})
        key |= center["failed"]
    return {"flagged": found, "key": key, "shared_doubts": shared}


def _agreement(flag: str, others: Mapping[str, pd.Series]) -> str:
    """What the other measures say. A CUSUM looks to one side, so it has no say on the other."""
    flags = {name: row["flag"] for name, row in others.items()}
    if "cusum" in flags:
        watched = WORSE if others["cusum"].attrs.get("hazard_ratio", 2) > 1 else BETTER
        if watched not in (flag, flags["cusum"]):
            del flags["cusum"]
    if not flags:
        return "None applies"
    agreeing = sum(other == flag for other in flags.values())
    if agreeing in (0, len(flags)):
        return "Agree" if agreeing else "Differ"
    return f"{agreeing} of {len(flags)} agree"

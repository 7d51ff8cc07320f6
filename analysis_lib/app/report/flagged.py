"""The report's table of flags, with firm ones apart and each reason explained once."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib.app.report import verdicts
from analysis_lib.metrics.appeals import GROUNDS
from analysis_lib.metrics.flags import BETTER, FLAGS, NOT_EVALUABLE, WORSE, is_flagged
from analysis_lib.patients.words import Words, capitalized
from analysis_lib.stress.stress_test import FIRM, FRAGILE, open_notes

MOST = 0.75  # a note on this share of the centers tells none from another, so it is said once
# For each check that a flag can fail: a name for the table, and what it means.
FAILED = {
    "smr": ("Not by the SMR", "The checks are made on the SMR, which does not give this flag."),
    "unsearched": ("Model unchecked", "The search for what the risk model missed gave no result."),
    **{column: (check.name, check.meaning) for column, check in GROUNDS.items()},
}


def verdicts_on(lead: pd.DataFrame, stress: pd.DataFrame | None) -> pd.DataFrame | None:
    """The stress test, as it bears on the primary measure's flags.

    If the SMR stood in for that measure, a flag is firm when the SMR gives it too and is firm.
    """
    if stress is None or stress.attrs["metric"] == lead.attrs["metric"]:
        return stress
    flagged = is_flagged(lead["flag"])
    agrees = stress["flag"] == lead["flag"]
    firm = agrees & (stress["verdict"] == FIRM) & (open_notes(lead) == "")
    checks = {name: stress[name].where(agrees, "") for name in FAILED if name in stress}
    return stress.assign(
        flag=lead["flag"],
        verdict=np.select([~flagged, firm], ["", FIRM], FRAGILE).astype(object),
        e_value=stress["e_value"].where(agrees),
        smr=stress["flag"],
        **checks,
    )


def failed_checks(row: pd.Series | None, words: Words) -> dict[str, str]:
    """The name and the meaning of each check that a center's flag fails, unless that is hidden."""
    if row is None or not row["verdict"]:
        return {}
    failed = [name for name in FAILED if row.get(name) in FLAGS and row[name] != row["flag"]]
    if row["risk_model"] == NOT_EVALUABLE:
        failed[failed.index("risk_model")] = "unsearched"
    fields = words.model_dump()
    return {FAILED[k][0].format_map(fields): FAILED[k][1].format_map(fields) for k in failed}


def flagged(
    first: str, tables: Mapping[str, pd.DataFrame], stress: pd.DataFrame | None, words: Words
) -> dict[str, Any]:
    """The primary measure's flags, the `key` to their reasons, and the notes that most share.

    Firm flags come first. Then worse comes before better, and a smaller p-value first.
    """
    lead = tables[first]
    findings = tables[first].attrs.get("findings", ())
    shared = [each.cause for each in findings if len(each.centers) > max(MOST * len(lead), 2)]
    chosen = lead[is_flagged(lead["flag"])].sort_values("p_value", kind="stable")
    found: list[dict[str, Any]] = []
    key = dict[str, str]()
    notes = dict[str, str]()
    for center in chosen.sort_values("flag", ascending=False, kind="stable").index:
        rows = {name: table.loc[center] for name, table in tables.items() if center in table.index}
        own = rows.pop(first)
        tested = None if stress is None else stress.loc[center]
        failed = failed_checks(tested, words)
        key |= failed
        noted = [note for note in verdicts.doubts({first: own}, first) if note not in shared]
        estimate, interval = verdicts.estimate_text(first, own)
        found.append(
            {
                "name": center,
                "observed": verdicts.count_text(own["observed"]),
                "expected": verdicts.expected_text(first, {first: own} | rows),
                "estimate": estimate,
                "interval": interval,
                "flag": own["flag"],
                "verdict": "" if tested is None else tested["verdict"],
                "failed": list(failed),
                "notes": [notes.setdefault(note, f"Note {len(notes) + 1}") for note in noted],
                "others": _agreement(own["flag"], rows),
            }
        )
    return {
        "flagged": sorted(found, key=lambda row: row["verdict"] != FIRM),
        "key": key | {label: f"{capitalized(note)}." for note, label in notes.items()},
        "shared_doubts": shared,
        "has_others": len(tables) > 1,
    }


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

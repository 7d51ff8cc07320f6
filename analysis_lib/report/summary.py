"""What the report's first page and its table of centers say."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from analysis_lib.cohort.exclusions import account
from analysis_lib.cohort.words import capitalized
from analysis_lib.display.formats import number
from analysis_lib.metrics._peers import peers
from analysis_lib.metrics.flags import BETTER, FLAGS, NOT_EVALUABLE, WORSE, is_flagged
from analysis_lib.metrics.limits import tested_label, tested_value
from analysis_lib.metrics.multiplicity import between_center_variation
from analysis_lib.metrics.stress_test import _ALONE, DOUBTED, FIRM
from analysis_lib.privacy.cells import HIDDEN, Cells
from analysis_lib.privacy.suppression import Suppression
from analysis_lib.report import charts, verdicts
from analysis_lib.study.catalog import METRICS, primary
from analysis_lib.study.study import Study

FOLLOW_UP, STRESS = "follow_up_funnel", "stress_test"
_MOST = 0.75  # of the centers


def summary(
    study: Study, tables: Mapping[str, pd.DataFrame], options: Mapping[str, Any], hide: Suppression
) -> dict[str, Any]:
    """The template's values."""
    cohort, words, alpha, first = study.cohort, study.words, options["alpha"], primary(study)
    shown = {name: hide.centers(table) for name, table in tables.items() if name != FOLLOW_UP}
    outcomes = {name: table for name, table in shown.items() if name != STRESS}
    lead, label = shown[first], METRICS[first].label
    funnel = charts.funnel(hide.visible(tables[first]), tested_label(tables[first]))
    of_all = _against_peers(hide.visible(tables[first]), study, STRESS in shown)
    flagged = _flagged(first, outcomes, shown.get(STRESS), of_all)
    by_any = pd.concat([is_flagged(t["flag"]) for t in outcomes.values()], axis=1)
    return {
        "words": words,
        "cohort": (
            f"This report judges {len(cohort.centers):,} "
            f"{words.center if len(cohort.centers) == 1 else words.centers} on "
            f"{hide.count(cohort.event.sum())} {words.events}{study.by_horizon} among "
            f"{hide.count(len(cohort))} {words.patients}."
        ),
        "account": account(cohort.exclusions.steps, Cells(hide.min_count).count),
        "benchmark": "the saved model's standard" if cohort.benchmark_model else "the others",
        "primary": label if label.isupper() else label.lower(),
        "funnel": funnel,
        "undrawn": len(cohort.centers) - len(funnel["points"]) if funnel else 0,
        "tips": {
            center: ", ".join(filter(None, [verdicts.estimate_text(first, row)[0], row["flag"]]))
            for center, row in lead.iterrows()
        },
        "tally": ", ".join(f"{(lead['flag'] == flag).sum()} {flag}" for flag in (WORSE, BETTER)),
        "stressed": STRESS in shown,
        "peers": of_all,
        "shared_doubts": _shared_doubts(lead),
        "only_others": list(
            by_any.index[by_any.any(axis=1) & ~by_any.index.isin([row["name"] for row in flagged])]
        ),
        "event": study.event_sentence(hide.count),
        "covariates": [variable.label or variable.name for variable in cohort.covariates],
        "alpha": f"{100 * alpha:g}%",
        "adjust": options["adjust"] if "alpha" in lead else "none",
        "flags": FLAGS,
        "metrics": [_tally(name, table, alpha) for name, table in outcomes.items()],
        "flagged": flagged,
        "signal": _signal(study, tables, hide),
        "cautions": _cautions(study, tables, hide),
        "min_count": hide.min_count,
        "centers": [_row(center, outcomes) for center in cohort.centers],
    }


def _tally(name: str, table: pd.DataFrame, alpha: float) -> dict[str, Any]:
    return {
        "label": METRICS[name].label,
        "question": f"{METRICS[name].question} {table.attrs.get('span', '')}".strip(),
        "counts": table["flag"].value_counts().reindex(FLAGS, fill_value=0).tolist(),
        "chance": verdicts.flags_by_chance(table, alpha, name),
    }


def _signal(study: Study, tables: Mapping[str, pd.DataFrame], hide: Suppression) -> str:
    """How far the centers differ. Hidden ones are left out: their counts could be solved for."""
    if "smr" not in tables or len(study.cohort.centers) - len(hide.hidden_centers) < 3:
        return ""
    if (
        (spread := between_center_variation(tables["smr"].drop(hide.hidden_centers), 0.05))
        .isna()
        .any()
    ):
        return ""
    limits = f"{spread['reliability_lower']:.0%} to {spread['reliability_upper']:.0%}"
    among = " among those shown" if len(hide.hidden_centers) else ""
    sentence = (
        f"An estimated {spread['reliability']:.0%} of the variation in the SMR{among} is beyond "
        f"chance (95% interval: {limits})."
    )
    if spread["reliability_lower"] == 0:
        return f"{sentence} So the {study.words.centers} may not differ at all."
    return (
        f"{sentence} That part has a standard deviation of about {spread['between_sd']:.2f}, and "
        f"includes differences in {study.words.patients} that the data do not record."
    )


def _against_peers(table: pd.DataFrame, study: Study, stressed: bool) -> str:
    """What holds for the centers together, if they spread widely or their middle is off."""
    others, words, found = peers(table), study.words, []
    if len(study.cohort.centers) == 1 and study.cohort.benchmark_model:
        return _ALONE.format_map(study.cohort.fields)
    if others and others.spreads:
        found.append(f"The {words.centers} differ from each other more than chance allows.")
    if drift := study.cohort._suitability.drift:
        found.append(f"{drift.cause}.")
    elif others and others.is_off:
        found.append(
            f"The typical {words.center} has {others.factor:.1f} times its expected {words.events}."
        )
    if found and stressed:
        found.append(
            f"So a flag is firm only if its {words.center} also stands out from its peers."
        )
    return " ".join(found)


def _shared_doubts(table: pd.DataFrame) -> list[str]:
    """The doubts that are said once, since they tell no center from another."""
    most = max(_MOST * len(table), 2)
    return [each for each in table.attrs.get("findings", ()) if len(each.centers) > most]


def _flagged(
    first: str, outcomes: Mapping[str, pd.DataFrame], stress: pd.DataFrame | None, said: str
) -> list[dict[str, Any]]:
    """The primary measure's flags: worse before better, firm before fragile, then by p-value.

    What is `said` above the table is not repeated in it.
    """
    lead, found, shared = outcomes[first], [], _shared_doubts(outcomes[first])
    for center in lead[is_flagged(lead["flag"])].sort_values("p_value", kind="stable").index:
        rows = {
            name: table.loc[center] for name, table in outcomes.items() if center in table.index
        }
        own, tested = rows[first], {} if stress is None else stress.loc[center]
        estimate, interval = verdicts.estimate_text(first, own)
        reason = tested.get("reason", "").partition(DOUBTED)[0].removeprefix(said)
        found.append(
            {
                "name": center,
                "observed": number(own["observed"]),
                "expected": verdicts.expected_text(first, rows),
                "estimate": estimate,
                "interval": interval,
                "flag": own["flag"],
                "verdict": tested.get("verdict", ""),
                "reason": "" if reason == HIDDEN else reason,
                "doubts": [d for d in verdicts.doubts({first: own}, first) if d not in shared],
                "others": _agreement(own["flag"], {k: v for k, v in rows.items() if k != first}),
            }
        )
    return sorted(found, key=lambda row: (row["flag"] != WORSE, row["verdict"] != FIRM))


def _agreement(flag: str, others: Mapping[str, pd.Series]) -> str:
    """A CUSUM looks to one side only, so its silence says nothing of a flag on the other."""
    flags = {name: row["flag"] for name, row in others.items()}
    if "cusum" in flags:
        watched = WORSE if others["cusum"].attrs.get("hazard_ratio", 2) > 1 else BETTER
        if watched not in (flag, flags["cusum"]):
            del flags["cusum"]
    apart = [f"{METRICS[name].label}: {other}" for name, other in flags.items() if other != flag]
    if not flags:
        return "None applies"
    if len(apart) in (0, len(flags)):
        return "; ".join(apart) or "Agree"
    return f"{'; '.join(apart)}. The rest agree"


def _cautions(study: Study, tables: Mapping[str, pd.DataFrame], hide: Suppression) -> list[str]:
    cohort, words = study.cohort, study.words
    cautions = [hide.notice(each) for each in study.cautions if each != cohort._suitability.drift]
    if cohort.event.sum() < 10 * len(cohort.design.terms) and not cohort.benchmark_model:
        cautions.append(
            f"The risk model has under ten {words.events} per coefficient, so it is unsteady."
        )
    if cohort.dropped_out.mean() > 0.1 and cohort.has_cut:
        cautions.append(f"Over a tenth of the {words.patients} were lost before the horizon.")
    elif cohort.dropped_out.mean() > 0.1:
        cautions.append(
            f"Over a tenth of the {words.patients} were not followed to the horizon. Without "
            "`start` and `data_cut`, their loss cannot be told from the end of the data."
        )
    if FOLLOW_UP in tables and (lax := (tables[FOLLOW_UP]["flag"] == WORSE).sum()):
        what = "lost sight of more" if cohort.has_cut else "have shorter follow-up for more"
        cautions.append(
            f"{capitalized(words.centers)} that {what} {words.patients} than expected: {lax}."
        )
    for name, table in tables.items():
        if name in (FOLLOW_UP, STRESS):
            continue
        unjudged = table.loc[table["flag"] == NOT_EVALUABLE, "note"].str.split("; ").str[0]
        for reason, count in unjudged.value_counts().items():
            cautions.append(
                f"{METRICS[name].label} gives no verdict on {count} of the {words.centers}: "
                f"{reason}."
            )
    return cautions


def _row(center: str, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """A center's cells. Each has its text, and the value to sort by."""
    first = next(iter(tables.values())).loc[center]
    counts = [
        {"text": number(first[c]), "sort": "" if isinstance(first[c], str) else first[c]}
        for c in ("n", "observed")
    ]
    results = []
    for name, table in tables.items():
        if center in table.index:
            row = table.loc[center]
            estimate, interval = verdicts.estimate_text(name, row)
            results.append(
                {
                    "text": estimate,
                    "interval": interval,
                    "flag": row["flag"],
                    "sort": tested_value(row),
                }
            )
        else:
            results.append({"text": "", "interval": "", "flag": "in the benchmark", "sort": ""})
    return {"name": center, "counts": counts, "results": results}

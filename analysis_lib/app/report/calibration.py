"""What `centerprofile calibrate` prints and saves."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from analysis_lib.app.page.formats import formatted, number, save_csv
from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.app.study.study import Study
from analysis_lib.app.validation.own_study import calibrate
from analysis_lib.patients.words import capitalized
from analysis_lib.replication import Runner


def calibration_report(study: Study, out: Path, runner: Runner, settings: Mapping[str, Any]) -> str:
    hide = Suppression(study.spec.min_count, study.cohort)
    rates, centers = calibrate(study.cohort, runner=runner, **settings)
    worse = hide.visible(centers["detectable_worse"])
    centers = hide.table(centers)
    unseen = centers.index.isin(hide.hidden_centers)
    for name, table in {"flag_rates": rates.set_index("metric"), "detectable": centers}.items():
        save_csv(table, out / f"{name}.csv")

    rates = rates.set_index(["metric", "rule"])
    words = study.words
    null = rates.query("hazard_ratio == 1 and size == 'all'")
    false = pd.DataFrame({side: _with_error(null, side) for side in ("better", "worse", "judged")})
    false["flags to expect"] = (null["better"] + null["worse"]) * null["judged"] * len(centers)
    lines = [
        f"False flags when no {words.center} differs, with Monte Carlo errors "
        f"({null['replicates'].iloc[0]} replicates, and {null['failed'].iloc[0]} that failed):",
        formatted(false, ".1f").to_string(),
    ]
    for ratio, rows in rates.query("hazard_ratio != 1").groupby("hazard_ratio"):
        side = "worse" if ratio > 1 else "better"
        by_size = {size: _with_error(part, side) for size, part in rows.groupby("size", sort=False)}
        lines += ["", f"Power to flag a hazard ratio of {ratio:g} as {side}, by quarter of size:"]
        lines.append(pd.DataFrame(by_size).to_string())
    lines += [
        "",
        f"The smallest hazard ratio that the calibrated SMR detects with {settings['power']:.0%} "
        f"power runs from {number(worse.min(), '.2f')} to {number(worse.max(), '.2f')}, with a "
        f"median of {number(worse.median(), '.2f')}. {capitalized(words.centers)} in which none is "
        f"detectable: {worse[~unseen].isna().sum()}.",
        f"Each {words.center}'s is in {out / 'detectable.csv'}.",
        "",
    ]
    return "\n".join(lines)


def _with_error(rows: pd.DataFrame, name: str) -> pd.Series:
    cells = rows[[name, f"{name}_error"]].map(number, spec=".1%")
    return cells.agg(" ± ".join, axis=1)

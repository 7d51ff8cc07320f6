"""The simulation studies by name, and the stored results of their full runs."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from analysis_lib.replication import Runner
from analysis_lib.resources import NOTEBOOKS
from analysis_lib.simulation import calibration, claims, further, hard, he_schaubel, putter
from analysis_lib.simulation._binary import binary_outcome
from analysis_lib.simulation._monitoring import monthly_cusum
from analysis_lib.simulation._unplanned import unplanned_registries
from analysis_lib.simulation.calibration import misses as misses
from analysis_lib.simulation.files import write_csv
from analysis_lib.study.catalog import METRICS

STORED = NOTEBOOKS / "simulations" / "full"
STUDIES: dict[str, Callable[[Runner, bool], pd.DataFrame]] = {
    "he_schaubel": he_schaubel.tables,
    "putter": putter.table,
    "variance_coverage": claims.variance_coverage,
    "robustness": claims.robustness,
    "disagreement": claims.disagreement,
    "false_flags": calibration.false_flags,
    "power": calibration.power,
    "hierarchical": calibration.hierarchical,
    "hard_registries": hard.named_registries,
    "random_registries": hard.random_registries,
    "ranks": calibration.ranks,
    "other_outcomes": further.other_outcomes,
    "cusum_signals": further.cusum_signals,
    "firm_flags": further.firm_flags,
    "unplanned_registries": unplanned_registries,
    "monthly_cusum": monthly_cusum,
    "binary_outcome": binary_outcome,
}


def stored(name: str) -> pd.DataFrame:
    return pd.read_csv(STORED / f"{name}.csv")


def labelled(table: pd.DataFrame) -> pd.DataFrame:
    """A table with the metrics' labels in place of their names."""
    return table.assign(metric=[METRICS[name].label for name in table["metric"]])


def printed(name: str) -> pd.DataFrame:
    """A paper's table, as it is printed there, misprints included."""
    return pd.read_csv(STORED.with_name("printed") / f"{name}.csv")


def results(name: str, quick: bool, runner: Runner | None = None) -> tuple[pd.DataFrame, str]:
    """A study's full table for a notebook, and a sentence on where it comes from.

    The quick setting returns the stored table, after a few live replicates. Their summary is in
    the sentence, so nbval notices a change in the code behind the stored numbers.
    """
    table = simulate(
        name, runner or (Runner(workers=1, progress=False) if quick else Runner()), quick
    )
    if not quick:
        return table, "These results are from a full run, made just now."
    checksum = table.select_dtypes("number").abs().sum().sum()
    return stored(name), (
        f"These results are the stored full run of `{name}`. A few replicates were run again just "
        f"now, and their summary has the checksum {checksum:.2f}."
    )


def simulate(name: str, runner: Runner, quick: bool = False) -> pd.DataFrame:
    return STUDIES[name](runner, quick).round(5)


def store(name: str, table: pd.DataFrame, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    write_csv(table, path := folder / f"{name}.csv")
    return path


def gaps(ours: pd.DataFrame, printed: pd.DataFrame, rounding: dict[str, float]) -> pd.DataFrame:
    """Our values minus a paper's, in standard errors of the difference.

    The paper's Monte Carlo error is taken to equal ours. `rounding` is its last printed digit.
    """
    ours = ours.loc[printed.index]
    spread = {
        c: np.sqrt(2 * ours[f"{c}_error"] ** 2 + step**2 / 12) for c, step in rounding.items()
    }
    return pd.DataFrame({c: (ours[c] - printed[c]) / spread[c] for c in rounding})

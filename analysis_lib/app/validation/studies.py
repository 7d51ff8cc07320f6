"""The simulation studies that validate the metrics, and the stored results of their full runs."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from analysis_lib.app.resources import NOTEBOOKS
from analysis_lib.app.validation import calibration, claims, further, hard, he_schaubel, putter
from analysis_lib.app.validation import (
    recording as recording,  # it adds to the unplanned registries
)
from analysis_lib.app.validation.binary import binary_outcome
from analysis_lib.app.validation.calibration import misses as misses
from analysis_lib.app.validation.files import write_csv
from analysis_lib.app.validation.monitoring import monthly_cusum
from analysis_lib.app.validation.unplanned import unplanned_registries
from analysis_lib.metrics.metric import metric_named
from analysis_lib.replication import Runner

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
    """The stored results of a simulation study's full run.

    Parameters
    ----------
    name : str
        A key of `studies.STUDIES`, such as "false_flags", "power" or "putter".

    Returns
    -------
    DataFrame
        A row per simulated condition. The columns depend on the study.
    """
    return pd.read_csv(STORED / f"{name}.csv")


def labelled(table: pd.DataFrame) -> pd.DataFrame:
    """A simulation study's table with readable labels in its `metric` column.

    Parameters
    ----------
    table : DataFrame
        A table whose `metric` column has names such as "excess_survival".

    Returns
    -------
    DataFrame
        A copy with labels such as "Excess survival".

    Examples
    --------
    >>> import analysis_lib as al
    >>> table = al.studies.labelled(al.studies.stored("power"))
    >>> sorted(set(table["metric"]))
    ['Excess survival', 'Funnel', 'SMR', 'SRR']
    """
    return table.assign(metric=[metric_named(name).label for name in table["metric"]])


def printed(name: str) -> pd.DataFrame:
    """The simulation results that a paper printed, misprints included.

    Parameters
    ----------
    name : {"he_schaubel", "putter"}
        He and Schaubel (2014), Tables I-IV, or Putter et al. (2022), Table 1.

    Returns
    -------
    DataFrame
        The paper's rows, under the column names of the study with the same name.
    """
    return pd.read_csv(STORED.with_name("printed") / f"{name}.csv")


def results(name: str, quick: bool, runner: Runner | None = None) -> tuple[pd.DataFrame, str]:
    """A simulation study's results for a notebook, with a sentence that says where they come from.

    Parameters
    ----------
    name : str
        A key of `studies.STUDIES`.
    quick : bool
        If true, return the stored full run after running a few replicates. A checksum of those is
        in the sentence, so a notebook's test fails if the code's results have changed. If false,
        run the whole study now.
    runner : Runner, optional
        Where the replicates run. By default, a quick run uses one process.

    Returns
    -------
    table : DataFrame
        As from `stored`.
    source : str
        The sentence.

    Examples
    --------
    >>> import analysis_lib as al
    >>> table, source = al.studies.results("ranks", quick=True)
    >>> source.split(". ")[0]
    'These results are the stored full run of `ranks`'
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
    """Run a simulation study, and return its table of results.

    Parameters
    ----------
    name : str
        A key of `studies.STUDIES`.
    runner : Runner
        Where the replicates run.
    quick : bool, default False
        Run only a few replicates, and in some studies only a few of the conditions.

    Returns
    -------
    DataFrame
        As from `stored`, rounded to five decimals.
    """
    return STUDIES[name](runner, quick).round(5)


def store(name: str, table: pd.DataFrame, folder: Path) -> Path:
    """Write a simulation study's results as `NAME.csv`.

    Parameters
    ----------
    name : str
        The study's name.
    table : DataFrame
        Its results, as from `simulate`. The index is not written.
    folder : Path
        Where to write. It is made if need be.

    Returns
    -------
    Path
        The file.
    """
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.csv"
    write_csv(table, path)
    return path


def gaps(ours: pd.DataFrame, printed: pd.DataFrame, rounding: dict[str, float]) -> pd.DataFrame:
    """The differences between simulated and published results, in standard errors.

    The standard error allows for the paper's rounding and for both Monte Carlo errors, of which the
    paper's is taken to equal ours.

    Parameters
    ----------
    ours : DataFrame
        The simulated results, with the Monte Carlo error of each column NAME in `NAME_error`.
    printed : DataFrame
        The published results. Each of its row labels must be in `ours`.
    rounding : dict
        The columns to compare, each with the unit of its last printed digit, such as 0.001.

    Returns
    -------
    DataFrame, with the rows of `printed` and the columns of `rounding`
        Ours minus the paper's, over the standard error of that difference.

    Examples
    --------
    >>> import pandas as pd
    >>> import analysis_lib as al
    >>> ours = pd.DataFrame({"coverage": [0.953], "coverage_error": [0.002]})
    >>> al.studies.gaps(ours, pd.DataFrame({"coverage": [0.95]}), {"coverage": 0.01}).round(1)
       coverage
    0       0.7
    """
    ours = ours.loc[printed.index]
    spread = {
        c: np.sqrt(2 * ours[f"{c}_error"] ** 2 + step**2 / 12) for c, step in rounding.items()
    }
    return pd.DataFrame({c: (ours[c] - printed[c]) / spread[c] for c in rounding})

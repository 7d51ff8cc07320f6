"""A table of hospital trusts' deaths for the classroom: a synthetic one, or a download."""

from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from analysis_lib.app.readers import read_table
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.study.counts import read_counts
from analysis_lib.errors import InputError

TRUSTS = 122
TYPICAL_DEATHS = 2100  # about as in England in a year
# The SD of the true log ratios. It puts about as many trusts outside plain limits as England has.
TRUE_SD = 0.08


def trust_counts(data_file: str | PathLike[str] | None = None) -> pd.DataFrame:
    """Observed and expected deaths in hospital trusts, as England's SHMI publishes them.

    Parameters
    ----------
    data_file : path, optional
        A download with the columns `observed` and `expected`, in any letter case. The first column
        in which no value repeats names the trusts. Without a file the table is synthetic.

    Returns
    -------
    DataFrame, a row per trust
        The columns `trust`, `observed` and `expected`.
    """
    if data_file is None:
        rng = np.random.default_rng(3)
        expected = rng.lognormal(np.log(TYPICAL_DEATHS), 0.45, TRUSTS).round(1)
        observed = rng.poisson(expected * rng.lognormal(0, TRUE_SD, TRUSTS))
        names = np.char.mod("T%03d", np.arange(1, TRUSTS + 1))
        return pd.DataFrame({"trust": names, "observed": observed, "expected": expected})
    table = read_table(Path(data_file), None, ReadOptions())
    rows = table.filled_rows()
    distinct = (name for name in table.fetch if table.column(name, rows).nunique() == len(rows))
    center = next(distinct, None)
    if center is None:
        raise InputError("No column names the trusts: in each, some value repeats or is missing.")
    frame = read_counts(Path(data_file), center, ["observed", "expected"], (), {}).frame
    return frame.rename(columns={center: "trust"})

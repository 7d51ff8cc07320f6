"""The results printed in Tran (2023), to set beside a rerun. No computation uses them."""

import numpy as np
import pandas as pd

from analysis_lib.metrics.flags import FLAGS

_FLAGS = list(FLAGS[:3])
_NONE = np.nan
CORRELATION = -0.94
SPEARMAN = 0.05
DISAGREEMENTS = 36
TABLE_4_1 = pd.DataFrame(
    [[1, 0, 0, 1], [18, 159, 0, 177], [0, 18, 5, 23], [19, 177, 5, 201]],
    index=[*_FLAGS, "total"],
    columns=[*_FLAGS, "total"],
)
TABLE_4_2 = pd.DataFrame(
    [
        *([0.37, _NONE, _NONE], [0.04, _NONE, _NONE]),
        *([0.416, 0.97, _NONE], [0.04, 0.003, _NONE]),
        *([_NONE, 1.70, 1.74], [_NONE, -0.03, -0.07]),
    ],
    index=pd.MultiIndex.from_product([_FLAGS, ["SMR", "Excess survival"]]),
    columns=_FLAGS,
)
TABLE_4_3 = pd.DataFrame(
    [
        *([646, _NONE, _NONE], [0.14, _NONE, _NONE], [1.09, _NONE, _NONE]),
        *([236, 288, _NONE], [0.21, 0.22, _NONE], [1.19, 1.21, _NONE]),
        *([_NONE, 272, 190], [_NONE, 0.21, 0.11], [_NONE, 1.20, 1.12]),
    ],
    index=pd.MultiIndex.from_product([_FLAGS, ["Size", "Risk score", "KDRI"]]),
    columns=_FLAGS,
)
TABLE_5_1 = pd.DataFrame(
    [[1.00, 1.00, 1.00, 0.13], [14.8, 0.47, 499, 0.13], [0.17, 0.00, 11.6, 0.4]],
    index=["Size", "Risk score", "KDRI"],
    columns=["odds_ratio", "lower", "upper", "p_value"],
)


def beside(ours: pd.DataFrame, printed: pd.DataFrame, source: str = "thesis") -> pd.DataFrame:
    """A table of results with the published value next to each computed one.

    Parameters
    ----------
    ours : DataFrame
        The computed results.
    printed : DataFrame
        The published results, such as `thesis.TABLE_4_1`, matched by row and column labels.
    source : str, default "thesis"
        The word that marks the published columns.

    Returns
    -------
    DataFrame, with the rows of `ours`
        Each column of `ours`, followed by `NAME (source)` if `printed` has that column too.

    Examples
    --------
    >>> import pandas as pd
    >>> import analysis_lib as al
    >>> ours, printed = pd.DataFrame({"smr": [1.21]}), pd.DataFrame({"smr": [1.2]})
    >>> al.thesis.beside(ours, printed, "paper")
        smr smr (paper)
    0  1.21         1.2
    """
    theirs = printed.astype(object).reindex(ours.index)
    columns = {}
    for name in ours:
        columns[name] = ours[name]
        if name in theirs:
            columns[f"{name} ({source})"] = theirs[name]
    return pd.DataFrame(columns)

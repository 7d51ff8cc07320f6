"""Judging centers from a published table, which has a row of counts for each."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib import estimators
from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.errors import DataWarning, InputError, Problems, quoted, require_choice
from analysis_lib.findings import doubt, notice
from analysis_lib.metrics.count_tests import METHODS, OF_LOG_RATIOS, count_test
from analysis_lib.metrics.metric import metric_named
from analysis_lib.metrics.result import Result
from analysis_lib.patients import coding
from analysis_lib.patients.frames import as_frame
from analysis_lib.patients.numbers import TEXT, is_number, parse_numbers
from analysis_lib.patients.words import Words

# A row whose counts are this near the sums of the others' is their total. Publishers round counts,
# and withhold a few, so the sums are seldom exact.
NEAR_THE_TOTAL = 0.02
FEWEST_PARTS = 4  # among fewer other rows, one could equal their sum by chance
ENOUGH_TO_TRIM = 10  # with fewer centers, the tenth that is set aside is less than one of them
FEW_CENTERS = doubt("the limits rest on the spread of very few centers", "use the mid-p test")


def smr_from_counts(
    frame: pd.DataFrame,
    center: str,
    observed: str,
    expected: str,
    patients: str | None = None,
    *,
    method: str = "mid-p",
    alpha: float = 0.05,
    adjust: str = "none",
) -> pd.DataFrame:
    """The standardized mortality ratio of each center, from its observed and expected events.

    Use it when a registry publishes those two counts and you have no patients' rows. The expected
    counts are taken as they are, so no check of the risk model is possible.

    Parameters
    ----------
    frame : DataFrame
        A row per center.
    center, observed, expected : str
        The columns with the center's name and its two counts, which need not be whole numbers.
    patients : str, optional
        The column with the number of patients.
    method : {"mid-p", "byar", "shmi", "spiegelhalter"}
        The first two take a count to be Poisson. The others widen the limits of the log ratio by
        the variance between centers: England's SHMI estimates it from trimmed z-scores, and
        Spiegelhalter (2005) from winsorized ones.
    alpha, adjust
        As for `smr`.

    Returns
    -------
    DataFrame, a row per center, in the order given
        The columns of `smr`. A center is `not evaluable` if a count is missing or withheld, as in
        `<5`, if it expects no events, or if its row is the total of the others. Under the last two
        methods `attrs` has `dispersion` (phi) and `between_variance` (tau squared).

    Raises
    ------
    InputError
        For a negative count, a repeated or missing name, or more events than patients.

    Examples
    --------
    >>> import pandas as pd
    >>> import analysis_lib as al
    >>> counts = pd.DataFrame({"unit": list("ABC"), "deaths": [4, 21, 9], "due": [5.2, 11.5, 9.8]})
    >>> table = al.smr_from_counts(counts, "unit", "deaths", "due")
    >>> table[["estimate", "flag"]].round(2).reset_index()
      center  estimate         flag
    0      A      0.77  as expected
    1      B      1.83        worse
    2      C      0.92  as expected

    References
    ----------
    Breslow NE, Day NE (1987). Statistical Methods in Cancer Research, volume II. IARC.
    Spiegelhalter DJ (2005). Handling over-dispersion of performance indicators. Quality and Safety
    in Health Care.
    """
    require_choice("method", method, METHODS)
    given = [str(name) for name in (center, observed, expected, patients) if name is not None]
    names, counts, cautions = _checked(as_frame(frame), given)
    seen, usual, sizes = (*(c.to_numpy() for c in counts), np.full(len(names), np.nan))[:3]
    not_evaluable = {
        "its count is missing or withheld": np.isnan(seen + usual),
        "no events expected": usual == 0,
        "its row is the total of the others": _is_total(seen) & _is_total(usual),
    }
    if method in OF_LOG_RATIOS:
        not_evaluable["no events, so its log ratio is undefined"] = (seen == 0) & (usual > 0)
    judged = ~np.any(list(not_evaluable.values()), axis=0)
    test, dispersion, between = count_test(
        np.where(judged, seen, np.nan), np.where(judged, usual, np.nan), method
    )
    few = method in OF_LOG_RATIOS and judged.sum() < ENOUGH_TO_TRIM
    scale = sizes if (sizes[judged] > 0).all() else np.nan_to_num(usual)
    facts: dict[str, Any] = {"method": method}
    if between is not None:
        facts |= {"dispersion": dispersion, "between_variance": between}
    result = Result(
        centers=names,
        n=_whole(sizes),
        observed=_whole(seen),
        sizes=scale,
        words=Words.model_validate({}).model_dump(),
        estimate=estimators.smr(seen, usual),
        se=estimators.smr_standard_error(usual),
        test=test,
        test_name="overdispersed" if method in OF_LOG_RATIOS else method,
        alpha=alpha,
        adjust=adjust,
        columns={"expected": usual, "z": estimators.smr_z(seen, usual)},
        not_evaluable=not_evaluable,
        notes={FEW_CENTERS: judged & few},
        facts=facts,
    )
    table = result.table(metric_named("smr").about)
    for caution in cautions:
        warnings.warn(caution, DataWarning, stacklevel=2)
    return table


def _checked(frame: pd.DataFrame, given: list[str]) -> tuple[pd.Index, list[pd.Series], list[str]]:
    """The centers' names, each column of counts as numbers, and what was assumed to get them."""
    coding.require_columns(list(frame.columns), given)
    if len(set(given)) < len(given):
        raise InputError(f"Each count needs a column of its own, and these are {quoted(given)}.")
    if frame.empty:
        raise InputError("The table has no rows.")
    problems = Problems()
    cautions = list[str]()
    counts = []
    names = coding.categories(frame[given[0]])
    with problems.gather():
        if names.isna().any():
            raise InputError(
                f"Column {given[0]!r} has no name in {coding.rows(names, names.isna())}. Name the "
                "center, or delete the row."
            )
    with problems.gather():
        repeated = names.astype(object).map(coding.folded).duplicated(keep=False) & names.notna()
        advice = "Each center needs one row. If there are groups or periods, judge each on its own."
        coding.reject(names, repeated, "a center more than once", advice)
    for name in given[1:]:
        with problems.gather():
            column = count_column(
                frame[name], lambda c: parse_numbers(c, ".", ".", cautions), cautions
            )
            coding.reject(column, column < 0, "negative counts")
            counts.append(column)
    problems.raise_any()
    if len(counts) == 3:
        too_many = counts[0].to_numpy() > counts[2].to_numpy()
        coding.reject(counts[0], too_many, f"more events than there are patients in {given[3]!r}")
    return pd.Index(names.astype(object), object, name="center"), counts, cautions


def count_column(
    column: pd.Series, parse: Callable[[pd.Series], pd.Series], cautions: list[str]
) -> pd.Series:
    """A column of counts as floats. A cell that is not a plain number, such as `<5`, is missing."""
    if column.dtype.kind not in "biufmM":
        text = column.astype("string").str.normalize("NFKC").str.strip().astype(TEXT)
        withheld = text.notna() & (text != "") & ~is_number(text)
        column = parse(text.where(is_number(text)))
        if withheld.any():
            cause = f"Column {column.name!r} has cells that are no numbers, and count as withheld"
            values = quoted(text[withheld].unique(), 3)
            rows = coding.rows(text, withheld)
            cautions.append(notice(cause, values=values, rows=rows))
    column = coding.numbers(column)
    if column.isna().all():
        raise InputError(f"Column {column.name!r} has no numbers.")
    return column


def _is_total(counts: FloatArray) -> BoolArray:
    others = np.nansum(counts) - counts
    return (np.abs(counts - others) < NEAR_THE_TOTAL * counts) & (len(counts) > FEWEST_PARTS)


def _whole(counts: FloatArray) -> np.ndarray:
    return counts.astype(np.int64) if ((counts % 1 == 0) & (counts < 2**53)).all() else counts

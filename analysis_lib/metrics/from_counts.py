"""Judging centers from a published table, which has a row of counts for each."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib import estimators
from analysis_lib.arrays import FloatArray, sd_from_quartiles
from analysis_lib.errors import (
    DataWarning,
    InputError,
    Problems,
    listing,
    quoted,
    require_between,
    require_choice,
)
from analysis_lib.findings import Finding, doubt
from analysis_lib.metrics.count_tests import METHODS, OF_LOG_RATIOS, count_test
from analysis_lib.metrics.metric import metric_named
from analysis_lib.metrics.regulators import NO_LOG_RATIO
from analysis_lib.metrics.result import Result
from analysis_lib.metrics.total_rows import LIKELY, POSSIBLE, total_rows
from analysis_lib.patients import coding
from analysis_lib.patients.frames import as_frame
from analysis_lib.patients.numbers import TEXT, decimal_mark, is_number, parse_numbers
from analysis_lib.patients.words import Words

ENOUGH_TO_TRIM = 10  # with fewer centers, the tenth that is set aside is less than one of them
# Below this many expected events, limits on the log scale call over 5% of ordinary centers
# better, which is twice their stated level.
ENOUGH_FOR_LOGS = 20
# A sound benchmark may be off by this factor, and centers' true log ratios may have this SD.
_BENCHMARK_OFF_BY = 1.4
_CENTERS_SD = 0.3
_ENOUGH_FOR_A_TREND = 8  # different sizes
_FLAT = 0.25  # a slope

FEW_CENTERS = doubt("the limits rest on the spread of very few centers", "use the mid-p test")
TOO_SMALL = doubt(
    f"it expects under {ENOUGH_FOR_LOGS} events, so limits on the log scale lean towards better",
    "use the mid-p test",
)
UNDER_ONE = doubt(
    "it expects under one event, so its flag rests on very few patients", "review those cases"
).replace_parts(side="worse")
MAY_BE_TOTAL = doubt(
    "its row may be the total of others", "if so, leave it out, as with `--without`"
)
NO_COUNT = doubt("the expected events may not be counts", "see the cautions")
AS_A_RATE = (
    "If it is a rate per 100 patients, give `--patients` and `--expected-per 100` "
    "(`expected_per=100` in Python). The observed events must be counts."
)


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
    expected_per: float | None = None,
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
    expected_per : float, optional
        Give 100 if `expected` is a rate per 100 patients, and not a count. It needs `patients`.

    Returns
    -------
    DataFrame, a row per center, in the order given
        The columns of `smr`. A center is `not evaluable` if a count is missing or withheld, as in
        `<5`, if it expects no events, or if its row is the total of others. `attrs` names those
        `totals` and any other `possible_totals`, which a Page with a `min_count` hides. It holds
        the `cautions`, each of which is also a `DataWarning`. Under the last two methods it has
        `dispersion` (phi) and `between_variance` (tau squared).

    Raises
    ------
    InputError
        For a negative count, a repeated or missing name, more events than patients, or numbers
        whose decimal mark is ambiguous.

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
    cautions = list[str]()
    names, counts = _checked(as_frame(frame), given, expected_per, cautions)
    seen = counts[0].to_numpy()
    usual = expected_events(counts, expected_per).to_numpy()
    sizes = np.full(len(names), np.nan) if patients is None else counts[2].to_numpy()

    # Set aside the rows that cannot be judged, so that they do not bear on the others.
    chance_of_total = total_rows(names, np.column_stack([seen, usual, sizes]))
    is_total = chance_of_total >= LIKELY
    may_be_total = ~is_total & (chance_of_total >= POSSIBLE)
    not_evaluable = {
        "its count is missing or withheld": np.isnan(seen + usual),
        "no events expected": usual == 0,
        "its row is the total of others": is_total,
    }
    sound = ~np.any(list(not_evaluable.values()), axis=0)
    of_logs = method in OF_LOG_RATIOS
    not_evaluable[NO_LOG_RATIO] = sound & (seen == 0) & of_logs
    judged = sound & ~not_evaluable[NO_LOG_RATIO]
    test, dispersion, between = count_test(
        np.where(judged, seen, np.nan), np.where(judged, usual, np.nan), method
    )

    unlike = _unlike_counts(seen[sound], usual[sound], sizes[sound])
    if unlike:
        cause = f"Column {given[2]!r} may not hold expected counts, since {unlike}"
        cautions.append(Finding(cause, AS_A_RATE))
    if is_total.any():
        cause = "Rows that are the totals of others are not judged"
        cautions.append(Finding(cause, names=listing(names[is_total], 8), centers=names[is_total]))
    facts: dict[str, Any] = {"method": method, "totals": tuple(names[is_total])}
    facts["possible_totals"] = tuple(names[may_be_total])
    if between is not None:
        facts |= {"dispersion": dispersion, "between_variance": between}
    result = Result(
        centers=names,
        n=_whole(sizes),
        observed=_whole(seen),
        sizes=sizes if (sizes[judged] > 0).all() else np.nan_to_num(usual),
        words=Words.model_validate({}).model_dump(),
        estimate=estimators.smr(seen, usual),
        se=estimators.smr_standard_error(usual),
        test=test,
        test_name="overdispersed" if of_logs else method,
        alpha=alpha,
        adjust=adjust,
        columns={"expected": usual, "z": estimators.smr_z(seen, usual)},
        not_evaluable=not_evaluable,
        notes={
            NO_COUNT: judged & bool(unlike),
            MAY_BE_TOTAL: judged & may_be_total,
            FEW_CENTERS: judged & of_logs & (judged.sum() < ENOUGH_TO_TRIM),
            TOO_SMALL: judged & of_logs & (usual < ENOUGH_FOR_LOGS),
            UNDER_ONE: usual < 1,
        },
        facts=facts | {"cautions": tuple(cautions)},
    )
    table = result.table(metric_named("smr").about)
    for caution in cautions:
        warnings.warn(caution, DataWarning, stacklevel=2)
    return table


def require_own_columns(given: Sequence[str]) -> None:
    """Refuse a column that is given for two of: the center, observed, expected and patients."""
    if given[1] == given[2]:
        raise InputError(
            f"Column {given[1]!r} is given for both counts. If the observed and expected events "
            "are in separate rows, reshape the table to a row per center, as with "
            f"`frame.pivot(index={given[0]!r}, columns=MEASURE, values={given[1]!r})`, where "
            "MEASURE is the column that says which count a row holds."
        )
    if len(set(given)) < len(given):
        raise InputError(f"Each count needs a column of its own, and these are {quoted(given)}.")


def _checked(
    frame: pd.DataFrame, given: list[str], expected_per: float | None, cautions: list[str]
) -> tuple[pd.Index, list[pd.Series]]:
    """The centers' names, and each column of counts as numbers."""
    coding.require_columns(list(frame.columns), given)
    require_own_columns(given)
    if frame.empty:
        raise InputError("The table has no rows.")
    problems = Problems()
    names = coding.categories(frame[given[0]])
    with problems.gather():
        if names.isna().any():
            raise InputError(
                f"Column {given[0]!r} has no name in {coding.rows(names, names.isna())}. Name the "
                "center, or delete the row."
            )
    with problems.gather():
        repeated = names.astype(object).map(coding.folded).duplicated(keep=False) & names.notna()
        advice = (
            "Each center needs one row. Judge each group or period on its own, and leave out "
            "subtotals, as with `--where` and `--without`."
        )
        coding.reject(names, repeated, "a center more than once", advice)

    def parse(text: pd.Series) -> pd.Series:
        # As in a file, the whole table may show the decimal mark. Without a comma it is a point.
        mark = decimal_mark(map(coding.as_text, frame[given[1:]].to_numpy().flat))
        usual = None if text.str.contains(",").any() else "."
        return parse_numbers(text, None, mark or usual, cautions)

    counts = []
    for name in given[1:]:
        with problems.gather():
            is_rate = name == given[2] and expected_per is not None
            column = count_column(frame[name], parse, is_rate, cautions)
            coding.reject(column, column < 0, "negative counts")
            counts.append(column)
    problems.raise_any()
    if len(counts) == 3:
        too_many = counts[0].to_numpy() > counts[2].to_numpy()
        coding.reject(counts[0], too_many, f"more events than there are patients in {given[3]!r}")
    return pd.Index(names.astype(object), object, name="center"), counts


def count_column(
    column: pd.Series, parse: Callable[[pd.Series], pd.Series], is_rate: bool, cautions: list[str]
) -> pd.Series:
    """A column of counts as floats. A cell that holds no exact number, such as `<5`, is missing."""
    if column.dtype.kind not in "biufmM":
        written = coding.without_footnotes(column.astype(TEXT), cautions)
        text = written.fillna("").map(coding.normalized).astype(TEXT).str.strip()
        bare = text.str.rstrip("% ")
        exact = is_number(bare)
        if not is_rate:
            percent = exact & text.str.endswith("%")
            coding.reject(column, percent, "percentages where counts are needed", AS_A_RATE)
        withheld = (text != "") & ~exact
        if withheld.any():
            cause = f"Column {column.name!r} has cells that are no numbers, and count as withheld"
            cautions.append(coding.about_cells(column, withheld, cause))
        column = parse(bare.where(exact))
    column = coding.numbers(column)
    if column.isna().all():
        raise InputError(f"Column {column.name!r} has no numbers.")
    return column


def expected_events(counts: Sequence[pd.Series], expected_per: float | None) -> pd.Series:
    """The expected counts, from the columns of observed, expected and perhaps patients."""
    if expected_per is None:
        return counts[1]
    require_between("expected_per", expected_per, 0)
    if len(counts) < 3:
        raise InputError("An expected rate needs the column of patients: give `--patients`.")
    advice = "Check `--expected-per`."
    coding.reject(counts[1], counts[1] > expected_per, f"rates over {expected_per:g}", advice)
    return counts[1] * counts[2].to_numpy() / expected_per


def _unlike_counts(observed: FloatArray, expected: FloatArray, patients: FloatArray) -> str:
    """Why these expected events do not look like counts, or nothing if they do."""
    # They should add up to about the observed ones, within three standard errors.
    if not observed.any():
        return ""
    ratio = observed.sum() / expected.sum()
    se = np.sqrt(_CENTERS_SD**2 / len(observed) + 1 / observed.sum())
    if abs(np.log(ratio)) > np.log(_BENCHMARK_OFF_BY) + 3 * se:
        return f"the observed events add up to {'far more' if ratio > 1 else 'far fewer'}"

    # Without the patients, the observed events show the centers' sizes, if they vary about the
    # expected ones more than chance and care explain.
    size = patients
    if np.isnan(patients).all():
        size = observed + 0.5
        spread = sd_from_quartiles(*np.log(np.quantile(size / expected, [0.25, 0.75])))
        if spread**2 < 1.5 * (_CENTERS_SD**2 + 1 / np.median(size)):
            return ""

    # They should grow with the size. On the log scale a count has a slope of 1, and a rate 0.
    known = size > 0
    if len(np.unique(size[known])) < _ENOUGH_FOR_A_TREND:
        return ""
    (slope, _), covariance = np.polyfit(np.log(size[known]), np.log(expected[known]), 1, cov=True)
    is_flat = slope < _FLAT and slope + 4 * np.sqrt(covariance[0, 0]) < 1
    return "they do not grow with the centers' sizes" if is_flat else ""


def _whole(counts: FloatArray) -> np.ndarray:
    return counts.astype(np.int64) if ((counts % 1 == 0) & (counts < 2**53)).all() else counts

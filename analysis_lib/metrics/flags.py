"""Tests, intervals and flags: the part that every center metric shares."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.optimize import elementwise

from analysis_lib.arrays import BoolArray, FloatArray, ratio
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import require_between
from analysis_lib.findings import doubt, touching
from analysis_lib.metrics.doubts import doubts
from analysis_lib.metrics.multiplicity import levels
from analysis_lib.models.counts import lower_mid_p, upper_mid_p

ENDS_EARLY = "the last patient at risk is censored before the horizon"
NO_PUBLISHED_TEST = "no events, so the published test is undefined"
NOT_FINITE = "its estimate or test is not a finite number"
NEVER_REACHES = doubt("nobody is followed to the horizon", "choose a shorter one, or use the SMR")
RULES = ("calibrated", "published")
BETTER, AS_EXPECTED, WORSE, NOT_EVALUABLE = FLAGS = (
    "better",
    "as expected",
    "worse",
    "not evaluable",
)
Interval = tuple[FloatArray, FloatArray]
_PLAIN_WORDS = {word: word for word in ("centers", "patients", "events")}


class Measure(NamedTuple):
    """The description of a metric that goes into its table's `attrs`.

    `label` may have placeholders from `Cohort.fields`, such as `{horizon}`.
    """

    metric: str
    label: str
    null: float
    unit: str = "ratio"
    high_is_worse: bool = True
    rule: str = "calibrated"


@dataclass(frozen=True)
class CenterTest:
    """A two-sided test of each center, with the interval that inverts it.

    Attributes
    ----------
    p_value, worse : arrays of shape (centers,)
        `worse` is the side on which the center lies.
    interval : function from each center's level alpha to the limits of its estimate
    """

    p_value: FloatArray
    worse: BoolArray
    interval: Callable[[FloatArray], Interval]

    def mapped(self, function: Callable[[FloatArray], FloatArray]) -> "CenterTest":
        """The same test, with its interval carried through a monotone function."""

        def interval(alpha: FloatArray) -> Interval:
            with np.errstate(over="ignore"):
                one, other = map(function, self.interval(alpha))
            return np.minimum(one, other), np.maximum(one, other)

        return CenterTest(self.p_value, self.worse, interval)


def is_flagged(flag: pd.Series) -> pd.Series:
    return flag.isin([BETTER, WORSE])


def critical_value(alpha: FloatArray | float) -> FloatArray:
    return -special.ndtri(alpha / 2)


def wald_test(
    estimate: FloatArray, se: FloatArray, null: float = 0.0, high_is_worse: bool = True
) -> CenterTest:
    z = ratio(estimate - null, se)
    return CenterTest(
        2 * special.ndtr(-np.abs(z)),
        (z > 0) == high_is_worse,
        lambda alpha: (
            estimate - critical_value(alpha) * se,
            estimate + critical_value(alpha) * se,
        ),
    )


def rubin_error(estimates: FloatArray, errors: FloatArray) -> FloatArray:
    """The standard error of a mean over imputations (axis 0), by Rubin's rules."""
    if len(estimates) == 1:
        return errors[0]
    between = (1 + 1 / len(estimates)) * np.var(estimates, axis=0, ddof=1)
    return np.sqrt(np.mean(errors**2, axis=0) + between)


def mid_p_test(count: FloatArray, mean: FloatArray) -> CenterTest:
    """The Poisson mid-p test of `count` against `mean`, with an interval for the true mean."""
    count = np.asarray(count, dtype=float)
    low = lower_mid_p(count, mean)
    high = upper_mid_p(count, mean)

    def limit(tail: Callable, inverse: Callable, alpha: FloatArray) -> FloatArray:
        # A mid-p averages two gamma tails, so their quantiles bracket its root.
        first = np.fmax(inverse(count, alpha / 2), 1e-300)
        bracket = np.log(first), np.log(inverse(count + 1, alpha / 2))
        root = elementwise.find_root(
            lambda log_mean, x, level: tail(x, np.exp(log_mean)) - level / 2,
            bracket,
            args=(count, alpha),
            tolerances={"xatol": 1e-13},
        )
        return np.where(root.success, np.exp(root.x), 0 * count)  # no root: the limit is zero

    return CenterTest(
        np.minimum(2 * np.minimum(low, high), 1.0),
        high < low,
        lambda alpha: (
            limit(upper_mid_p, special.gammaincinv, alpha),
            limit(lower_mid_p, special.gammainccinv, alpha),
        ),
    )


def ratio_test(count: FloatArray, mean: FloatArray) -> CenterTest:
    """The Poisson mid-p test, with an interval for the ratio of the true mean to `mean`."""
    return mid_p_test(count, mean).mapped(lambda limit: ratio(limit, mean))


def bootstrap_test(draws: FloatArray, null: float, high_is_worse: bool = True) -> CenterTest:
    """The percentile bootstrap interval and its test, from draws of shape (replicates, centers)."""
    draws = np.sort(draws, axis=0)
    count = len(draws)
    centers = np.arange(draws.shape[1])
    below = (draws <= null).sum(axis=0)
    above = (draws >= null).sum(axis=0)
    p_values = 2 * np.arange(count + 1) / count

    def interval(alpha: FloatArray) -> Interval:
        outside = np.searchsorted(p_values, alpha) - 1
        return draws[outside, centers], draws[count - 1 - outside, centers]

    p_value = np.minimum(p_values[np.minimum(below, above)], 1.0)
    return CenterTest(p_value, (below < above) == high_is_worse, interval)


class _Centers(NamedTuple):
    """The centers of a table. `scale` is the size by which the empirical null's variance grows."""

    names: pd.Index
    n: np.ndarray
    observed: np.ndarray
    scale: np.ndarray
    words: Mapping[str, str] = _PLAIN_WORDS


def center_table(
    cohort: Cohort,
    estimate: FloatArray,
    se: FloatArray,
    test: CenterTest,
    alpha: float,
    adjust: str,
    columns: Mapping[str, np.ndarray],
    not_evaluable: Mapping[str, BoolArray] | None = None,
    remarks: Mapping[str, BoolArray] | None = None,
    measure: Measure | None = None,
    risk: FloatArray | None = None,
) -> pd.DataFrame:
    """The table that every metric returns for a cohort.

    `not_evaluable` and `remarks` each map a note to the centers that get it. The notes that all
    metrics share are added by `doubts`, with `risk` in place of the benchmark's relative risks.
    """
    sizes = cohort.per_center()
    observed = cohort.per_center(cohort.event)
    centers = _Centers(cohort.centers, sizes, observed, sizes, cohort.fields)
    not_evaluable = {**dict(cohort._suitability.unjudged), **(not_evaluable or {})}
    notes = {**(remarks or {}), **doubts(cohort, risk)}
    return _shared_table(
        centers, estimate, se, test, alpha, adjust, columns, not_evaluable, notes, measure
    )


def _shared_table(
    centers: _Centers,
    estimate: FloatArray,
    se: FloatArray,
    test: CenterTest,
    alpha: float,
    adjust: str,
    columns: Mapping[str, np.ndarray],
    not_evaluable: Mapping[str, BoolArray],
    notes: Mapping[str, BoolArray],
    measure: Measure | None,
) -> pd.DataFrame:
    """A row per center, with its test, interval, flag and note, and then the metric's `columns`.

    A center that is not evaluable keeps its estimate, and has no p-value or interval. The same goes
    for any whose numbers are not finite. With an adjustment for many centers, a last column `alpha`
    gives the level of each center's test. `attrs["findings"]` has a `Finding` for each note.
    """
    require_between("alpha", alpha, 0, 1)
    size = len(centers.names)
    judged = ~np.any([np.zeros(size, dtype=bool), *not_evaluable.values()], axis=0)
    # The sources count a center without events as unflagged, although their tests need one.
    untested = notes.get(NO_PUBLISHED_TEST, np.zeros(size, dtype=bool))
    finite = np.isfinite(estimate) & ((np.isfinite(test.p_value) & np.isfinite(se)) | untested)
    level = levels(np.where(judged & finite, test.p_value, np.nan), centers.scale, alpha, adjust)
    limits = np.array(test.interval(level))
    finite &= np.isfinite(limits).all(axis=0) | untested
    notes = {**not_evaluable, NOT_FINITE: judged & ~finite, **notes}
    judged &= finite
    p_value = np.where(judged, test.p_value, np.nan)
    lower, upper = np.where(judged, limits, np.nan)
    flag = np.select(
        [~judged, ~(p_value < level), test.worse], [NOT_EVALUABLE, AS_EXPECTED, WORSE], BETTER
    )
    note = np.full(size, "", dtype=object)
    for text, chosen in notes.items():
        only = list(getattr(text, "undermines", ()))
        if len(only) == 1:  # the note is for that flag only
            chosen = notes[text] = chosen & (flag == only[0])
        note[chosen] += np.where(note[chosen] == "", text, f"; {text}")
    shared = {
        "n": centers.n,
        "observed": centers.observed,
        "estimate": estimate,
        "se": se,
        "lower": lower,
        "upper": upper,
        "p_value": p_value,
        "flag": flag.astype(object),
        "note": note,
    }
    columns = shared | dict(columns) | ({} if adjust == "none" else {"alpha": level})
    columns = {
        name: np.where(np.isinf(values), np.nan, values) if values.dtype == float else values
        for name, values in columns.items()
    }
    table = pd.DataFrame(columns, index=centers.names.copy())
    table.attrs = {name: centers.words[name] for name in ("centers", "patients", "events")}
    table.attrs["findings"] = tuple(
        touching(text, centers.names[chosen]) for text, chosen in notes.items() if chosen.any()
    )
    if measure:
        label = measure.label.format_map(centers.words)
        table.attrs |= measure._asdict() | {"label": label, "alpha": alpha}
        if "corrected" in table and measure.rule == "calibrated":
            table.attrs["tested"] = "corrected"
    return table

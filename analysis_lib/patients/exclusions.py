"""The account of who was left out of a cohort, and why."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.errors import InputError, listing, quoted
from analysis_lib.findings import Finding, doubt

# Missing values earn a caution if they cost one center over HEAVY_LOSS of its rows, or the whole
# cohort over COSTLY of all rows.
HEAVY_LOSS = 0.1
COSTLY = 0.05
KEEP_THEM = "ask for the values, or set `missing_covariates: impute-neutral`"
INCOMPLETE = "With a missing value"
# A center's dropped rows are uneven if their events differ from their share at this one-sided
# p-value, which is that of a flag, and by this many standard deviations of the center's count. A
# bias of that size turns 2.5% of false flags into 4.4%.
_UNEVEN_P = 0.025
_UNEVEN_SHIFT = 0.25
# A variable is named as a cause if it is missing in one of this many dropped rows.
_BLAME_ONE_IN = 10


class Step(NamedTuple):
    reason: str
    excluded: int
    remaining: int


@dataclass(frozen=True, eq=False)
class Exclusions:
    """Counts of what was left out.

    Attributes
    ----------
    steps : from the rows given to the patients analysed
    missing_by_variable : rows without a value, by column; a row can count in several
    missing_by_center : each center's `rows`, and how many were `dropped` for a missing value
    small_centers : the size of each center under the minimum
    events_by_center : of each center's `rows` with a known outcome, how many have `events`, are
        `dropped`, and `both`
    outside_by_center : the rows with no follow-up that counts, under the step's reason
    own_steps : the steps of a subset alone, whose `steps` begin with its parent's
    imputable_by_center : how many of each center's dropped rows lack only covariates
    """

    steps: tuple[Step, ...]
    missing_by_variable: pd.Series
    missing_by_center: pd.DataFrame
    small_centers: pd.Series
    events_by_center: pd.DataFrame | None = None
    outside_by_center: dict[str, pd.Series] = field(default_factory=dict)
    own_steps: tuple[Step, ...] = ()
    imputable_by_center: pd.Series | None = None

    def without_outcome(self, centers: pd.Index) -> np.ndarray:
        """How many rows each of these centers lost for want of an outcome."""
        dropped = self.missing_by_center["dropped"]
        imputable = dropped if self.imputable_by_center is None else self.imputable_by_center
        return dropped.sub(imputable, fill_value=0).reindex(centers, fill_value=0).to_numpy()

    def remedy_for(self, centers: pd.Index) -> str:
        """The advice about these centers' dropped rows. Imputation cannot supply an outcome."""
        dropped = self.missing_by_center["dropped"].reindex(centers).sum()
        if self.without_outcome(centers).sum() > dropped / 2:
            return "ask for the missing outcomes"
        return KEEP_THEM

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.steps).set_index("reason")

    def heavy_losses(self) -> list[str]:
        """A caution if missing values cost any center over a tenth of its rows."""
        counts = self.missing_by_center
        shares = counts["dropped"] / counts["rows"]
        centers = _largest_first(shares[counts["dropped"] > HEAVY_LOSS * counts["rows"]]).index
        if centers.empty:
            return []
        cause = (
            f"Missing values cost some centers over {HEAVY_LOSS:.0%} of their rows, so their "
            "results may not represent their patients"
        )
        note = doubt(
            f"missing values cost it over {HEAVY_LOSS:.0%} of its rows",
            self.remedy_for(centers),
            appealed=True,
        )
        return [Finding(cause, names=listing(centers, 8), centers=centers, note=note)]

    def uneven_losses(self) -> list[str]:
        """A caution if a center's dropped rows hold more, or less, than their share of its events.

        The difference must be significant by Fisher's exact test, and large enough to bias a flag.

        References
        ----------
        Fisher RA (1935). The logic of inductive inference. Journal of the Royal Statistical
        Society 98, 39-82.
        """
        counts = self.events_by_center
        if counts is None:
            return []
        excess = counts["both"] - counts["dropped"] * counts["events"] / counts["rows"]
        cautions: list[str] = []
        for side, sign in (("more", 1), ("less", -1)):
            # Only the centers where the difference is large are tested.
            large = counts[sign * excess > np.sqrt(counts["events"]) * _UNEVEN_SHIFT]
            centers = large.index[[_fisher_p(sign, *row) < _UNEVEN_P for row in large.to_numpy()]]
            if len(centers):
                held = f"hold {side} than their share of"
                remedy = self.remedy_for(centers)
                finding = Finding(
                    f"In some centers the rows dropped for a missing value {held} the events",
                    f"To judge them fairly, {remedy}.",
                    names=listing(centers, 8),
                    centers=centers,
                    note=doubt(f"its dropped rows {held} its events", remedy, appealed=True),
                )
                cautions.append(finding)
        return cautions

    def costly_gaps(self, covariates: Sequence[str]) -> list[str]:
        """A caution if missing values cost over 5% of the rows, with the variables to blame."""
        step = [step for step in self.own_steps or self.steps if step.reason == INCOMPLETE][-1]
        if step.excluded <= COSTLY * (step.excluded + step.remaining):
            return []
        gaps = _largest_first(self.missing_by_variable)
        blamed = gaps.index[gaps >= min(step.excluded / _BLAME_ONE_IN, gaps.iloc[0])]
        advice = "Ask for the values, since a row cannot be used without its center and outcome."
        if blamed.isin(covariates).any():
            advice = (
                "Ask for the values, or keep the rows: by `missing_covariates: impute-neutral`, "
                "by giving a category `unknown_level: Unknown`, or by moving the variable to "
                "`describe`."
            )
        cause = (
            f"Missing values cost over {COSTLY:.0%} of the rows, most of them in {quoted(blamed)}"
        )
        return [Finding(cause, advice)]

    def __str__(self) -> str:
        return account(self.steps)


def _largest_first(values: pd.Series) -> pd.Series:
    return values.sort_values(ascending=False, kind="stable")


def _fisher_p(sign: int, rows: int, events: int, dropped: int, both: int) -> float:
    """The probability of `both` events among the dropped rows, or more (`sign` 1) or fewer (-1).

    It is a tail of `scipy.stats.hypergeom`, whose import takes as long as building a large Cohort.
    """
    # A table's probability is in inverse proportion to the factorials of its four cells.
    count = np.arange(dropped + 1)
    cells = [count, events - count, dropped - count, rows - events - dropped + count]
    probability = special.softmax(-special.gammaln(np.add(cells, 1)).sum(axis=0))
    return probability[sign * (count - both) >= 0].sum()


def account(steps: Sequence[Step], count: Callable[[int], str] = "{:,}".format) -> str:
    """The exclusions in one sentence. If `count` hides any number, the total is left out too."""
    gone = [step for step in steps if step.excluded]
    left_out = "; ".join(f"{count(s.excluded)} {s.reason[0].lower()}{s.reason[1:]}" for s in gone)
    all_shown = all(count(s.excluded) == f"{s.excluded:,}" for s in gone)
    total = f" of {steps[0].remaining:,}" if all_shown else ""
    analysed = f"{count(steps[-1].remaining)}{total} rows are analysed"
    return f"{analysed} (left out: {left_out})." if gone else f"{analysed}."


def exclude(
    center: pd.Series,
    required: list[pd.Series],
    min_center_size: int,
    earlier: tuple[Step, ...],
    event: FloatArray | None = None,
    outside: tuple[str, BoolArray] | None = None,
    least_centers: int = 2,
) -> tuple[BoolArray, Exclusions]:
    """Leave out rows with a missing value, then centers that are too small.

    `event` is 1 for an event by the horizon, and NaN where that is unknown. `outside` is a reason
    and the rows that it leaves out first, which have no follow-up that counts.
    """
    ids = center.cat.categories.rename("center")
    codes = center.cat.codes.to_numpy()

    def per_center(rows: BoolArray) -> pd.Series:
        return pd.Series(np.bincount(codes[rows & (codes >= 0)], minlength=len(ids)), ids)

    # Leave out the rows with no follow-up that counts.
    steps = list(earlier) or [Step("Rows in the data", 0, len(center))]
    inside = np.ones(len(center), dtype=bool)
    outside_by_center = {}
    if outside:
        reason, rows = outside
        inside = ~rows
        steps.append(_step(reason, rows, inside))
        outside_by_center[reason] = center[rows].value_counts(sort=False)

    # Leave out the rows with a missing value.
    dropped = np.zeros_like(inside)
    missing = {}
    for column in [center, *required]:
        absent = column.isna().to_numpy() & inside
        missing[column.name] = absent.sum()
        dropped |= absent
    complete = inside & ~dropped
    steps.append(_step(INCOMPLETE, dropped, complete))

    # Leave out the centers that are then too small.
    sizes = per_center(complete).rename("patients")
    large = sizes >= min_center_size
    keep = complete & np.append(large, False)[codes]
    reason = f"In a center with fewer than {min_center_size} patients"
    steps.append(_step(reason, complete & ~keep, keep))

    events_by_center = None
    if event is not None and dropped.any():
        known = inside & ~np.isnan(event)
        failed = event == 1
        marks = {"rows": known, "events": failed, "dropped": dropped, "both": failed & dropped}
        counts = {name: per_center(known & rows) for name, rows in marks.items()}
        events_by_center = pd.DataFrame(counts)[large]
    exclusions = Exclusions(
        tuple(steps),
        pd.Series(missing, name="missing").rename_axis("variable"),
        pd.DataFrame({"rows": per_center(inside), "dropped": per_center(dropped)}),
        sizes[~large],
        events_by_center,
        outside_by_center,
    )
    if large.sum() < least_centers:
        raise _too_few_centers(exclusions, str(center.name), min_center_size, least_centers)
    return keep, exclusions


def _step(reason: str, excluded: BoolArray, remaining: BoolArray) -> Step:
    return Step(reason, int(excluded.sum()), int(remaining.sum()))


def _too_few_centers(exclusions: Exclusions, column: str, size: int, least: int) -> InputError:
    centers = len(exclusions.missing_by_center)
    worst = _largest_first(exclusions.missing_by_variable)
    needed = "At least two centers are" if least > 1 else "A center is"
    sentences = [
        f"{needed} needed, and column {column!r} has {centers - len(exclusions.small_centers)} "
        f"with {size} or more complete rows (min_center_size), out of {centers}.",
        str(exclusions),
    ]
    holes = listing(f"{name} ({count:,})" for name, count in worst[worst > 0].items())
    if holes:
        sentences.append(f"Missing values: {holes}.")
    if centers < least:
        sentences.append("One center alone can be judged against a `benchmark_model`.")
    return InputError(" ".join(sentences))

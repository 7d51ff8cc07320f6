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
# cohort over COSTLY of all rows. Both are judgments.
HEAVY_LOSS = 0.1
COSTLY = 0.05
KEEP_THEM = "ask for the values, or set `missing_covariates: impute-neutral`"
INCOMPLETE = "With a missing value"
# A center's dropped rows are uneven if their events differ from their share at this one-sided
# p-value, which is that of a flag, and by this many standard deviations of the center's count. A
# bias of that size turns 2.5% of false flags into 4.4%.
_UNEVEN_P = 0.025
_UNEVEN_SHIFT = 0.25
# A variable is named as a cause if it is missing in one of this many dropped rows. It is a
# judgment.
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
    """

    steps: tuple[Step, ...]
    missing_by_variable: pd.Series
    missing_by_center: pd.DataFrame
    small_centers: pd.Series
    events_by_center: pd.DataFrame | None = None
    outside_by_center: dict[str, pd.Series] = field(default_factory=dict)
    _own_steps: tuple[Step, ...] = ()  # of a subset alone, whose `steps` begin with its parent's
    _lack_only_covariates: pd.Series | None = None  # of each center's dropped rows

    def remedy_for(self, centers: pd.Index) -> str:
        """The advice about these centers' dropped rows. Imputation cannot supply an outcome."""
        dropped = self.missing_by_center["dropped"]
        kept = self._lack_only_covariates
        imputable = (
            kept is None or 2 * kept.reindex(centers).sum() >= dropped.reindex(centers).sum()
        )
        return KEEP_THEM if imputable else "ask for the missing outcomes"

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.steps).set_index("reason")

    def heavy_losses(self) -> list[str]:
        """A caution if missing values cost any center over a tenth of its rows."""
        counts = self.missing_by_center
        heavy = counts[counts["dropped"] > HEAVY_LOSS * counts["rows"]]
        shares = (heavy["dropped"] / heavy["rows"]).sort_values(ascending=False, kind="stable")
        if shares.empty:
            return []
        cause = (
            f"Missing values cost some centers over {HEAVY_LOSS:.0%} of their rows, so their "
            "results may not represent their patients"
        )
        note = doubt(
            f"missing values cost it over {HEAVY_LOSS:.0%} of its rows",
            self.remedy_for(shares.index),
        )
        return [Finding(cause, names=listing(shares.index, 8), centers=shares.index, note=note)]

    def uneven_losses(self) -> list[str]:
        """A caution if a center's dropped rows hold more, or less, than their share of its events.

        The difference must be significant by Fisher's exact test, and large enough to bias a flag.
        """
        counts = self.events_by_center
        if counts is None or not counts["dropped"].any():
            return []
        rows, events, dropped, both = (counts[name].to_numpy() for name in counts)
        excess = both - dropped * events / np.maximum(rows, 1)
        tails = np.ones((2, len(counts)))
        for k in np.flatnonzero(np.abs(excess) > np.sqrt(events) * _UNEVEN_SHIFT):
            chances = _hypergeometric(rows[k], events[k], dropped[k])
            tails[:, k] = chances[both[k] :].sum(), chances[: both[k] + 1].sum()
        cautions: list[str] = []
        for side, chance in zip(("more", "less"), tails, strict=True):
            centers = counts.index[chance < _UNEVEN_P]
            held = f"hold {side} than their share of"
            if len(centers):
                cautions.append(
                    Finding(
                        f"In some centers the rows dropped for a missing value {held} the events",
                        f"To judge them fairly, {self.remedy_for(centers)}.",
                        names=listing(centers, 8),
                        centers=centers,
                        note=doubt(f"its dropped rows {held} its events", self.remedy_for(centers)),
                    )
                )
        return cautions

    def costly_gaps(self, covariates: Sequence[str]) -> list[str]:
        """A caution if missing values cost over 5% of the rows, with the variables to blame."""
        step = next(
            step for step in reversed(self._own_steps or self.steps) if step.reason == INCOMPLETE
        )
        if step.excluded <= COSTLY * (step.excluded + step.remaining):
            return []
        gaps = self.missing_by_variable.sort_values(ascending=False, kind="stable")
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


def _hypergeometric(rows: int, events: int, drawn: int) -> FloatArray:
    """The hypergeometric probabilities of each count of events among `drawn` rows.

    They are computed here because `scipy.stats` is slow to import.
    """
    count = np.arange(drawn + 1)
    cells = [count, events - count, drawn - count, rows - events - drawn + count]
    return special.softmax(-special.gammaln(np.add(cells, 1)).sum(axis=0))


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
    steps = list(earlier) or [Step("Rows in the data", 0, len(center))]
    inside = np.ones(len(center), dtype=bool)
    if outside:
        inside = ~outside[1]
        steps.append(Step(outside[0], int(outside[1].sum()), int(inside.sum())))
    complete = inside.copy()
    missing = {}
    for column in [center, *required]:
        absent = column.isna().to_numpy() & inside
        missing[column.name] = int(absent.sum())
        complete &= ~absent
    steps.append(Step(INCOMPLETE, int(inside.sum() - complete.sum()), int(complete.sum())))

    ids = center.cat.categories.rename("center")
    codes = center.cat.codes.to_numpy()
    rows = np.bincount(codes[(codes >= 0) & inside], minlength=len(ids))
    sizes = np.bincount(codes[complete], minlength=len(ids))
    large = sizes >= min_center_size
    keep = complete & np.append(large, False)[codes]
    reason = f"In a center with fewer than {min_center_size} patients"
    steps.append(Step(reason, int(complete.sum() - keep.sum()), int(keep.sum())))
    by_event = None
    if event is not None and steps[-2].excluded:
        known = ~np.isnan(event) & (codes >= 0) & inside
        by_event = _events_by_center(ids, codes[known], event[known] == 1, ~complete[known])[large]
    exclusions = Exclusions(
        tuple(steps),
        pd.Series(missing, name="missing").rename_axis("variable"),
        pd.DataFrame({"rows": rows, "dropped": rows - sizes}, index=ids),
        pd.Series(sizes, index=ids, name="patients")[~large],
        by_event,
        {outside[0]: center[outside[1]].value_counts(sort=False)} if outside else {},
    )
    if large.sum() < least_centers:
        raise _too_few_centers(exclusions, str(center.name), min_center_size, least_centers)
    return keep, exclusions


def _events_by_center(
    ids: pd.Index, codes: np.ndarray, event: BoolArray, dropped: BoolArray
) -> pd.DataFrame:
    marks = {"rows": codes >= 0, "events": event, "dropped": dropped, "both": event & dropped}
    counts = {name: np.bincount(codes[rows], minlength=len(ids)) for name, rows in marks.items()}
    return pd.DataFrame(counts, ids)


def _too_few_centers(exclusions: Exclusions, column: str, size: int, least: int) -> InputError:
    centers = len(exclusions.missing_by_center)
    worst = exclusions.missing_by_variable.sort_values(ascending=False, kind="stable")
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

"""A cohort's outcome, timed or binary: who had the event, where, and how that is modelled."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from analysis_lib import estimators
from analysis_lib.arrays import BoolArray, FloatArray, IntArray, freeze
from analysis_lib.errors import InputError, require_between
from analysis_lib.models.conditional import Conditional
from analysis_lib.models.cox import PartialLikelihood
from analysis_lib.models.piecewise import Piecewise
from analysis_lib.models.risk_sets import RiskSets, step_value
from analysis_lib.models.ties import heavily_tied
from analysis_lib.models.within_centers import Logistic, LogisticLikelihood, probabilities
from analysis_lib.patients import coding
from analysis_lib.patients.calendar import Calendar, as_day


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The time to an event, for each patient. `Binary` is the outcome without times.

    Attributes
    ----------
    centers : Index of shape (centers,)
        The ids, as text.
    center : array of shape (patients,)
        Each patient's position in `centers`.
    time, event : arrays of shape (patients,)
        Follow-up cut at the horizon. An event exactly at the horizon counts.
    full_time, full_event : arrays of shape (patients,)
        The whole follow-up.
    competing, full_competing : arrays of shape (patients,)
        Who had a competing event by the horizon, and who ever did. The second is None if nobody.
    entry : array of shape (patients,), optional
        When each patient came under observation, if anyone did so late.
    calendar : Calendar, optional
        Each patient's start date, and the data cut.
    ties : {"efron", "breslow"}
    time_unit : str, optional
    monitor_until : date, optional
        The last day of the CUSUM's planned monitoring.
    """

    centers: pd.Index
    center: IntArray
    full_time: FloatArray
    full_event: BoolArray
    horizon: float
    _: KW_ONLY
    full_competing: BoolArray | None = None
    entry: FloatArray | None = None
    calendar: Calendar | None = None
    ties: str = "efron"
    time_unit: str | None = None
    monitor_until: object = None

    timed = True
    widens_test = True  # whether the test of its count allows for the risk model's own variance

    def __post_init__(self) -> None:
        freeze(self.center, self.full_time, self.full_event)
        freeze(*(array for array in (self.full_competing, self.entry) if array is not None))

    def __len__(self) -> int:
        return len(self.center)

    def per_center(self, values: np.ndarray | None = None) -> np.ndarray:
        """The sum of a value per patient over each center. By default, the centers' sizes."""
        if values is not None and values.dtype == bool:
            return np.bincount(self.center[values], minlength=len(self.centers))
        return np.bincount(self.center, values, len(self.centers))

    @cached_property
    def time(self) -> FloatArray:
        return _read_only(np.minimum(self.full_time, self.horizon))

    @cached_property
    def event(self) -> BoolArray:
        return _read_only(self.full_event & (self.full_time <= self.horizon))

    @cached_property
    def competing(self) -> BoolArray:
        if self.full_competing is None:
            return np.zeros(len(self), dtype=bool)
        return _read_only(self.full_competing & (self.full_time <= self.horizon))

    @cached_property
    def lost(self) -> BoolArray:
        """Who was censored before the horizon. A competing event is no loss."""
        return _read_only(~self.event & ~self.competing & (self.time < self.horizon))

    @property
    def has_cut(self) -> bool:
        """Whether a loss to follow-up can be told from the end of the data."""
        return self.calendar is not None and self.calendar.cut is not None

    @cached_property
    def dropped_out(self) -> BoolArray:
        """Who was lost to follow-up. Without a data cut, that is everyone in `lost`."""
        if self.calendar is None or not self.has_cut:
            return self.lost
        return _read_only(self.lost & (self.time < self.calendar.overdue_until()))

    @cached_property
    def exposure_to_loss(self) -> FloatArray:
        """The cohort's cumulative hazard of dropping out, over each patient's own follow-up."""
        sets = RiskSets(self.time, self.dropped_out, entry=self.entry)
        return sets.integral(sets.hazard())

    @cached_property
    def ends_early(self) -> BoolArray:
        """The centers whose last patient at risk is censored before the horizon."""
        last = np.zeros(len(self.centers))
        np.maximum.at(last, self.center, self.time)
        return _read_only(self.per_center(self.lost & (self.time == last[self.center])) > 0)

    @cached_property
    def never_reaches_horizon(self) -> BoolArray:
        """The centers in which someone is censored and nobody is followed to the horizon."""
        return (self.per_center(self.time == self.horizon) == 0) & (self.per_center(self.lost) > 0)

    @cached_property
    def exit_sets(self) -> RiskSets:
        """Risk sets within each center at every time when someone leaves, for whatever reason."""
        return RiskSets(self.time, np.ones(len(self), dtype=bool), self.center)

    def between_exits(self, increments: np.ndarray) -> FloatArray:
        """A value per step of `pooled_sets`, summed from each step of `exit_sets` to the next."""
        running = step_value(self.pooled_sets.time, np.cumsum(increments), self.exit_sets.time)
        return running - self.exit_sets.previous(running)

    @cached_property
    def center_sets(self) -> RiskSets:
        """Risk sets within each center."""
        self.require_times()
        return RiskSets(self.time, self.event, self.center, self.entry)

    @cached_property
    def pooled_sets(self) -> RiskSets:
        """Risk sets of the whole cohort."""
        self.require_times()
        return RiskSets(self.time, self.event, entry=self.entry)

    @property
    def horizon_text(self) -> str:
        """The horizon for use in a sentence: `365 days`, `1 year` or `time 365`."""
        if self.time_unit is None:
            return f"time {self.horizon:g}"
        unit = self.time_unit.removesuffix("s") if self.horizon == 1 else self.time_unit
        return f"{self.horizon:g} {unit}"

    def require_horizon(self) -> None:
        """Refuse a horizon beyond everyone's follow-up."""
        # If nobody is censored, as with death or discharge, outcomes are known at any horizon.
        if not self.lost.any():
            return
        longest = self.full_time.max()
        # Under planned monitoring, the follow-up that is yet to come counts too.
        if self.monitor_until is not None and self.calendar:
            last = as_day(self.monitor_until, "monitor_until", last=True)
            days = last - np.fmin.reduce(self.calendar.start) + 1
            longest = np.fmax(longest, days / self.calendar.unit)
        require_horizon(self.horizon, longest)

    # `Binary` replaces all that follows.

    def require_times(self) -> None:
        """Refuse an outcome that has no follow-up times."""

    @property
    def times(self) -> tuple[FloatArray, ...]:
        """The follow-up times that a covariate could leak: whole, and cut at the horizon."""
        return self.full_time, self.time

    @property
    def censored(self) -> IntArray | None:
        """Each center's patients who were censored before the horizon, if anyone can be."""
        return self.per_center(self.lost)

    @property
    def dates(self) -> Calendar | None:
        """The calendar, if it can date each patient's exit."""
        return self.calendar

    @property
    def by_horizon(self) -> str:
        """The words that follow the events in a sentence."""
        return f" by {self.horizon_text}"

    @property
    def heavily_tied(self) -> bool:
        return heavily_tied(self.pooled_sets)

    def columns(self) -> dict[str, np.ndarray]:
        """The outcome of each patient, for a list of cases."""
        columns = {} if self.entry is None else {"entry": self.entry}
        columns |= {"follow_up": self.time, "event": self.event.astype(int)}
        if self.full_competing is not None:
            columns["competing"] = self.competing.astype(int)
        return columns

    def likelihood(self, can_fail: BoolArray, by_center: bool) -> PartialLikelihood:
        """The risk model's likelihood, with a baseline for each center or one for all."""
        sets = self.center_sets if by_center else self.pooled_sets
        return PartialLikelihood(sets, self.ties, can_fail)

    def expected(self, risk: FloatArray, ties: str | None = None) -> FloatArray:
        """Each patient's expected events, with these relative risks and one baseline for all."""
        return estimators.expected_events(
            self.time, self.event, risk, ties or self.ties, sets=self.pooled_sets
        )

    def variance(self, expected: FloatArray) -> FloatArray:
        """The variance of each patient's events, given how many are expected."""
        return expected

    def scaled(self, expected: FloatArray, risk: FloatArray) -> FloatArray:
        """Each patient's expected events, if their risk is multiplied by `risk`."""
        return expected * risk

    def piecewise(self, risk: FloatArray, can_fail: BoolArray) -> Piecewise:
        """The model in which further terms are tried. Its periods each have a third of the events.

        A patient's exposure in a period is the baseline hazard that they pass through in it.
        """
        sets = self.pooled_sets
        steps = sets.hazard(risk)
        hazard = np.cumsum(steps)

        # Find the step at which each period ends, and the cumulative hazard at both of its ends.
        so_far = np.cumsum(sets.events)
        ends = np.unique(np.searchsorted(so_far, so_far[-1] * np.array([1 / 3, 2 / 3, 1])))
        high = hazard[ends]
        low = np.append(0, high[:-1])

        # On average an event comes halfway through its step, which matters when times are coarse.
        at_exit = sets.lookup(hazard) - self.event * sets.lookup(steps) / 2
        at_entry = np.zeros(1) if self.entry is None else sets.lookup(hazard, sets.last_missed)
        exposure = (np.minimum(at_exit[:, None], high) - np.maximum(at_entry[:, None], low)).clip(0)
        exposure[~can_fail] = 0

        events = np.zeros(exposure.shape)
        events[self.event, np.searchsorted(ends, sets.last_step[self.event])] = 1
        return Piecewise(exposure, events, self.center)


class Binary(Outcome):
    """An event without a time. It is stored as one unit of follow-up for everyone.

    Its models are logistic, so a relative risk is an odds ratio, and an expected count is a
    probability.
    """

    timed = False
    widens_test = False
    censored = None
    times = ()
    dates = None
    by_horizon = ""
    heavily_tied = False

    def require_times(self) -> None:
        raise InputError(
            "This needs follow-up times, and the outcome is binary. Its metrics are `smr`, "
            "`funnel` and `risk_standardized_rate`."
        )

    def columns(self) -> dict[str, np.ndarray]:
        return {"event": self.event.astype(int)}

    def likelihood(self, can_fail: BoolArray, by_center: bool) -> PartialLikelihood:
        if by_center:
            return LogisticLikelihood(Conditional, self.event, self.center, can_fail)
        return LogisticLikelihood(Logistic, self.event, np.zeros_like(self.center), can_fail)

    def expected(self, risk: FloatArray, ties: str | None = None) -> FloatArray:
        return probabilities(risk, self.event)

    def variance(self, expected: FloatArray) -> FloatArray:
        return expected * (1 - expected)

    def scaled(self, expected: FloatArray, risk: FloatArray) -> FloatArray:
        return expected * risk / (1 - expected + expected * risk)

    def piecewise(self, risk: FloatArray, can_fail: BoolArray) -> Piecewise:
        return Conditional(
            can_fail[:, None].astype(float), self.event[:, None].astype(float), self.center
        )


def require_horizon(horizon: float, longest: float, column: str = "") -> None:
    require_between("horizon", horizon, 0)
    if horizon > longest + coding.ROUNDING * max(horizon, 1):
        where = f" in column {column!r}" if column else ""
        raise InputError(
            f"The horizon, {horizon:g}, is beyond everyone's follow-up: the longest{where} is "
            f"{longest:g}. Is the horizon in the same unit as the times?"
        )


def _read_only(array: np.ndarray) -> np.ndarray:
    freeze(array)
    return array

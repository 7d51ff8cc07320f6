"""The outcomes of a cohort: each patient's center, follow-up time and event, without any model."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, freeze
from analysis_lib.models.risk_sets import RiskSets
from analysis_lib.patients.calendar import Calendar


@dataclass(frozen=True, eq=False, repr=False)
class FollowUp:
    """The outcomes of a Cohort.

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

    def __post_init__(self) -> None:
        arrays = self.center, self.full_time, self.full_event, self.full_competing, self.entry
        freeze(*(array for array in arrays if array is not None))

    def __len__(self) -> int:
        return len(self.center)

    def per_center(self, values: np.ndarray | None = None) -> np.ndarray:
        """The sum of a value per patient over each center's patients.

        Parameters
        ----------
        values : ndarray, optional
            A number or a boolean per patient. By default the patients are counted.

        Returns
        -------
        ndarray, a value per center, in the order of `centers`
        """
        if values is not None and values.dtype == bool:
            return np.bincount(self.center[values], minlength=len(self.centers))
        return np.bincount(self.center, values, len(self.centers))

    @cached_property
    def time(self) -> FloatArray:
        time = np.minimum(self.full_time, self.horizon)
        freeze(time)
        return time

    @cached_property
    def event(self) -> BoolArray:
        event = self.full_event & (self.full_time <= self.horizon)
        freeze(event)
        return event

    @cached_property
    def competing(self) -> BoolArray:
        if self.full_competing is None:
            return np.zeros(len(self), dtype=bool)
        competing = self.full_competing & (self.full_time <= self.horizon)
        freeze(competing)
        return competing

    @cached_property
    def lost(self) -> BoolArray:
        """Who was censored before the horizon. A competing event is no loss."""
        lost = ~self.event & ~self.competing & (self.time < self.horizon)
        freeze(lost)
        return lost

    @property
    def has_cut(self) -> bool:
        """Whether a loss to follow-up can be told from the end of the data."""
        return self.calendar is not None and self.calendar.cut is not None

    @cached_property
    def dropped_out(self) -> BoolArray:
        """Who was lost to follow-up. Without a data cut, that is everyone in `lost`."""
        if self.calendar is None or not self.has_cut:
            return self.lost
        dropped = self.lost & (self.time < self.calendar.overdue_until())
        freeze(dropped)
        return dropped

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
        early = self.per_center(self.lost & (self.time == last[self.center])) > 0
        freeze(early)
        return early

    @cached_property
    def never_reaches_horizon(self) -> BoolArray:
        """The centers in which someone is censored and nobody is followed to the horizon."""
        return (self.per_center(self.time == self.horizon) == 0) & (self.per_center(self.lost) > 0)

    @cached_property
    def exit_sets(self) -> RiskSets:
        """Risk sets within each center at every time when someone leaves, for whatever reason."""
        return RiskSets(self.time, np.ones(len(self), dtype=bool), self.center)

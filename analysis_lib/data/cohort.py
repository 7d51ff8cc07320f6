"""The Cohort: checked, coded patients and the models fitted to them."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, freeze
from analysis_lib.data import coding
from analysis_lib.data.design import Design
from analysis_lib.data.exclusions import Exclusions, Step, exclude
from analysis_lib.data.variables import Variable, is_category
from analysis_lib.errors import (
    DataWarning,
    InputError,
    Problems,
    quoted,
    require_between,
    require_choice,
    require_count,
)
from analysis_lib.models.cox import TIES, CoxFit, fit_cox
from analysis_lib.models.risk_sets import RiskSets


@dataclass(frozen=True, eq=False, repr=False)
class Cohort:
    """Patients in centers, followed to a horizon. Immutable; each model is fitted once.

    Make one with `Cohort.from_frame` or `load_study`.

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
    exclusions : Exclusions
        Who was left out, and why.
    """

    centers: pd.Index
    center: IntArray
    full_time: FloatArray
    full_event: BoolArray
    horizon: float
    ties: str
    covariates: tuple[Variable, ...]
    described: tuple[Variable, ...]
    exclusions: Exclusions
    _table: pd.DataFrame

    def __post_init__(self) -> None:
        freeze(self.center, self.full_time, self.full_event)
        require_horizon(self.horizon, self.full_time.max())

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        center: str,
        time: str,
        event: str,
        covariates: Sequence[str | Variable] = (),
        horizon: float = 365,
        min_center_size: int = 25,
        ties: str = "efron",
        *,
        event_values: Collection[object] = (),
        censored_values: Collection[object] = (),
        describe: Sequence[str | Variable] = (),
        earlier_steps: tuple[Step, ...] = (),
    ) -> "Cohort":
        """Check and code a table with a row per patient.

        Rows with a missing value are left out first, then centers under the minimum size.
        `exclusions` counts both, and a `DataWarning` says when that costs a center dearly.

        Parameters
        ----------
        center, time, event : str
            Column names. Events are 0/1, yes/no or true/false.
        covariates : sequence of str or Variable
            The case mix. Text and categorical columns are expanded into indicators.
        horizon : float
            In the unit of `time`.
        ties : {"efron", "breslow"}
        event_values, censored_values : collections, optional
            The codes of `event`, when they are not one of the usual pairs.
        describe : sequence of str or Variable
            Variables for the descriptive tables alone. They may have missing values.
        earlier_steps : tuple of Step
            Exclusions made before this call, to head the account.
        """
        require_choice("ties", ties, TIES)
        require_count("min_center_size", min_center_size, 1)
        adjusted, described = as_variables(covariates), as_variables(describe)
        names = [center, time, event, *(v.name for v in adjusted + described)]
        coding.require_columns(list(frame.columns), names)
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(
                f"Column {quoted(sorted(repeated))} is used twice. Each column can be the center, "
                "the time, the event or one covariate."
            )
        coders = {
            center: coding.categories,
            time: coding.times,
            event: lambda column: coding.events(column, event_values, censored_values),
        } | {v.name: v.code for v in adjusted + described}
        columns, problems = {}, Problems()
        for name, code in coders.items():
            with problems.gather():
                columns[name] = code(frame[name])
        problems.raise_any()

        required = [columns[name] for name in [time, event, *(v.name for v in adjusted)]]
        keep, exclusions = exclude(columns[center], required, min_center_size, earlier_steps)
        kept = {name: _take(column, keep) for name, column in columns.items()}
        ids = kept.pop(center)
        cohort = cls(
            centers=ids.categories.rename("center"),
            center=ids.codes.astype(np.intp),
            full_time=kept.pop(time),
            full_event=kept.pop(event) == 1,
            horizon=horizon,
            ties=ties,
            covariates=adjusted,
            described=described,
            exclusions=exclusions,
            _table=pd.DataFrame(kept, index=frame.index[keep], copy=False),
        )
        if not cohort.event.any():
            raise InputError(
                f"Column {event!r} has no events by the horizon, {horizon:g}, so there is nothing "
                "to compare. Check the event's coding and the horizon's unit."
            )
        for caution in cohort.cautions:
            warnings.warn(caution, DataWarning, stacklevel=2)
        return cohort

    def __len__(self) -> int:
        return len(self.center)

    def __repr__(self) -> str:
        return (
            f"<Cohort: {len(self):,} patients in {len(self.centers):,} centers, "
            f"{self.event.sum():,} events by {self.horizon:g}. {self.exclusions}>"
        )

    @property
    def patients(self) -> pd.DataFrame:
        """A copy of the coded covariates and described variables, a row per patient."""
        return self._table.copy()

    @cached_property
    def time(self) -> FloatArray:
        freeze(time := np.minimum(self.full_time, self.horizon))
        return time

    @cached_property
    def event(self) -> BoolArray:
        freeze(event := self.full_event & (self.full_time <= self.horizon))
        return event

    @cached_property
    def lost(self) -> BoolArray:
        """Who was censored before the horizon."""
        freeze(lost := ~self.event & (self.time < self.horizon))
        return lost

    @cached_property
    def design(self) -> Design:
        return Design.build(self._table, self.covariates, self.event)

    @cached_property
    def center_sets(self) -> RiskSets:
        """Risk sets within each center."""
        return RiskSets(self.time, self.event, self.center)

    @cached_property
    def pooled_sets(self) -> RiskSets:
        """Risk sets of the whole cohort."""
        return RiskSets(self.time, self.event)

    @cached_property
    def stratified_fit(self) -> CoxFit:
        """The Cox model in which each center has its own baseline hazard (Tran, eq. 3.7)."""
        return self._fit(self.center_sets)

    @cached_property
    def pooled_fit(self) -> CoxFit:
        """The Cox model that ignores centers."""
        return self._fit(self.pooled_sets)

    def _fit(self, sets: RiskSets) -> CoxFit:
        design = self.design
        return fit_cox(design.matrix, design.names, sets, self.ties, design.can_fail)

    def per_center(self, values: np.ndarray | None = None) -> np.ndarray:
        """The sum of `values` over each center's patients; without values, its size."""
        if values is not None and values.dtype == bool:
            return np.bincount(self.center[values], minlength=len(self.centers))
        return np.bincount(self.center, values, len(self.centers))

    @cached_property
    def ends_early(self) -> BoolArray:
        """The centers whose last patient at risk is censored before the horizon."""
        last = np.zeros(len(self.centers))
        np.maximum.at(last, self.center, self.time)
        freeze(early := self.per_center(self.lost & (self.time == last[self.center])) > 0)
        return early

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        """What a reader of the results should know about these data."""
        found = self.exclusions.heavy_losses()
        for name, level in self.design.eventless:
            spared = (name, level) in self.design.spared
            found.append(
                f"Level {coding.as_text(level)!r} of {name!r} has no events by the horizon, so "
                + ("its patients count as having no risk." if spared else "no model can be fitted.")
                + " Consider merging it with another level."
            )
        for variable in self.covariates:
            if copies_time(self._table[variable.name], self.full_time, self.time):
                found.append(
                    f"The covariate {variable.name!r} is nearly a copy of the follow-up time. If "
                    "it is not known when follow-up starts, it leaks the outcome: leave it out."
                )
        return tuple(found)


def require_horizon(horizon: float, longest: float, column: str = "") -> None:
    require_between("horizon", horizon, 0)
    if horizon > longest:
        where = f" in column {column!r}" if column else ""
        raise InputError(
            f"The horizon, {horizon:g}, is beyond everyone's follow-up: the longest{where} is "
            f"{longest:g}. Is the horizon in the same unit as the times?"
        )


def copies_time(column: pd.Series, *times: FloatArray) -> bool:
    """Whether a number's rank correlation with a time exceeds 0.95, in up to 2,000 spread rows."""
    if is_category(column):
        return False
    stride = len(column) // 2000 + 1
    ranks = pd.DataFrame(np.column_stack([v[::stride] for v in (column.to_numpy(), *times)])).rank()
    return bool((ranks.corr().iloc[0, 1:].abs() > 0.95).any())


def as_variables(names: Sequence[str | Variable]) -> tuple[Variable, ...]:
    names = [names] if isinstance(names, str) else names
    return tuple(name if isinstance(name, Variable) else Variable(name) for name in names)


def _take(column: pd.Series, keep: BoolArray) -> Any:
    """A copy of the kept rows, which later edits to the caller's frame cannot reach."""
    if is_category(column):
        return column.array[keep].remove_unused_categories()
    return column.to_numpy()[keep]

"""The Cohort: checked, coded patients and the models fitted to them."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, IntArray
from analysis_lib.cards import card
from analysis_lib.cohort import cautions, coding
from analysis_lib.cohort._modelled import Modelled
from analysis_lib.cohort.building import Rows, require_settings, take
from analysis_lib.cohort.calendar import DAYS_IN, Dating
from analysis_lib.cohort.curvature import curved_risk
from analysis_lib.cohort.exclusions import INCOMPLETE, Step
from analysis_lib.cohort.imputation import Imputation
from analysis_lib.cohort.saved_model import SavedModel
from analysis_lib.cohort.terms import as_pairs
from analysis_lib.cohort.variables import Variable
from analysis_lib.cohort.window import OUTSIDE, Period
from analysis_lib.cohort.words import Words, capitalized
from analysis_lib.errors import (
    Caution,
    DataWarning,
    InputError,
    listing,
    require_between,
    require_choice,
    require_count,
)
from analysis_lib.models.cox import TIES


@dataclass(frozen=True, eq=False, repr=False)
class Cohort(Modelled):
    """Patients in centers, followed to a horizon. Immutable; each model is fitted once.

    Make one with `Cohort.from_frame` or `load_study`. `FollowUp` lists the outcomes' attributes,
    and `Modelled` those of the models.
    """

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        center: str,
        time: str | None,
        event: str,
        covariates: Sequence[str | Variable] = (),
        horizon: float = 365,
        min_center_size: int = 25,
        ties: str = "efron",
        *,
        event_values: Collection[object] = (),
        censored_values: Collection[object] = (),
        describe: Sequence[str | Variable] = (),
        imputation: Imputation | None = None,
        earlier_steps: tuple[Step, ...] = (),
        real: Mapping[str, Collection[object]] | None = None,
        repeated_rows: str = "doubt",
        start: str | None = None,
        data_cut: object = None,
        grace: float | None = None,
        time_unit: str | None = None,
        words: Mapping[str, str] | None = None,
        earlier_cautions: Sequence[str] = (),
        interactions: Sequence[Sequence[str]] = (),
        benchmark_model: SavedModel | str | PathLike[str] | None = None,
        competing_values: Collection[object] = (),
        entry: str | None = None,
        period: Mapping[str, object] | Sequence[object] | None = None,
    ) -> "Cohort":
        """Check and code a table with a row per patient.

        Rows with a missing value are left out first, then centers under the minimum size.
        `exclusions` counts both, and a `DataWarning` says when that costs a center dearly.

        Parameters
        ----------
        center, time, event : str
            Column names. Events are 0/1, yes/no or true/false. `time` is None for a plain binary
            outcome.
        covariates : sequence of str or Variable
            The case mix. Text and categorical columns are expanded into indicators.
        horizon : float
            In the unit of `time`.
        ties : {"efron", "breslow"}
        event_values, censored_values : collections, optional
            The codes of `event`, when they are not one of the usual pairs.
        describe : sequence of str or Variable
            Variables for the descriptive tables alone. They may have missing values.
        imputation : Imputation, optional
            Keep the rows with a missing covariate. `Imputation(neutral=True)` has no penalty.
        earlier_steps : tuple of Step
            Exclusions made before this call, to head the account.
        real : mapping from a column to its values, optional
            Values or center ids that are as meant, and need no caution: `{"age": [99]}`.
        repeated_rows : {"doubt", "real"}
            Whether rows that repeat more than chance explains get a caution.
        start : str, optional
            The column with the date of time 0.
        data_cut : date, optional
            When the data were extracted. With `start`, it tells a loss from the end of the data.
        grace : float, optional
            The days before the cut within which a last visit is no loss. By default the gap
            between visits that the data show, and a quarter more.
        time_unit : {"days", "weeks", "months", "years"}
            The unit of `time`, for labels and the calendar, which otherwise takes it as days.
        words : mapping, optional
            Words for `center`, `patient` and `event`, and their plurals, in labels.
        earlier_cautions : sequence of str
            Cautions raised before this call. Those about a center reach its notes.
        interactions : pairs of covariates' names
        benchmark_model : path or SavedModel, optional
            Judge the patients against this model. One center is then enough.
        competing_values : collection, optional
            The codes of `event` that rule the event out, such as death with a working graft.
        entry : str, optional
            The column with the time at which a patient came under observation.
        period : {"from": date, "to": date}, optional
            With `start`: only the follow-up on these days, and between them, counts.
        """
        require_choice("ties", ties, TIES)
        require_choice("repeated_rows", repeated_rows, ("doubt", "real"))
        require_count("min_center_size", min_center_size, 1)
        timed_only = bool(entry or period or benchmark_model or len(competing_values))
        require_settings(time, horizon, start, data_cut, period, timed_only)
        adjusted, described = as_variables(covariates), as_variables(describe)
        if (model := benchmark_model) is not None:
            model = model if isinstance(model, SavedModel) else SavedModel.read(model)
            adjusted, interactions = model.variables(adjusted), model.interactions
        days = None if period is None else Period.of(period)
        rows = Rows.read(
            frame,
            {"center": center, "time": time, "event": event, "entry": entry, "start": start},
            adjusted + described,
            (event_values, censored_values, competing_values),
            horizon,
            Dating(time_unit or "days", data_cut, grace, days and days.last),
        )
        if entry or days:
            rows.cut_to_window(days)
        needed = () if imputation else adjusted
        keep, exclusions = rows.choose(needed, min_center_size, earlier_steps, 1 if model else 2)
        cohort = cls(
            **rows.fields(keep),
            horizon=1 if time is None else horizon,
            ties=ties,
            covariates=adjusted,
            described=described,
            exclusions=exclusions,
            timed=time is not None,
            imputation=imputation,
            time_unit=time_unit,
            words=Words.model_validate(dict(words or {})),
            interactions=as_pairs(interactions, [variable.name for variable in adjusted]),
            benchmark_model=model,
            _earlier=tuple(earlier_cautions),
            _with_gaps=rows.fields_with_gaps(keep),
        )
        if not cohort.event.any() and model is None:
            when = f" by the horizon, {horizon:g}" if cohort.timed else ""
            raise InputError(f"Column {event!r} has no events{when}. Check its coding.")
        found = cautions.of_rows(cohort, rows, keep, real or {}, repeated_rows == "doubt")
        # Set in place, since a copy would forget the design matrix that the checks have built.
        object.__setattr__(cohort, "_findings", found)
        for caution in cohort.cautions:
            warnings.warn(caution, DataWarning, stacklevel=2)
        return cohort

    def __repr__(self) -> str:
        return (
            f"<Cohort: {len(self):,} patients in {len(self.centers):,} centers, "
            f"{self.event.sum():,} events by {self.horizon:g}. {self.exclusions}>"
        )

    def _repr_html_(self) -> str:
        return card("Cohort", self.facts())

    def facts(self) -> dict[str, str]:
        """The cohort in a few lines, for the analyst."""
        words = self.fields
        facts = {
            words["Patients"]: f"{len(self):,} in {len(self.centers):,} {words['centers']}",
            f"{words['Events']}{words['by_horizon']}": f"{self.event.sum():,}",
            "Covariates": listing((v.title for v in self.covariates), 30) or "none",
            "Rows": str(self.exclusions),
        }
        if self.full_competing is not None:
            facts[f"Competing events{words['by_horizon']}"] = f"{self.competing.sum():,}"
        return facts | {f"Caution {k}": text for k, text in enumerate(self.cautions, 1)}

    @cached_property
    def fields(self) -> dict[str, str]:
        """The words for sentences and labels: `centers`, `Centers`, `horizon` and so on."""
        words, unit = self.words.model_dump(), self.time_unit
        horizon = f"time {self.horizon:g}"
        if unit:
            horizon = f"{self.horizon:g} {unit[:-1] if self.horizon == 1 else unit}"
        words |= {name.capitalize(): capitalized(word) for name, word in words.items()}
        return words | {"horizon": horizon, "by_horizon": f" by {horizon}" if self.timed else ""}

    @property
    def time_label(self) -> str:
        return f"Follow-up ({self.time_unit})" if self.time_unit else "Follow-up time"

    def frame(self) -> pd.DataFrame:
        """A row per patient as the models see them: `center`, `time`, `event`, then each term.

        It has `entry` and `competing` too, if the cohort does.
        Time is cut at the horizon, and terms are centered. Use it to check a result with another
        library. It holds patients' data, so show only what you compute from it.
        """
        outcome = {"center": self.centers[self.center], "time": self.time, "event": self.event}
        if self.entry is not None:
            outcome["entry"] = self.entry
        if self.full_competing is not None:
            outcome["competing"] = self.competing
        names = [f"{name}_" if name in outcome else name for name in self.design.names]
        return pd.DataFrame(outcome | dict(zip(names, self.design.matrix.T, strict=True)))

    def subset(self, rows: BoolArray | IntArray, reason: str = "Outside the subset") -> "Cohort":
        """The cohort of some patients, given by a mask or by positions, which may repeat."""
        rows = np.arange(len(self))[np.asarray(rows)]
        if not len(rows) or not (self.event[rows].any() or self.benchmark_model):
            raise InputError("The chosen patients have no events by the horizon.")
        present, center = np.unique(self.center[rows], return_inverse=True)
        table = {name: take(column, rows) for name, column in self._table.items()}
        step = Step(reason, len(self) - len(rows), len(rows))
        return replace(
            self,
            centers=self.centers[present],
            center=center,
            full_time=self.full_time[rows],
            full_event=self.full_event[rows],
            full_competing=None if self.full_competing is None else self.full_competing[rows],
            entry=None if self.entry is None else self.entry[rows],
            calendar=self.calendar and self.calendar.take(rows),
            exclusions=replace(self.exclusions, steps=(*self.exclusions.steps, step)),
            _table=pd.DataFrame(table, index=self._table.index[rows], copy=False),
            _with_gaps=None,
        )

    def with_horizon(self, horizon: float) -> "Cohort":
        """The same patients, followed to another horizon. Any who enter after it are left out."""
        self.require_times()
        require_between("horizon", horizon, 0)
        cohort = self
        if self.entry is not None:
            if horizon > self.horizon:
                raise InputError(
                    f"The horizon cannot grow beyond {self.horizon:g}, since the patients who "
                    "enter later were left out. Give the study the longer horizon."
                )
            cohort = self.subset(self.entry < horizon, OUTSIDE)
        cohort = replace(cohort, horizon=horizon, full_time=coding.tied(cohort.full_time, horizon))
        if not (cohort.event.any() or self.benchmark_model):
            raise InputError(f"There are no events by the horizon, {horizon:g}.")
        return cohort

    def with_variables(self, changed: Sequence[Variable]) -> "Cohort":
        """The same patients and imputations, with some covariates declared anew."""
        return self._redeclared(changed)

    def other_handlings(self) -> list["Cohort"]:
        """The cohort under each other way to treat missing covariates, if it has any."""
        neutral = replace(self.imputation or Imputation(), neutral=True)
        if self._with_gaps:
            return [replace(self, **self._with_gaps, imputation=neutral, _with_gaps=None)]
        if self.imputation is None or not self.incomplete.any():
            return []
        complete = replace(self.subset(~self.incomplete, INCOMPLETE), imputation=None)
        if self.imputation.neutral:
            return [complete]
        return [complete, replace(self, imputation=neutral)]

    def from_days(self, days: float) -> float:
        """A number of days in the cohort's unit of time."""
        return days / DAYS_IN[self.time_unit or "days"]

    def with_covariate(self, name: str, column: pd.Series | None) -> "Cohort":
        """The same patients with other values of one covariate, or for None without it."""
        if column is not None:
            return replace(self, _table=self._table.assign(**{name: column}))
        return replace(
            self,
            covariates=tuple(variable for variable in self.covariates if variable.name != name),
            interactions=tuple(pair for pair in self.interactions if name not in pair),
            _table=self._table.drop(columns=name),
        )

    def by_center(self, values: np.ndarray | None = None, name: str = "n") -> pd.Series:
        """A value per center, or else the sizes, as a column that a page knows how to hide."""
        column = pd.Series(self.per_center() if values is None else values, self.centers, name=name)
        column.attrs = {"centers": self.words.centers}
        return column

    @cached_property
    def _of_exclusions(self) -> list[str]:
        return self.exclusions.heavy_losses() + self.exclusions.uneven_losses()

    @cached_property
    def _of_the_model(self) -> list[Caution]:
        return curved_risk(self) if self.timed else []

    @property
    def center_cautions(self) -> list[Caution]:
        """The cautions that concern some centers more than others."""
        found = [*self._earlier, *self._of_exclusions, *self._findings, *self._of_the_model]
        return [caution for caution in found if isinstance(caution, Caution) and caution.centers]

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        """What a reader of the results should know about these data."""
        times = (self.full_time, self.time) if self.timed else ()
        imputed = self.covariates if self.imputation else ()
        return (
            *self._of_exclusions,
            *self.exclusions.costly_gaps([variable.name for variable in self.covariates]),
            *self._findings,
            *cautions.filled_values(self._table, imputed, self.imputation),
            *cautions.levels_without_events(self.design),
            *cautions.leaks(self._filled, self.covariates, times),
            *self._of_the_model,
        )


def as_variables(names: str | Variable | Sequence[str | Variable]) -> tuple[Variable, ...]:
    names = [names] if isinstance(names, str | Variable) else names
    return tuple(name if isinstance(name, Variable) else Variable(name) for name in names)

"""The Cohort: checked, coded patients and the models fitted to them."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis_lib.arrays import BoolArray, FloatArray, IntArray
from analysis_lib.cards import card
from analysis_lib.cohort.matching import RowIndexer
from analysis_lib.diagnostics.cautions import of_rows
from analysis_lib.diagnostics.diagnostics import Diagnostics
from analysis_lib.errors import (
    DataWarning,
    InputError,
    listing,
    require_between,
    require_choice,
    require_count,
)
from analysis_lib.findings import still_true
from analysis_lib.models.cox import TIES, CoxFit
from analysis_lib.models.risk_sets import RiskSets
from analysis_lib.patients import coding
from analysis_lib.patients.benchmark import Benchmark, benchmark_of
from analysis_lib.patients.building import Rows, require_settings
from analysis_lib.patients.calendar import DAYS_IN, Dating
from analysis_lib.patients.design import Design
from analysis_lib.patients.exclusions import INCOMPLETE, Exclusions, Step
from analysis_lib.patients.frames import as_frame, as_list, durations_as_numbers, in_unit
from analysis_lib.patients.imputation import Imputation
from analysis_lib.patients.outcome import Binary, Outcome
from analysis_lib.patients.patients import Patients
from analysis_lib.patients.saved_model import SavedModel
from analysis_lib.patients.selection import Rules, Selection, chosen
from analysis_lib.patients.terms import as_pairs
from analysis_lib.patients.variables import Variable
from analysis_lib.patients.window import OUTSIDE, Period
from analysis_lib.patients.words import Words, capitalized

_Value = TypeVar("_Value")


class FromPart(Generic[_Value]):
    """An attribute that a Cohort takes from one of its parts, where it has the same name."""

    def __init__(self, part: str) -> None:
        self.part = part

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, cohort: object, owner: type) -> _Value:
        if cohort is None:  # it was asked of the class
            return self  # type: ignore[return-value]
        return getattr(getattr(cohort, self.part), self.name)


@dataclass(frozen=True, eq=False, repr=False)
class Cohort:
    """Patients in centers, followed to a horizon, with the risk models that are fitted to them.

    Make one with `Cohort.from_frame`, or take a study's `cohort`. It is immutable, and each model
    is fitted once, when it is first needed. `len(cohort)` is the number of patients.

    Attributes
    ----------
    centers : Index
        The centers' ids, as text, in the order of every table.
    center : ndarray of int
        Each patient's position in `centers`.
    horizon : float
        The time at which follow-up is cut, in the `time_unit`.
    time_unit : str or None
    time, event : ndarray
        Each patient's follow-up, cut at the horizon. An event exactly at the horizon counts.
    full_time, full_event : ndarray
        The same without the cut.
    competing, lost : ndarray of bool
        Who had a competing event by the horizon, and who was censored before it.
    entry : ndarray or None
        Each patient's time of entry, if any entry is delayed.
    timed : bool
        False for a binary outcome, which is stored as one unit of follow-up for everyone.
    covariates, described : tuple of Variable
        The variables of the risk model, and those for the descriptive tables alone.
    patients : DataFrame
        A copy of those variables' values, a row per patient.
    row_labels : Index
        Each patient's row in the original table, or line in the file.
    stratified_fit, pooled_fit : CoxFit
        The Cox model that is stratified by center, and the one that ignores centers. For a binary
        outcome both are logistic. Each has `summary()`, `coef`, `covariance`, and the patients'
        `score` and `risk`.
    benchmark_model : SavedModel or None
        The model that gives the expected events, in place of one fitted to these patients.
    predicted_risk : str or None
        For a binary outcome, the column of probabilities that gives the expected events.
    exclusions : Exclusions
        Who was left out, and why. `exclusions.table()` lists the steps.
    cautions : tuple of str
        What was found in the data or the model that bears on the results.

    Methods
    -------
    from_frame, subset, with_horizon, with_variables, with_covariate
        Make a cohort, from a table or from another cohort.
    frame, per_center, by_center, from_days
        Work with its patients, centers and unit of time.
    """

    data: Patients
    selection: Selection
    words: Words
    draft: bool = False  # whether the columns' roles are guesses that nobody has confirmed
    _results: dict = field(default_factory=dict, init=False)  # see `remember`

    @cached_property
    def benchmark(self) -> Benchmark:
        return benchmark_of(self.data)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics(self.benchmark, self.selection)

    outcome = FromPart[Outcome]("data")
    covariates = FromPart[tuple[Variable, ...]]("data")
    described = FromPart[tuple[Variable, ...]]("data")
    design = FromPart[Design]("data")
    stratified_fit = FromPart[CoxFit]("data")
    pooled_fit = FromPart[CoxFit]("data")
    benchmark_model = FromPart[SavedModel | None]("data")
    predicted_risk = FromPart[str | None]("data")
    centers = FromPart[pd.Index]("outcome")
    center = FromPart[IntArray]("outcome")
    horizon = FromPart[float]("outcome")
    time_unit = FromPart[str | None]("outcome")
    time = FromPart[FloatArray]("outcome")
    event = FromPart[BoolArray]("outcome")
    full_time = FromPart[FloatArray]("outcome")
    full_event = FromPart[BoolArray]("outcome")
    competing = FromPart[BoolArray]("outcome")
    full_competing = FromPart[BoolArray | None]("outcome")
    lost = FromPart[BoolArray]("outcome")
    entry = FromPart[FloatArray | None]("outcome")
    timed = FromPart[bool]("outcome")
    center_sets = FromPart[RiskSets]("outcome")
    pooled_sets = FromPart[RiskSets]("outcome")
    exclusions = FromPart[Exclusions]("selection")
    cautions = FromPart[tuple[str, ...]]("diagnostics")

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
        monitor_until: object = None,
        draft: bool = False,
        predicted_risk: str | None = None,
    ) -> "Cohort":
        """A cohort from a table with a row per patient, whose columns are checked and coded.

        Rows with a missing value are left out first, then centers under the minimum size.
        `exclusions` counts both. Each of the cohort's `cautions` is also a `DataWarning`.

        Parameters
        ----------
        frame : DataFrame
            Of pandas or polars, or an Arrow table.
        center, time, event : str
            Column names. Events are 0/1, yes/no or true/false. Times are numbers or timedeltas.
            `time` is None for a binary outcome.
        covariates : sequence of str or Variable, optional
            The case mix. Text and categorical columns are expanded into indicators.
        horizon : float or timedelta, default 365
            The time at which follow-up is cut, in the unit of `time`. A binary outcome ignores it.
        min_center_size : int, default 25
            A center with fewer usable rows is left out.
        ties : {"efron", "breslow"}, default "efron"
            How the Cox models treat tied event times.
        event_values, censored_values : collection, optional
            The codes of `event`, when they are not one of the usual pairs.
        describe : sequence of str or Variable, optional
            Variables for the descriptive tables alone. They may have missing values.
        imputation : Imputation, optional
            Impute missing covariates. By default only complete cases are kept.
            `Imputation(neutral=True)` does not penalize a center for its missing values.
        earlier_steps : tuple of Step, optional
            Exclusions made before this call, to be listed first in `exclusions`.
        real : mapping of str to collection, optional
            Values or center ids that are as meant, and need no caution: `{"age": [99]}`.
        repeated_rows : {"doubt", "real"}, default "doubt"
            Whether rows that repeat more than chance explains get a caution, or are taken as real.
        start : str, optional
            The column with the date of time 0.
        data_cut : date, optional
            When the data were extracted. With `start`, it tells a loss to follow-up from
            administrative censoring.
        grace : float, optional
            The days before the cut within which a last visit is no loss. By default the gap between
            visits that the data show, and a quarter more.
        time_unit : {"days", "weeks", "months", "years"}, optional
            The unit of `time`, for labels and for dates. Without it, dates take the unit as days.
        words : mapping of str to str, optional
            Words for `center`, `patient` and `event`, and their plurals, in labels.
        earlier_cautions : sequence of str, optional
            Cautions raised before this call. Those about a center reach its notes.
        interactions : sequence of pairs of str, optional
            The covariates that interact, as in `[("age", "sex")]`.
        benchmark_model : path or SavedModel, optional
            Judge the patients against this model. One center is then enough.
        competing_values : collection, optional
            The codes of `event` for a competing event, such as death with a working graft.
        entry : str, optional
            For delayed entry, the column with the time at which a patient came under observation.
        period : {"from": date, "to": date}, optional
            With `start`: only the follow-up on these days, and between them, counts. A year or a
            month in place of a date is taken whole, so (2017, 2020) ends on 31 December 2020.
        monitor_until : date, optional
            With `start`: the last day of the CUSUM's planned monitoring. Nobody need then have
            reached the horizon yet.
        draft : bool, default False
            Whether the columns' roles are guesses that nobody has confirmed. No flag is then firm.
        predicted_risk : str, optional
            For a binary outcome, the column with each patient's probability under a model of your
            own. The SMR takes these as they are, and one center is then enough.

        Returns
        -------
        Cohort

        Raises
        ------
        InputError
            If a column is absent or cannot be read, or too few centers or no events remain.

        Examples
        --------
        >>> import analysis_lib as al
        >>> patients = al.examples.liver_patients()  # synthetic
        >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
        >>> len(cohort), len(cohort.centers), int(cohort.event.sum())
        (2388, 13, 285)
        """
        # Check the settings, and put each in one form.
        require_choice("ties", ties, TIES)
        require_choice("repeated_rows", repeated_rows, ("doubt", "real"))
        require_count("min_center_size", min_center_size, 1)
        frame = as_frame(frame)
        real = {str(k): as_list(v) for k, v in (real or {}).items()}
        roles = {"center": center, "time": time, "event": event, "entry": entry, "start": start}
        names = {role: None if name is None else str(name) for role, name in roles.items()}
        codes = as_list(event_values), as_list(censored_values), as_list(competing_values)
        adjusted = as_variables(covariates)
        described = as_variables(describe)
        model = benchmark_model
        if model is not None:
            model = model if isinstance(model, SavedModel) else SavedModel.read(model)
            adjusted = model.variables(adjusted)
            interactions = model.interactions
        if predicted_risk is not None:
            predicted_risk = str(predicted_risk)
            adjusted = _with_predicted_risk(adjusted, predicted_risk, time)
        time_unit = durations_as_numbers(
            frame, names, time_unit, model.time_unit if model else None
        )
        horizon = 1 if time is None else in_unit(horizon, time_unit, "horizon")
        needs_times = bool(names["entry"] or period is not None or model or codes[2])
        require_settings(time, horizon, start, data_cut, period, needs_times)
        if monitor_until is not None and (start is None or time is None):
            raise InputError(
                "`monitor_until` needs follow-up times and `start`, the date of time 0."
            )
        days = None if period is None else Period.of(period)
        grace = in_unit(grace, "days", "grace")
        dating = Dating(time_unit or "days", data_cut, grace, days and days.last)

        # Code every row, and choose the patients among them.
        rows = Rows.read(frame, names, adjusted + described, codes, horizon, dating)
        rows.restore_gaps(adjusted + described, real)
        if names["entry"] or days:
            rows.cut_to_window(days)
        least_centers = 1 if model or predicted_risk else 2
        rules = Rules(min_center_size, least_centers, earlier_steps, real, repeated_rows == "doubt")
        needed = () if imputation else adjusted
        selection = Selection.of(rows, rules, needed, tuple(as_list(earlier_cautions)))

        # Put the parts together.
        arrays = rows.fields(selection.keep)
        table = arrays.pop("_table")
        kind = Binary if time is None else Outcome
        outcome = kind(
            **arrays, horizon=horizon, ties=ties, time_unit=time_unit, monitor_until=monitor_until
        )
        pairs = as_pairs(interactions, [variable.name for variable in adjusted])
        data = Patients(
            outcome, table, adjusted, described, pairs, imputation, model, predicted_risk
        )
        if not _can_be_judged(data):
            when = f" by the horizon, {horizon:g}" if outcome.timed else ""
            raise InputError(f"Column {event!r} has no events{when}. Check its coding.")

        # Check the rows now, while they are at hand.
        findings = of_rows(data, rows, selection.keep, real, rules.doubt_repeats)
        cohort = cls(
            data=data,
            selection=replace(selection, findings=findings),
            words=Words.model_validate(dict(words or {})),
            draft=bool(draft),
        )
        for caution in cohort.cautions:
            warnings.warn(caution, DataWarning, stacklevel=2)
        return cohort

    def __len__(self) -> int:
        return len(self.outcome)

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
        words = self.words.model_dump()
        words |= {name.capitalize(): capitalized(word) for name, word in words.items()}
        return words | {
            "benchmark": self.benchmark.name,
            "horizon": self.outcome.horizon_text,
            "by_horizon": self.outcome.by_horizon,
        }

    @property
    def time_label(self) -> str:
        return f"Follow-up ({self.time_unit})" if self.time_unit else "Follow-up time"

    @property
    def row_labels(self) -> pd.Index:
        return self.data.table.index

    @property
    def patients(self) -> pd.DataFrame:
        return self.data.table.copy()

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
        return self.outcome.per_center(values)

    def frame(self) -> pd.DataFrame:
        """The data as the models see them, for checking a result with another library.

        It holds patients' data, so show only what you compute from it.

        Returns
        -------
        DataFrame, a row per patient
            `center`; `time` and `event`, cut at the horizon; `entry` and `competing`, if the cohort
            has them; and each term of the model, centered.
        """
        outcome = {"center": self.centers[self.center], "time": self.time, "event": self.event}
        if self.entry is not None:
            outcome["entry"] = self.entry
        if self.full_competing is not None:
            outcome["competing"] = self.competing
        names = [f"{name}_" if name in outcome else name for name in self.design.names]
        terms = dict(zip(names, self.design.matrix.T, strict=True))
        return pd.DataFrame(outcome | terms, self.places.positions)

    def subset(self, rows: ArrayLike, reason: str = "Outside the subset") -> "Cohort":
        """The cohort of some of the patients, with its models fitted anew.

        Every chosen patient stays, however small their center becomes.

        Parameters
        ----------
        rows : array_like
            A mask, of true and false or of 0 and 1, or patients' positions, which may repeat. A
            mask covers the patients, or all rows of the frame that they came from, and a Series is
            matched by its index. Only a mask of all rows can choose those that were dropped for a
            missing value, and so keep the cautions about them. If an index could hold the frame's
            labels or the patients' positions, and the two differ, it is read as labels, with a
            warning.
        reason : str, default "Outside the subset"
            The name of this step in `exclusions`.

        Returns
        -------
        Cohort
        """
        given = self._rows()
        positions = self.places.select(rows)
        # The rows of a center that was too small stay out.
        center = given.center.iloc[positions]
        positions = positions[center.isin(self.centers) | center.isna()]
        if not self.selection.keep[positions].any():
            raise InputError("No patient was chosen.")
        part = chosen(given, positions)
        rules = self.selection.rules._replace(min_center_size=1, least_centers=1, is_subset=True)
        earlier = still_true(self.selection.earlier, part.center.index)
        return self._rebuilt(part, reason, rules, earlier)

    def with_horizon(self, horizon: float) -> "Cohort":
        """The cohort that the same rows give at another horizon.

        Parameters
        ----------
        horizon : float or timedelta
            In the cohort's unit of time.

        Returns
        -------
        Cohort
            It has the same patients, except that one with delayed entry counts only if they enter
            before the new horizon.
        """
        self.outcome.require_times()
        horizon = in_unit(horizon, self.time_unit, "horizon")
        require_between("horizon", horizon, 0)
        if not self.selection.knows_rows and self.entry is not None and horizon > self.horizon:
            raise InputError(f"This cohort lacks the patients who enter after {self.horizon:g}.")
        return self._rebuilt(self.selection.rows(self.data, horizon), OUTSIDE)

    def with_variables(self, changed: Sequence[Variable]) -> "Cohort":
        """The cohort that the same rows give when some variables are declared differently.

        Parameters
        ----------
        changed : sequence of Variable
            Each replaces the covariate or described variable of its name, as `Variable("age",
            spline=4)` does to give age a spline.

        Returns
        -------
        Cohort
        """
        rows = self._rows()
        new = {variable.name: variable for variable in as_variables(changed)}
        coding.require_columns(list(rows.variables), new)
        covariates = tuple(new.get(v.name, v) for v in self.covariates)
        described = tuple(new.get(v.name, v) for v in self.described)
        if self.benchmark_model:
            covariates = self.benchmark_model.variables(covariates)
        for variable in covariates + described:
            if variable.name in new:
                rows.variables[variable.name] = variable.code(rows.variables[variable.name])
        return self._rebuilt(rows, INCOMPLETE, covariates=covariates, described=described)

    def with_covariate(self, name: str, column: ArrayLike | None) -> "Cohort":
        """The cohort that the same rows give when one covariate is added, replaced or removed.

        Parameters
        ----------
        name : str
            A new name adds a covariate.
        column : array_like or None
            Its values, for the patients or for all rows of the frame that they came from. A Series
            is matched by its index. None removes the covariate, and the rows that lacked only its
            value come back.

        Returns
        -------
        Cohort
        """
        rows = self._rows()
        name = str(name)
        covariates = self.covariates
        described = self.described
        changes_model = name not in rows.variables or (
            column is None and name not in {v.name for v in described}
        )
        if self.benchmark_model and changes_model:
            raise InputError("With a `benchmark_model`, the covariates are that model's.")
        if column is None:
            coding.require_columns(list(rows.variables), [name])
            del rows.variables[name]
            covariates = tuple(v for v in covariates if v.name != name)
            described = tuple(v for v in described if v.name != name)
        else:
            covariates += () if name in rows.variables else (Variable(name),)
            variable = next(v for v in covariates + described if v.name == name)
            rows.variables[name] = self.places.column(variable, column, rows.variables.get(name))
            rows.restore_gaps([variable], self.selection.rules.real)
        pairs = self.data.interactions
        return self._rebuilt(
            rows,
            INCOMPLETE,
            earlier=[f for f in self.selection.earlier if getattr(f, "variables", ()) != (name,)],
            covariates=covariates,
            described=described,
            predicted_risk=self.predicted_risk if self.predicted_risk in rows.variables else None,
            interactions=tuple(pair for pair in pairs if rows.variables.keys() >= set(pair)),
        )

    def ended_on(self, day: float) -> "Cohort":
        """The cohort whose follow-up ends on a day since 1970, as under `period: {to: ...}`."""
        rows = self._rows()
        if rows.window:
            entry = np.minimum(rows.window.entry, rows.window.time)
            rows.entry = pd.Series(entry, rows.center.index, name="entry")
        rows.dating = rows.dating._replace(last_day=day)
        rows.cut_to_window(Period(-np.inf, day))
        return self._rebuilt(rows, OUTSIDE, self.selection.rules._replace(min_center_size=1))

    def other_handlings(self) -> list["Cohort"]:
        """The cohort under each other way to treat missing covariates, if it has any."""
        imputation = self.data.imputation
        neutral = replace(imputation or Imputation(), neutral=True)
        if imputation is None:
            if not self.exclusions.missing_by_center["dropped"].any():
                return []
            arrays = self._rows().fields_with_gaps(self.selection.keep)
            return [self.with_data(self._data_of(arrays, imputation=neutral))] if arrays else []
        if not self.data.incomplete.any():
            return []
        complete = self.subset(~self.data.incomplete, INCOMPLETE)
        others = [replace(complete, data=replace(complete.data, imputation=None))]
        if not imputation.neutral:
            others.append(replace(self, data=replace(self.data, imputation=neutral)))
        return others

    @cached_property
    def places(self) -> RowIndexer:
        return RowIndexer(self.selection.labels, self.selection.keep, pd.RangeIndex(len(self)))

    def _rows(self) -> Rows:
        return self.selection.rows(self.data)

    def _rebuilt(
        self,
        rows: Rows,
        reason: str,
        rules: Rules | None = None,
        earlier: Sequence[str] | None = None,
        **changes: Any,
    ) -> "Cohort":
        """A new cohort of `rows`, chosen as by `from_frame`. `changes` are to its `data`."""
        before = self.selection
        earlier = before.earlier if earlier is None else earlier
        if not before.knows_rows:  # then the cautions about them cannot be found again
            earlier = [*before.earlier, *self.diagnostics.of_exclusions, *self.diagnostics.of_rows]
        needed = () if self.data.imputation else changes.get("covariates", self.covariates)
        selection = Selection.of(rows, rules or before.rules, needed, tuple(earlier))

        # A subset's exclusions continue this cohort's, with `reason` as the next step.
        if selection.rules.is_subset:
            size = int(selection.keep.sum())
            steps = self.exclusions.steps
            if rules or size != len(self):
                steps = (*steps, Step(reason, len(self) - size, size))
            own = selection.exclusions
            selection = replace(
                selection, exclusions=replace(own, steps=steps, own_steps=own.steps)
            )

        data = self._data_of(rows.fields(selection.keep) | {"horizon": rows.horizon}, **changes)
        if not _can_be_judged(data):
            raise InputError(f"These patients have no events{data.outcome.by_horizon}.")
        return replace(self, data=data, selection=selection)

    def _data_of(self, arrays: dict[str, Any], **changes: Any) -> Patients:
        """Patients like these, from the result of `Rows.fields`."""
        table = arrays.pop("_table")
        return self.data.with_outcome(replace(self.outcome, **arrays), table=table, **changes)

    def with_data(self, data: Patients) -> "Cohort":
        """A cohort of data that were made from these, and not from rows of a table."""
        selection = Selection.without_rows(data, self.exclusions, self.selection.earlier)
        return replace(self, data=data, selection=selection)

    @cached_property
    def _imputed(self) -> tuple["Cohort", ...]:
        return tuple(replace(self, data=data) for data in self.data.imputed)

    @property
    def completed(self) -> tuple["Cohort", ...]:
        """The cohorts that models are fitted to: one per imputation, or else this one."""
        return self._imputed or (self,)

    @property
    def judged_on(self) -> tuple["Cohort", ...]:
        """The cohorts that a metric averages over: the neutral imputations, or else this one."""
        return self.completed if len(self.data.judged_on) > 1 else (self,)

    def with_scores(self) -> "Cohort":
        """The cohort as the single data set behind its risk scores, with the same fit."""
        if len(self.judged_on) == 1:
            return self
        return replace(self, data=replace(self.data.imputed[0], scores_from=self.data))

    def from_days(self, days: float) -> float:
        """A number of days, converted to the cohort's unit of time.

        Parameters
        ----------
        days : float

        Returns
        -------
        float
            The same number if the cohort names no unit.
        """
        return days / DAYS_IN[self.time_unit or "days"]

    def by_center(self, values: np.ndarray | None = None, name: str = "n") -> pd.Series:
        """A value per center, as a Series that is indexed by the centers' ids.

        It is marked as being about centers, so that a report's page can hide the small ones.

        Parameters
        ----------
        values : ndarray, optional
            In the order of `centers`, as from `per_center`. By default the centers' sizes.
        name : str, default "n"
            The name of the Series.

        Returns
        -------
        Series
        """
        column = pd.Series(self.per_center() if values is None else values, self.centers, name=name)
        column.attrs = {"centers": self.words.centers}
        return column

    def remember(self, make: Callable[..., _Value], *settings: object) -> _Value:
        """The result of `make(cohort, *settings)`, kept until it is asked for with other settings.

        It is for costly work that several tables share. The caller must not change the result.
        """
        if make not in self._results or self._results[make][0] != settings:
            self._results[make] = settings, make(self, *settings)
        return self._results[make][1]


def as_variables(names: str | Variable | Sequence[str | Variable]) -> tuple[Variable, ...]:
    return tuple(name if isinstance(name, Variable) else Variable(name) for name in as_list(names))


def _with_predicted_risk(
    covariates: tuple[Variable, ...], name: str, time: str | None
) -> tuple[Variable, ...]:
    """The covariates, led by the predicted risk. A fitted model sees that as its log odds."""
    if time is not None:
        raise InputError("`predicted_risk` needs a binary outcome, so `time` must be None.")
    own = next((variable for variable in covariates if variable.name == name), Variable(name))
    return replace(own, transform="logit"), *(v for v in covariates if v.name != name)


def _can_be_judged(data: Patients) -> bool:
    """Whether there are events, or a model that needs none. A horizon too long is an error."""
    benchmark = benchmark_of(data)
    benchmark.check_follow_up()
    return benchmark.is_given or bool(data.outcome.event.any())

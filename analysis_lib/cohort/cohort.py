"""The Cohort: checked, coded patients and the models fitted to them."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis_lib.cards import card
from analysis_lib.cohort.matching import Places
from analysis_lib.diagnostics import cautions
from analysis_lib.diagnostics.misfit import misfit
from analysis_lib.diagnostics.reporting_lag import Lag, reporting_lag
from analysis_lib.diagnostics.search import Search, search
from analysis_lib.diagnostics.suitability import Suitability, suitability
from analysis_lib.errors import (
    DataWarning,
    InputError,
    listing,
    require_between,
    require_choice,
    require_count,
)
from analysis_lib.findings import Finding, still_true
from analysis_lib.models.cox import TIES
from analysis_lib.patients import coding
from analysis_lib.patients.building import Rows, require_settings
from analysis_lib.patients.calendar import DAYS_IN, Dating
from analysis_lib.patients.exclusions import INCOMPLETE, Step
from analysis_lib.patients.frames import as_frame, as_list, durations_as_numbers, in_unit
from analysis_lib.patients.given import ROLES, Given, Rules, chosen
from analysis_lib.patients.imputation import Imputation
from analysis_lib.patients.modelled import Modelled
from analysis_lib.patients.saved_model import SavedModel
from analysis_lib.patients.terms import as_pairs
from analysis_lib.patients.variables import Variable
from analysis_lib.patients.window import OUTSIDE, Period
from analysis_lib.patients.words import Words, capitalized

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False, repr=False)
class Cohort(Modelled):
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
        require_choice("ties", ties, TIES)
        require_choice("repeated_rows", repeated_rows, ("doubt", "real"))
        require_count("min_center_size", min_center_size, 1)
        frame = as_frame(frame)
        real = {str(k): as_list(v) for k, v in (real or {}).items()}
        given = zip(ROLES, (center, time, event, entry, start), strict=True)
        names = {role: None if name is None else str(name) for role, name in given}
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
            adjusted = _with_chances(adjusted, predicted_risk, time)
        time_unit = durations_as_numbers(
            frame, names, time_unit, model.time_unit if model else None
        )
        horizon = 1 if time is None else in_unit(horizon, time_unit, "horizon")
        timed_only = bool(names["entry"] or period is not None or model or codes[2])
        require_settings(time, horizon, start, data_cut, period, timed_only)
        if monitor_until is not None and (start is None or time is None):
            raise InputError(
                "`monitor_until` needs follow-up times and `start`, the date of time 0."
            )
        days = None if period is None else Period.of(period)
        grace = in_unit(grace, "days", "grace")
        dating = Dating(time_unit or "days", data_cut, grace, days and days.last)
        rows = Rows.read(frame, names, adjusted + described, codes, horizon, dating)
        rows.restore_gaps(adjusted + described, real)
        if names["entry"] or days:
            rows.cut_to_window(days)
        least = 1 if model or predicted_risk else 2
        rules = Rules(min_center_size, least, earlier_steps, real, repeated_rows == "doubt")
        cohort = cls(
            **_patients(rows, rules, () if imputation else adjusted),
            ties=ties,
            covariates=adjusted,
            described=described,
            timed=time is not None,
            imputation=imputation,
            time_unit=time_unit,
            words=Words.model_validate(dict(words or {})),
            interactions=as_pairs(interactions, [variable.name for variable in adjusted]),
            benchmark_model=model,
            monitor_until=monitor_until,
            draft=bool(draft),
            predicted_risk=predicted_risk,
            _earlier=tuple(as_list(earlier_cautions)),
        )
        if not (cohort.event.any() or cohort._has_given_model):
            when = f" by the horizon, {horizon:g}" if cohort.timed else ""
            raise InputError(f"Column {event!r} has no events{when}. Check its coding.")
        vars(cohort)["_findings"] = cohort._findings_in(rows)  # while the rows are at hand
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
        words = self.words.model_dump()
        unit = self.time_unit
        horizon = f"time {self.horizon:g}"
        if unit:
            horizon = f"{self.horizon:g} {unit[:-1] if self.horizon == 1 else unit}"
        words |= {name.capitalize(): capitalized(word) for name, word in words.items()}
        given = "the saved model" if self.benchmark_model else "the predicted risks"
        words["benchmark"] = given if self._has_given_model else "the others"
        return words | {"horizon": horizon, "by_horizon": f" by {horizon}" if self.timed else ""}

    @property
    def time_label(self) -> str:
        return f"Follow-up ({self.time_unit})" if self.time_unit else "Follow-up time"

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
        return pd.DataFrame(outcome | terms, self._places.positions)

    def subset(self, rows: ArrayLike, reason: str = "Outside the subset") -> "Cohort":
        """The cohort of some of the patients, with its models fitted anew.

        Every chosen patient stays, however small their center becomes.

        Parameters
        ----------
        rows : array_like
            A mask, of true and false or of 0 and 1, or patients' positions, which may repeat. A
            mask covers the patients, or all rows of the frame that they came from, and a Series is
            matched by its index. Only a mask of all rows can choose those that were dropped for a
            missing value, and so keep the cautions about them.
        reason : str, default "Outside the subset"
            The name of this step in `exclusions`.

        Returns
        -------
        Cohort
        """
        given = self._rows()
        positions = self._places.select(rows)
        center = given.center.iloc[positions]
        positions = positions[center.isin(self.centers) | center.isna()]
        if not self._places.keep[positions].any():
            raise InputError("No patient was chosen.")
        part = chosen(given, positions)
        rules = self._source.rules._replace(min_center_size=1, least_centers=1, is_subset=True)
        earlier = tuple(still_true(self._earlier, part.center.index))
        return self._rebuilt(part, reason, rules, _earlier=earlier)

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
        self.require_times()
        horizon = in_unit(horizon, self.time_unit, "horizon")
        require_between("horizon", horizon, 0)
        if self._given is None and self.entry is not None and horizon > self.horizon:
            raise InputError(f"This cohort lacks the patients who enter after {self.horizon:g}.")
        return self._rebuilt(self._source.rows(self, horizon), OUTSIDE)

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
            rows.variables[name] = self._places.column(variable, column, rows.variables.get(name))
            rows.restore_gaps([variable], self._source.rules.real)
        return self._rebuilt(
            rows,
            INCOMPLETE,
            covariates=covariates,
            described=described,
            predicted_risk=self.predicted_risk if self.predicted_risk in rows.variables else None,
            interactions=tuple(p for p in self.interactions if rows.variables.keys() >= set(p)),
            _earlier=tuple(f for f in self._earlier if getattr(f, "variables", ()) != (name,)),
        )

    def _ended_on(self, day: float) -> "Cohort":
        """The cohort whose follow-up ends on a day since 1970, as under `period: {to: ...}`."""
        rows = self._rows()
        rules = self._source.rules
        if rows.window:
            entry = np.minimum(rows.window.entry, rows.window.time)
            rows.entry = pd.Series(entry, rows.center.index, name="entry")
        rows.dating = rows.dating._replace(last_day=day)
        rows.cut_to_window(Period(-np.inf, day))
        return self._rebuilt(rows, OUTSIDE, rules._replace(min_center_size=1))

    @property
    def _source(self) -> Given:
        return self._given or Given.nothing_but(self)

    @cached_property
    def _places(self) -> Places:
        return Places(self._source.labels, self._source.keep, pd.RangeIndex(len(self)))

    def _rows(self) -> Rows:
        return self._source.rows(self, self.horizon)

    def _rebuilt(
        self, rows: Rows, reason: str, rules: Rules | None = None, **changes: Any
    ) -> "Cohort":
        """A new cohort of `rows`, built and checked as by `from_frame`.

        A subset's exclusions continue this cohort's, with `reason` as the next step.
        """
        needed = () if self.imputation else changes.get("covariates", self.covariates)
        fields = _patients(rows, rules or self._source.rules, needed)
        if (rules or self._source.rules).is_subset:
            own = fields["exclusions"]
            size = len(fields["center"])
            step = [Step(reason, len(self) - size, size)] if rules or size != len(self) else []
            steps = (*self.exclusions.steps, *step)
            fields["exclusions"] = replace(own, steps=steps, _own_steps=own.steps)
        if self._given is None:  # without the original rows, its cautions cannot be found again
            changes["_earlier"] = (*self._earlier, *self._of_exclusions, *self._findings)
        cohort = replace(self, **fields, **changes)
        if not (cohort.event.any() or cohort._has_given_model):
            raise InputError(f"These patients have no events{cohort.fields['by_horizon']}.")
        return cohort

    @cached_property
    def _with_gaps(self) -> dict[str, Any] | None:
        """The fields of a cohort that also keeps the rows with missing covariates, if any."""
        if self.imputation or not self.exclusions.missing_by_center["dropped"].any():
            return None
        return self._rows().fields_with_gaps(self._source.keep)

    def other_handlings(self) -> list["Cohort"]:
        """The cohort under each other way to treat missing covariates, if it has any."""
        neutral = replace(self.imputation or Imputation(), neutral=True)
        if self._with_gaps:
            return [replace(self, **self._with_gaps, imputation=neutral, _given=None)]
        if self.imputation is None or not self.incomplete.any():
            return []
        complete = replace(self.subset(~self.incomplete, INCOMPLETE), imputation=None)
        if self.imputation.neutral:
            return [complete]
        return [complete, replace(self, imputation=neutral)]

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

    @cached_property
    def _findings(self) -> tuple[str, ...]:
        return self._findings_in(self._rows()) if self._given else ()

    def _findings_in(self, rows: Rows) -> tuple[str, ...]:
        keep = self._source.keep
        rules = self._source.rules
        return cautions.of_rows(self, rows, keep, rules.real, rules.doubt_repeats)

    @cached_property
    def _of_exclusions(self) -> list[str]:
        return self.exclusions.heavy_losses() + self.exclusions.uneven_losses()

    @cached_property
    def _search(self) -> Search:
        return search(self)

    @cached_property
    def _whole_search(self) -> Search:
        return search(self, self._search)

    @cached_property
    def _suitability(self) -> Suitability:
        return suitability(self)

    @cached_property
    def _lag(self) -> Lag | None:
        return reporting_lag(self)

    @cached_property
    def _of_the_model(self) -> list[Finding]:
        if self.benchmark_model:
            return list(self._suitability.findings)
        lag = [self._lag.finding] if self._lag else []
        return [*self._suitability.findings, *misfit(self, self._search), *lag]

    def _kept(self, make: Callable[..., _Result], *settings: object) -> _Result:
        """The result of `make(cohort, *settings)`, kept until it is asked for with other settings.

        It is for costly work that several tables share. The caller must not change the result.
        """
        kept = vars(self).setdefault("_results", {})
        if make not in kept or kept[make][0] != settings:
            kept[make] = settings, make(self, *settings)
        return kept[make][1]

    def _unchecked(self) -> "Cohort":
        """This cohort, changed in place to skip its cautions, for a caller that wants flags."""
        vars(self).update(_of_the_model=[], _findings=())
        return self

    @property
    def center_cautions(self) -> list[Finding]:
        """The cautions that concern some centers more than others."""
        found = [*self._earlier, *self._of_exclusions, *self._findings, *self._of_the_model]
        return [caution for caution in found if isinstance(caution, Finding) and caution.centers]

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        """What was found in the data or the model. Each is a `Finding`, and so a string too."""
        times = (self.full_time, self.time) if self.timed else ()
        imputed = self.covariates if self.imputation else ()
        # An outlier also causes misfit. Only its own caution is then kept, as it names the cause.
        wild = {name for finding in self._findings for name in getattr(finding, "variables", ())}
        of_model = [f for f in self._of_the_model if not (f.variables and wild >= set(f.variables))]
        return (
            *self._of_exclusions,
            *self.exclusions.costly_gaps([variable.name for variable in self.covariates]),
            *self._findings,
            *cautions.filled_values(self._table, imputed, self.imputation),
            *(() if self.predicted_risk else cautions.levels_without_events(self.design)),
            *cautions.leaks(self._filled, self.covariates, times),
            *of_model,
        )


def as_variables(names: str | Variable | Sequence[str | Variable]) -> tuple[Variable, ...]:
    return tuple(name if isinstance(name, Variable) else Variable(name) for name in as_list(names))


def _with_chances(
    covariates: tuple[Variable, ...], name: str, time: str | None
) -> tuple[Variable, ...]:
    """The covariates, led by the predicted risk. A fitted model sees that as its log odds."""
    if time is not None:
        raise InputError("`predicted_risk` needs a binary outcome, so `time` must be None.")
    own = next((variable for variable in covariates if variable.name == name), Variable(name))
    return replace(own, transform="logit"), *(v for v in covariates if v.name != name)


def _patients(rows: Rows, rules: Rules, needed: Sequence[Variable]) -> dict[str, Any]:
    """The Cohort's fields that follow from its rows. A patient must have the `needed` variables."""
    keep, exclusions = rows.choose(
        needed, rules.min_center_size, rules.earlier_steps, rules.least_centers
    )
    given = Given.of(rows, keep, rules)
    return rows.fields(keep) | {"horizon": rows.horizon, "exclusions": exclusions, "_given": given}

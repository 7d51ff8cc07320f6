"""Patients with their covariates, and the risk models fitted to them. The checks build on this."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from analysis_lib import estimators
from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.errors import (
    InputError,
    ModelError,
    require_between,
)
from analysis_lib.models.cox import CoxFit, PartialLikelihood, fit_likelihood, pool_fits
from analysis_lib.models.risk_sets import RiskSets
from analysis_lib.models.within_centers import ProfileLikelihood, chances
from analysis_lib.patients import coding
from analysis_lib.patients.calendar import as_day
from analysis_lib.patients.design import Design
from analysis_lib.patients.exclusions import Exclusions
from analysis_lib.patients.follow_up import FollowUp
from analysis_lib.patients.imputation import Imputation, favourable
from analysis_lib.patients.saved_model import SavedModel
from analysis_lib.patients.terms import AnyTerm, Pairs
from analysis_lib.patients.variables import TRANSFORMS, Variable
from analysis_lib.patients.words import Words

_PLAIN_WORDS = Words.model_validate({})


@dataclass(frozen=True, eq=False, repr=False)
class Modelled(FollowUp):
    """The covariates and models of a Cohort. Each model is fitted when it is first needed.

    Attributes
    ----------
    exclusions : Exclusions
        Who was left out, and why.
    timed : bool
        False for a plain binary outcome, which is stored as one unit of follow-up for everyone.
    benchmark_model : SavedModel, optional
        The model that gives the expected events, in place of one fitted to these patients.
    predicted_risk : str, optional
        For a binary outcome, the covariate whose values are the chances that judge the centers.
    draft : bool
        Whether the columns' roles are guesses that nobody has confirmed.
    monitor_until : date, optional
        The last day of the CUSUM's planned monitoring.
    """

    ties: str
    covariates: tuple[Variable, ...]
    described: tuple[Variable, ...]
    exclusions: Exclusions
    _table: pd.DataFrame
    timed: bool = True
    imputation: Imputation | None = None
    time_unit: str | None = None
    words: Words = _PLAIN_WORDS
    _given: Any = None  # the rows behind it, which only the Cohort uses
    _earlier: tuple[str, ...] = ()
    interactions: Pairs = ()
    benchmark_model: SavedModel | None = None
    _is_rival: bool = False
    monitor_until: object = None
    draft: bool = False
    _more_terms: tuple[AnyTerm, ...] = ()  # what the search found, in a cohort for the stress test
    predicted_risk: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.benchmark_model:
            self.benchmark_model.require_fit_for(self.horizon, self.time_unit)
        else:
            require_horizon(self.horizon, self._longest_follow_up())

    def _longest_follow_up(self) -> float:
        """The longest follow-up, which the horizon may not exceed.

        Under planned monitoring it includes the follow-up that is yet to come. If nobody is
        censored, as with death or discharge, it is infinite, since outcomes are known at any
        horizon.
        """
        if not self.lost.any():
            return np.inf
        longest = self.full_time.max()
        calendar = self.calendar
        if self.monitor_until is None or calendar is None:
            return longest
        last = as_day(self.monitor_until, "monitor_until", last=True)
        return np.fmax(longest, (last - np.fmin.reduce(calendar.start) + 1) / calendar.unit)

    def _remodelled(self, columns: Mapping[str, FloatArray], **changes: Any) -> Self:
        """The same patients and imputations under another model, which may use more `columns`."""
        table = self._table.copy(deep=False)
        for name, values in columns.items():
            table[name] = values
        cohort = replace(self, _table=table, _given=None, **changes)
        if self.timed:
            vars(cohort).update(center_sets=self.center_sets, pooled_sets=self.pooled_sets)
        vars(cohort)["_imputed"] = tuple(
            each._remodelled(columns, **changes) for each in self._imputed
        )
        return cohort

    @cached_property
    def rival(self) -> Self:
        """The same patients, with the competing event as the event."""
        assert self.full_competing is not None
        swapped = {"full_event": self.full_competing, "full_competing": self.full_event}
        return replace(self, **swapped, _is_rival=True, _given=None)  # type: ignore[arg-type]

    @property
    def any_event(self) -> Self:
        """The same patients, with either kind of event as the event."""
        return self if self.full_competing is None else self._either

    @cached_property
    def _either(self) -> Self:
        assert self.full_competing is not None
        either = self.full_event | self.full_competing
        return replace(self, full_event=either, full_competing=None, _given=None)

    def with_scores(self) -> Self:
        """The cohort as the single data set behind its risk scores, with the same fit."""
        if len(self.judged_on) == 1:
            return self
        single = replace(self.completed[0])
        vars(single).update(design=self.design, stratified_fit=self.stratified_fit)
        return single

    def require_times(self) -> None:
        if not self.timed:
            raise InputError(
                "This needs follow-up times, and the outcome is binary. Its metrics are `smr`, "
                "`funnel` and `risk_standardized_rate`."
            )

    @property
    def row_labels(self) -> pd.Index:
        """Each patient's row in the table, or line in the file."""
        return self._table.index

    @property
    def patients(self) -> pd.DataFrame:
        """A copy of the coded covariates and described variables, a row per patient."""
        return self._table.copy()

    @cached_property
    def incomplete(self) -> BoolArray:
        """Who lacks a covariate, which only a cohort with an imputation allows."""
        return self._table[[v.name for v in self.covariates]].isna().any(axis=1).to_numpy()

    @property
    def judged_on(self) -> tuple[Self, ...]:
        """The data sets that a metric averages over: the neutral imputations, or this one."""
        return self.completed if self.imputation and self.imputation.neutral else (self,)

    @cached_property
    def _filled(self) -> pd.DataFrame:
        """The covariates with no gaps: the first neutral imputation, or favourable values."""
        if self.imputation is None or not self.incomplete.any():
            return self._table
        if self.imputation.neutral:
            return self.completed[0]._table
        survived = ~self.event & ~self.lost & ~self.competing
        return favourable(self._table[[v.name for v in self.covariates]], survived)

    @property  # a cached `self` would be a cycle, which keeps a dropped cohort in memory
    def completed(self) -> tuple[Self, ...]:
        """The cohorts that models are fitted to: one per imputation, or else this one."""
        return self._imputed or (self,)

    @cached_property
    def _imputed(self) -> tuple[Self, ...]:
        if self.imputation is None or not self.incomplete.any():
            return ()
        table = self._table[[variable.name for variable in self.covariates]]
        competing = self.competing if self.competing.any() else None
        tables = self.imputation.complete(
            table, self.time, self.event, self.center, self.entry, competing
        )
        return tuple(replace(self, _table=t, described=(), imputation=None) for t in tables)

    @cached_property
    def design(self) -> Design:
        if self.benchmark_model:
            return self.benchmark_model.design(self._filled, self.covariates)
        return Design.build(
            self._filled,
            self.covariates,
            self.event,
            self._is_rival,
            self.interactions,
            self._table,
            self._more_terms,
        )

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

    @cached_property
    def stratified_fit(self) -> CoxFit:
        """The Cox model in which each center has its own baseline hazard (Tran, eq. 3.7).

        For a binary outcome it is the logistic model with a term for each center.
        """
        return self._fit(by_center=True)

    @cached_property
    def pooled_fit(self) -> CoxFit:
        """The Cox model, or the logistic one, that ignores centers."""
        return self._fit(by_center=False)

    def _likelihood(self, by_center: bool) -> PartialLikelihood:
        can_fail = self.design.can_fail
        if not self.timed:
            return ProfileLikelihood(self.event, self.center if by_center else None, can_fail)
        sets = self.center_sets if by_center else self.pooled_sets
        return PartialLikelihood(sets, self.ties, can_fail)

    def _fit(self, by_center: bool) -> CoxFit:
        if self.benchmark_model:
            raise InputError("With a `benchmark_model`, no model is fitted to these patients.")
        design = self.design
        likelihood = self._likelihood(by_center)
        try:
            fits = [
                fit_likelihood(likelihood, matrix, design.names)
                for matrix, _ in map(self.encode, self.completed)
            ]
        except ModelError as error:
            if self._is_rival:
                raise type(error)(f"For the competing event: {error}", error.terms) from None
            raise
        return fits[0] if len(fits) == 1 else pool_fits(fits, design.matrix)

    def expected_under(self, risk: FloatArray, ties: str | None = None) -> FloatArray:
        """Each patient's expected events, with one baseline for all and these relative risks.

        That is a cumulative hazard or, for a binary outcome, a chance.
        """
        if not self.timed:
            return chances(risk, self.event)
        ties = ties or self.ties
        sets = self.pooled_sets
        return estimators.expected_events(self.time, self.event, risk, ties, sets=sets)

    @property
    def _has_given_model(self) -> bool:
        """Whether the benchmark came from elsewhere, and was not fitted to these patients."""
        return bool(self.benchmark_model or self.predicted_risk)

    @property
    def _predicted(self) -> FloatArray:
        return self._filled[str(self.predicted_risk)].to_numpy()

    @property
    def _risk(self) -> FloatArray:
        """Each patient's relative hazard, or odds, under the benchmark of the SMR."""
        if self.benchmark_model:
            return self.benchmark_model.risk(self.design)
        if self.predicted_risk:
            return np.exp(TRANSFORMS["logit"](self._predicted))
        return self.stratified_fit.risk

    def encode(self, other: "Modelled") -> tuple[FloatArray, BoolArray]:
        """Another cohort's design matrix and `can_fail`, coded for this cohort's models."""
        if other is self:
            return self.design.matrix, self.design.can_fail
        return self.design.encode(other._filled)


def require_horizon(horizon: float, longest: float, column: str = "") -> None:
    require_between("horizon", horizon, 0)
    if horizon > longest + coding.ROUNDING * max(horizon, 1):
        where = f" in column {column!r}" if column else ""
        raise InputError(
            f"The horizon, {horizon:g}, is beyond everyone's follow-up: the longest{where} is "
            f"{longest:g}. Is the horizon in the same unit as the times?"
        )

"""Patients with their outcome and covariates, and the risk models that are fitted to them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.errors import InputError, ModelError
from analysis_lib.models.cox import CoxFit, fit_likelihood, pool_fits
from analysis_lib.patients.design import Design
from analysis_lib.patients.imputation import Imputation, favourable
from analysis_lib.patients.outcome import Outcome
from analysis_lib.patients.saved_model import SavedModel
from analysis_lib.patients.terms import Pairs
from analysis_lib.patients.variables import Variable


@dataclass(frozen=True, eq=False, repr=False)
class Patients:
    """One data set, with the risk model that is declared for it. A fit is made when first needed.

    Attributes
    ----------
    table : DataFrame
        The coded `covariates` and `described` variables, a row per patient.
    benchmark_model, predicted_risk : optional
        A saved model, or the covariate with given probabilities. See `benchmark.py`.
    is_competing : bool
        Whether the outcome's event is the study's competing event.
    scores_from : Patients, optional
        Other data with the same patients, whose design and stratified fit stand for these.
    """

    outcome: Outcome
    table: pd.DataFrame
    covariates: tuple[Variable, ...]
    described: tuple[Variable, ...] = ()
    interactions: Pairs = ()
    imputation: Imputation | None = None
    benchmark_model: SavedModel | None = None
    predicted_risk: str | None = None
    is_competing: bool = False
    scores_from: "Patients | None" = None

    def with_outcome(self, outcome: Outcome, **changes: Any) -> Self:
        """The same covariates with another outcome, for which they are imputed and fitted anew."""
        return replace(self, outcome=outcome, scores_from=None, **changes)

    @cached_property
    def rival(self) -> Self:
        """The same patients, with the competing event as the event."""
        outcome = self.outcome
        assert outcome.full_competing is not None
        swapped = replace(
            outcome, full_event=outcome.full_competing, full_competing=outcome.full_event
        )
        return self.with_outcome(swapped, is_competing=True)

    @property
    def any_event(self) -> Self:
        """The same patients, with either kind of event as the event."""
        return self._either or self

    @cached_property
    def _either(self) -> Self | None:
        outcome = self.outcome
        if outcome.full_competing is None:
            return None
        either = outcome.full_event | outcome.full_competing
        return self.with_outcome(replace(outcome, full_event=either, full_competing=None))

    # Missing covariates

    @cached_property
    def incomplete(self) -> BoolArray:
        """Who lacks a covariate, which only an imputation allows."""
        return self._covariate_table.isna().any(axis=1).to_numpy()

    @property
    def _covariate_table(self) -> pd.DataFrame:
        return self.table[[variable.name for variable in self.covariates]]

    @cached_property
    def imputed(self) -> tuple[Self, ...]:
        """A completed data set for each imputation. There are none if nothing is missing."""
        if self.imputation is None or not self.incomplete.any():
            return ()
        outcome = self.outcome
        competing = outcome.competing if outcome.competing.any() else None
        tables = self.imputation.complete(
            self._covariate_table,
            outcome.time,
            outcome.event,
            outcome.center,
            outcome.entry,
            competing,
        )
        return tuple(replace(self, table=each, described=(), imputation=None) for each in tables)

    @property  # a cached `self` would be a cycle, which keeps a dropped cohort in memory
    def completed(self) -> tuple[Self, ...]:
        """The data sets that models are fitted to: one per imputation, or else this one."""
        return self.imputed or (self,)

    @property
    def judged_on(self) -> tuple[Self, ...]:
        """The data sets that a metric averages over: the neutral imputations, or else this one."""
        return self.completed if self.imputation and self.imputation.neutral else (self,)

    @cached_property
    def filled(self) -> pd.DataFrame:
        """The covariates with no gaps: the first neutral imputation, or favourable values."""
        if self.imputation is None or not self.incomplete.any():
            return self.table
        if self.imputation.neutral:
            return self.imputed[0].table
        survived = ~self.outcome.event & ~self.outcome.lost & ~self.outcome.competing
        return favourable(self._covariate_table, survived)

    # The risk model

    @cached_property
    def design(self) -> Design:
        if self.scores_from:
            return self.scores_from.design
        if self.benchmark_model:
            return self.benchmark_model.design(self.filled, self.covariates)
        return Design.build(
            self.filled,
            self.covariates,
            self.outcome.event,
            spare_all=self.is_competing,
            interactions=self.interactions,
            known=self.table,
            binary=not self.outcome.timed,
        )

    def encode(self, other: "Patients") -> tuple[FloatArray, BoolArray]:
        """Other patients' design matrix and `can_fail`, coded for the models of these."""
        if other is self:
            return self.design.matrix, self.design.can_fail
        return self.design.encode(other.filled)

    @cached_property
    def stratified_fit(self) -> CoxFit:
        """The model in which each center has its own baseline (Tran, eq. 3.7)."""
        return self.scores_from.stratified_fit if self.scores_from else self._fit(by_center=True)

    @cached_property
    def pooled_fit(self) -> CoxFit:
        """The model that ignores centers."""
        return self._fit(by_center=False)

    def _fit(self, by_center: bool) -> CoxFit:
        if self.benchmark_model:
            raise InputError("With a `benchmark_model`, no model is fitted to these patients.")
        likelihood = self.outcome.likelihood(self.design.can_fail, by_center)
        fits = []
        for data in self.completed:
            matrix, _ = self.encode(data)
            try:
                fits.append(fit_likelihood(likelihood, matrix, self.design.names))
            except ModelError as error:
                if self.is_competing:
                    raise type(error)(f"For the competing event: {error}", error.terms) from None
                raise
        return fits[0] if len(fits) == 1 else pool_fits(fits, self.design.matrix)

"""A cohort's stratified model as a SavedModel, which holds no patient's value or event time."""

from dataclasses import replace
from typing import Any

import numpy as np

from analysis_lib.arguments import checked
from analysis_lib.arrays import FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.diagnostics.suitability import ENOUGH_VALUES, center_medians, typical
from analysis_lib.errors import InputError
from analysis_lib.models.cox import PartialLikelihood
from analysis_lib.models.risk_sets import step_value
from analysis_lib.patients.saved_model import (
    FORMAT,
    VERSION,
    Baseline,
    Coding,
    Covariance,
    SavedModel,
    Typical,
)
from analysis_lib.patients.terms import SplineTerm
from analysis_lib.patients.variables import Variable

# The size of the baseline's grid, before thinning. More would make a larger file.
POINTS = 150
# The fewest events between two points of the baseline, so that no point dates one event.
LEAST = 3
# A time that this share of the events have, and at least _LEAST_HEAP of them, is a feature of the
# registry and identifies no patient, so the baseline keeps it.
HEAP = 0.01
_LEAST_HEAP = 5


@checked
def saved_model(cohort: Cohort, *, about: str = "", min_count: int = 0) -> SavedModel:
    """A cohort's risk model in portable form, against which other patients can be judged.

    It is the stratified Cox model's coefficients with the baseline hazard of `smr`, and holds no
    patient's value or event time. A spline's knots are rounded and the model is fitted again, since
    a quantile can be a patient's value.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up times, and no saved model of its own.
    about : str, optional
        A description to keep in the file.
    min_count : int, default 0
        The fewest events between two points of the baseline hazard, which is never under three.

    Returns
    -------
    SavedModel
        Its `write` saves it, and `Cohort.from_frame` takes it as `benchmark_model`.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> model = al.saved_model(cohort, about="Synthetic liver transplants")
    >>> model.events, round(model.coefficients["meld"], 3)
    (285, 0.036)
    """
    least = max(LEAST, min_count)
    if cohort.event.sum() < least:
        raise InputError(f"A saved model needs at least {least} events by the horizon.")
    splines = {}
    for term in cohort.design.terms:
        if isinstance(term, SplineTerm) and isinstance(term.variable.spline, int):
            knots = _rounded_knots(term.variable, term.variable.raw_values(np.array(term.knots)))
            splines[term.variable] = replace(term.variable, spline=knots)
    if splines:
        covariates = tuple(splines.get(each, each) for each in cohort.covariates)
        cohort = replace(
            cohort, data=cohort.data.with_outcome(cohort.outcome, covariates=covariates)
        )
    design = cohort.design
    fit = cohort.stratified_fit
    # Center on the patients with an event, where the baseline is nearly independent of the rest.
    means = design.means + design.matrix[cohort.event].mean(axis=0)
    centering = np.array(_rounded(means, design.matrix.std(axis=0)))
    risks = [
        np.exp((matrix + design.means - centering) @ fit.coef) * can_fail
        for matrix, can_fail in map(cohort.data.encode, cohort.data.judged_on)
    ]
    codings = {}
    for variable in cohort.covariates:
        name = variable.name
        no_risk = [level for other, level in design.spared if other == name]
        levels = [level for level in design.levels.get(name, []) if level not in no_risk]
        codings[name] = Coding(
            levels=sorted(levels, key=lambda level: level != design.references[name]),
            no_risk=no_risk,
            **({} if levels or no_risk else _range_of(cohort, name)),
            spike=list(variable.spike),
            knots=list(variable.spline) if isinstance(variable.spline, tuple) else [],
            **{key: getattr(variable, key) for key in ("unit", "transform", "per")},
        )
    return SavedModel(
        format=FORMAT,
        version=VERSION,
        about=about,
        time_unit=cohort.time_unit,
        covariates=codings,
        interactions=list(cohort.data.interactions),
        coefficients=dict(zip(design.names, fit.coef.tolist(), strict=True)),
        centering=dict(zip(design.names, centering.tolist(), strict=True)),
        baseline=_baseline(cohort, risks, least),
        events=int(cohort.event.sum()),
        covariance=Covariance(terms=design.names, matrix=list(map(_digits, fit.covariance))),
    )


def _rounded(values: FloatArray, scales: FloatArray) -> tuple[float, ...]:
    """Each value, rounded to the largest power of ten that is at most a third of its scale."""
    places = -np.floor(np.log10(np.where(scales != 0, np.abs(scales), 3) / 3)).astype(int)
    return tuple(round(float(v), int(place)) for v, place in zip(values, places, strict=True))


def _range_of(cohort: Cohort, name: str) -> dict[str, Any]:
    """A summary by which a change of unit or coding can be detected in a numeric covariate.

    It is the covariate's two codes if it has only two, and otherwise its median and spread.
    """
    values = cohort.data.table[name].to_numpy()
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) <= 2:
        return {"codes": distinct.tolist()}
    middle, spread = typical(values)
    spread = spread or np.diff(distinct).min()  # most patients share one value
    centers = center_medians(values, cohort.center)
    medians = centers["middle"][centers["count"] >= ENOUGH_VALUES].to_numpy()
    reach = np.ceil(np.abs(medians - middle).max(initial=0) / spread)
    middle, spread = _rounded(np.array([middle, spread]), np.array([spread, spread]))
    return {"typical": Typical(middle=middle, spread=spread, reach=reach)}


def _rounded_knots(variable: Variable, knots: FloatArray) -> tuple[float, ...]:
    scales = np.full(len(knots), np.diff(knots).min())
    return _rounded(knots, np.minimum(scales, knots) if variable.transform == "log" else scales)


def _digits(values: FloatArray) -> list[float]:
    return [float(f"{value:.10g}") for value in values]


def _baseline(cohort: Cohort, risks: list[FloatArray], least: int) -> Baseline:
    """The cumulative hazard on a fixed grid: dense early, and thinned where events are few."""
    sets = cohort.pooled_sets
    likelihood = PartialLikelihood(sets, cohort.outcome.ties, cohort.design.can_fail)
    jumps = np.mean([1 / likelihood.denominators(risk) for risk in risks], axis=0)
    hazard = np.cumsum(np.bincount(likelihood.step, jumps), dtype=float)
    tied_share = np.bincount(likelihood.step, jumps * likelihood.share)

    # The candidate times are a fixed grid, and both sides of each time that many events share.
    heaped = sets.events >= max(HEAP * sets.events.sum(), least, _LEAST_HEAP)
    heaps = sets.time[heaped]
    fixed = cohort.horizon * (np.arange(0.5, POINTS) / POINTS) ** 2
    candidates = np.unique([*fixed, *heaps, *heaps * (1 - 1e-6)])
    so_far = step_value(sets.time, np.cumsum(sets.events, dtype=float), candidates)

    # Keep a time only if enough events lie on each side of it, or if a heap follows.
    grid = list[float]()
    events_then = 0.0
    for time, events, following in zip(candidates, so_far, [*candidates[1:], np.inf], strict=True):
        spans = events - events_then >= least or (events == events_then and following in heaps)
        if spans and not 0 < sets.events.sum() - events < least:
            grid = [*grid, time]
            events_then = events
    times = np.unique(_digits(np.array([*grid, cohort.horizon])))
    values = step_value(sets.time, hazard, times * (1 + 1e-9))
    lowered = np.isclose(times[:, None], heaps, rtol=1e-9, atol=0) @ tied_share[heaped]
    return Baseline(
        time=times.tolist(),
        cumulative_hazard=_digits(values),
        at_event=_digits(values - lowered) if lowered.any() else None,
    )

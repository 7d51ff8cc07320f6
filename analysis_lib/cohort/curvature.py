"""Whether a numeric covariate's risk is curved, and whether that would change a flag."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from analysis_lib._findings import Finding, doubt
from analysis_lib.arrays import FloatArray, one_thread, spread_sample
from analysis_lib.cohort._modelled import Modelled
from analysis_lib.cohort.terms import Term, number_terms, quantile_knots
from analysis_lib.cohort.variables import Variable
from analysis_lib.errors import InputError, quoted
from analysis_lib.models.counts import lower_mid_p
from analysis_lib.models.cox import chi_square_tests

KNOTS = 4
EVIDENCE = 0.01  # the p-value under which a curve is taken seriously
MATTERS = 0.25  # a shift in a center's expected count, in standard deviations of the count
BINS = 20


def straight_numbers(cohort: Modelled) -> list[Variable]:
    """The numeric covariates that enter the model as straight lines."""
    numbers = [t.variable for t in cohort.design.terms if type(t) is Term and t.level is None]
    return [variable for variable in numbers if not variable.spline]


def bent(cohort: Modelled, variables: Sequence[Variable], knots: int = KNOTS) -> list[Variable]:
    """Those of the variables that have enough distinct values for a spline, with one."""
    found = []
    for variable in variables:
        values = variable.model_values(cohort._table[variable.name])
        if quantile_knots(values, knots) and len(pd.unique(values)) > knots:
            found.append(replace(variable, spline=knots))
    return found


@one_thread
def curvature_tests(cohort: Modelled, variables: Sequence[Variable] | None = None) -> pd.DataFrame:
    """For each straight numeric covariate, the score test of a spline in the stratified model."""
    splines = bent(cohort, straight_numbers(cohort) if variables is None else variables)
    data = cohort.completed[0]  # the test needs a fit at its maximum, which a pooled one is not
    fit, size = data.stratified_fit, len(data.design.terms)
    bends = [bend for v in splines for bend in number_terms(v, cohort._table[v.name])[1:]]
    columns = [values - values.mean() for values in (bend.values(data._table) for bend in bends)]
    coef = np.append(fit.coef, np.zeros(len(bends)))
    _, score, information = fit.likelihood.evaluate(
        np.column_stack([data.design.matrix, *columns]), coef
    )
    shared = information[size:, :size]
    variance = information[size:, size:] - shared @ fit.covariance @ shared.T
    rows = {}
    for variable in splines:
        own = np.array([bend.variable is variable for bend in bends])
        inverse = np.linalg.pinv(variance[np.ix_(own, own)], 1e-9, hermitian=True)
        rows[variable.name] = score[size:][own] @ inverse @ score[size:][own], own.sum()
    return chi_square_tests(rows.values(), pd.Index(rows, name="covariate"))


def curved_risk(cohort: Modelled) -> list[Finding]:
    """A caution if the data ask for splines, and those would change the SMR's flags.

    A flag so near its limit that a trifle turns it is left to the stress test.
    """
    try:
        if not (suspects := _suspects(cohort.completed[0])):
            return []
        p_values = curvature_tests(cohort, suspects)["p_value"]
        splines = bent(cohort, [v for v in suspects if p_values.get(v.name, 1) < EVIDENCE])
        if not splines:
            return []
        before, after = _expected(cohort), _expected(cohort._redeclared(splines))
    except InputError:  # whoever asks for the model will be told
        return []
    observed = cohort.per_center(cohort.event)
    sides = [np.digitize(lower_mid_p(observed, mean), [0.025, 0.975]) for mean in (before, after)]
    moved = np.abs(after - before) / np.sqrt(np.maximum(before, 1e-9))
    changed = sides[0] != sides[1]
    if not changed.any() or moved.max() <= MATTERS:
        return []
    names = [variable.name for variable in splines]
    keys = [n if re.fullmatch(r"\w+", n) else json.dumps(n, ensure_ascii=False) for n in names]
    line = f"variables: {{{', '.join(f'{key}: {{spline: {KNOTS}}}' for key in keys)}}}"
    return [
        Finding(
            f"The risk is curved in {quoted(names)}, and taking it as straight changes "
            f"{changed.sum():,} of the SMR's verdicts",
            f"Add to the study file: `{line}`",
            centers=cohort.centers[changed | (moved > MATTERS)],
            note=doubt(
                "the risk model misses a curve that matters for its patients", f"add `{line}`"
            ),
        )
    ]


def _expected(cohort: Modelled) -> FloatArray:
    each = [cohort.expected_under(data.stratified_fit.risk) for data in cohort.judged_on]
    return cohort.per_center(np.mean(each, axis=0))


def _suspects(cohort: Modelled) -> list[Variable]:
    """A quick screen, which spares most cohorts the test: a cubic through binned residuals.

    It must bend, and move some center's expected count by about enough to matter.
    """
    variables, found = straight_numbers(cohort), []
    if not variables:
        return []
    risk, sets = cohort.stratified_fit.risk, cohort.pooled_sets
    expected, shift = risk * sets.integral(sets.hazard(risk)), np.zeros(len(cohort.centers))
    for variable in variables:
        values = variable.model_values(cohort._table[variable.name])
        low, high = np.quantile(spread_sample(values), [0.01, 0.99])
        if low == high:
            continue
        bins = ((values.clip(low, high) - low) * ((BINS - 0.5) / (high - low))).astype(np.intp)
        spread = np.sqrt(np.bincount(bins, expected, BINS) + 1e-9)
        residual = np.bincount(bins[cohort.event], minlength=BINS) / spread - spread
        basis = np.linalg.qr(np.vander(np.linspace(-1, 1, BINS), 4, True) * spread[:, None])[0]
        coef = residual @ basis
        if coef[2:] @ coef[2:] > 5:
            found.append(variable)
            shift += cohort.per_center(expected * (basis @ coef / spread)[bins])
    matters = shift**2 > (0.75 * MATTERS) ** 2 * cohort.per_center(expected)
    return found if matters.any() else []

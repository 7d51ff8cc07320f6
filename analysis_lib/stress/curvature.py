"""Score tests of whether each numeric covariate's risk is curved."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from analysis_lib.arrays import one_thread
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.models.cox import added_terms_tests
from analysis_lib.patients.terms import SplineTerm, Term, number_terms, quantile_knots
from analysis_lib.patients.variables import Variable

# Four knots give a test on 2 degrees of freedom, which can find a U or an S shape.
KNOTS = 4


def straight_numbers(cohort: Cohort) -> list[Variable]:
    """The numeric covariates that enter the model as straight lines."""
    numbers = [t.variable for t in cohort.design.terms if type(t) is Term and t.level is None]
    return [variable for variable in numbers if not variable.spline]


def bent(cohort: Cohort, variables: Sequence[Variable], knots: int = KNOTS) -> list[Variable]:
    """The variables that have enough distinct values for a spline, each declared with one."""
    found = []
    for variable in variables:
        column = cohort.data.table[variable.name]
        values = variable.model_values(column[~column.isin(variable.spike)])
        if quantile_knots(values, knots) and len(pd.unique(values)) > knots:
            found.append(replace(variable, spline=knots))
    return found


@one_thread
def curvature_tests(cohort: Cohort, variables: Sequence[Variable] | None = None) -> pd.DataFrame:
    """For each straight numeric covariate, the score test of a spline in the stratified model."""
    splines = bent(cohort, straight_numbers(cohort) if variables is None else variables)
    data = cohort.data.completed[
        0
    ]  # the test needs a fit at its maximum, which a pooled one is not
    fit = data.stratified_fit
    size = len(data.design.terms)
    terms = [term for v in splines for term in number_terms(v, cohort.data.table[v.name])]
    bends = [term for term in terms if isinstance(term, SplineTerm)]
    columns = [bend.values(data.table) for bend in bends]
    columns = [values - values.mean() for values in columns]

    # The score and the information at the fitted model, with zero for the splines' further terms.
    coef = np.append(fit.coef, np.zeros(len(bends)))
    _, score, information = fit.likelihood.evaluate(
        np.column_stack([data.design.matrix, *columns]), coef
    )
    groups = {v.name: np.array([bend.variable is v for bend in bends]) for v in splines}
    tests = added_terms_tests(
        fit, score[size:], information[size:, size:], information[size:, :size], groups
    )
    return tests.rename_axis("covariate")

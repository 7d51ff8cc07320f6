import numpy as np
import statsmodels.api as sm
from hypothesis import given
from numpy.testing import assert_allclose

import analysis_lib as al
from analysis_lib.metrics.pseudo import pseudo_values
from tests.cohorts import cohort_of, five_patients, random_frame, seeds


def kaplan_meier(time, event):
    return np.prod([1 - (event & (time == u)).sum() / (time >= u).sum() for u in set(time[event])])


@given(seeds)
def test_pseudo_values_are_the_jackknife(seed):
    cohort = cohort_of(random_frame(seed, n=50), [], horizon=8)
    time, event = cohort.time, cohort.event
    without = np.array([kaplan_meier(np.delete(time, i), np.delete(event, i)) for i in range(50)])
    assert_allclose(
        pseudo_values(cohort), 50 * kaplan_meier(time, event) - 49 * without, atol=1e-10
    )


def test_worked_example():
    table = al.pseudo_observations(five_patients(), bootstrap=20)
    assert_allclose(table["survival"], [0, 1 / 2])
    assert_allclose(table["predicted"], 4 / 5 * 2 / 3 * 1 / 2)


def test_without_censoring_it_is_logistic_regression():
    cohort = cohort_of(random_frame(1, n=600).assign(event=True))
    table = al.pseudo_observations(cohort, bootstrap=2000)
    fitted = (
        sm.Logit(~cohort.event * 1.0, sm.add_constant(cohort.design.matrix))
        .fit(disp=False)
        .predict()
    )
    assert_allclose(table["predicted"], cohort.per_center(fitted) / 100, rtol=1e-6)
    assert_allclose(table["se"], np.sqrt(cohort.per_center(fitted * (1 - fitted))) / 100, rtol=0.08)
    assert ((table["flag"] == "better") == (table["lower"] > 0)).all()
    assert ((table["flag"] == "worse") == (table["upper"] < 0)).all()

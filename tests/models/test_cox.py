import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose

import analysis_lib as al
from analysis_lib.metrics.description import proportional_hazards
from tests.cohorts import cohort_of, lung_cohort, lung_frame, random_frame, seeds, worked_cohort
from tests.r_results import LUNG_COEFFICIENTS as R


def test_worked_example():
    fit = worked_cohort().stratified_fit.summary()
    assert_allclose(fit.loc["x", ["hazard_ratio", "se"]], [2, 1], rtol=1e-8)


def test_agrees_with_r(lung):
    assert_allclose(lung.stratified_fit.coef, R["stratified_efron"], rtol=1e-6)
    assert_allclose(lung.stratified_fit.summary()["se"], R["stratified_efron_se"], rtol=1e-6)
    assert_allclose(lung.pooled_fit.coef, R["pooled_efron"], rtol=1e-6)
    assert_allclose(
        lung_cohort(ties="breslow").stratified_fit.coef, R["stratified_breslow"], rtol=1e-6
    )


def test_proportional_hazards_agrees_with_cox_zph(lung):
    from_r = [0.8217693081, 0.1101624685, 1.8255509695, 2.3265580520]
    assert_allclose(proportional_hazards(lung)["chi_square"], from_r, rtol=1e-6)


@given(seeds)
def test_agrees_with_lifelines_under_heavy_ties(seed):
    cohort = cohort_of(random_frame(seed))
    data = pd.DataFrame(cohort.design.matrix).assign(t=cohort.time, e=cohort.event, c=cohort.center)
    peer = CoxPHFitter().fit(
        data, "t", "e", strata="c", fit_options={"precision": 1e-12, "r_precision": 1e-14}
    )
    assert_allclose(cohort.stratified_fit.coef, peer.params_, atol=1e-6)
    assert_allclose(cohort.stratified_fit.covariance, peer.variance_matrix_, atol=1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e7)])
def test_a_covariates_units_change_nothing(scale, shift, lung):
    moved = lung_cohort(lung_frame().eval(f"age = age * {scale} + {shift}"))
    assert_allclose(moved.stratified_fit.score, lung.stratified_fit.score, atol=1e-7)


def test_collinear_covariates_are_named():
    frame = lung_frame().eval("both = age + 2 * sex")
    with pytest.raises(al.InputError, match="'age', 'sex', 'both' are collinear"):
        al.smr(lung_cohort(frame, covariates=["age", "sex", "ph_ecog", "both"]))


def test_a_trait_of_the_center_is_named():
    frame = lung_frame().eval("beds = inst * 10")
    with pytest.raises(al.InputError, match="'beds' is constant within centers"):
        al.smr(lung_cohort(frame, covariates=["age", "beds"]))


@pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")
@pytest.mark.parametrize("leak", ["-time", "status * (time <= 365)", "1.0 * (time < 60)"])
def test_separation_is_never_a_result(leak):
    frame = lung_frame().eval(f"leak = {leak}")
    with pytest.raises(al.ConvergenceError, match=r"did not converge.*'leak'"):
        al.smr(lung_cohort(frame, covariates=["age", "leak"]))


@pytest.mark.parametrize("rare", ["a rare level", "the rare level"])  # the reference, or not
def test_a_rare_level_without_events_is_the_fit_without_its_patients(rare):
    frame = random_frame(3)
    frame.loc[frame.index[~frame["event"]][:5], "group"] = rare
    with pytest.warns(al.DataWarning, match=f"'{rare}' of 'group' has no events"):
        cohort = cohort_of(frame)
    without = cohort_of(frame[frame["group"] != rare])
    assert_allclose(al.smr(cohort)["expected"], al.smr(without)["expected"])
    assert np.isfinite(al.excess_survival(cohort)["estimate"]).all()

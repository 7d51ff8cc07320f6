"""Splines, interactions and the checks of the model."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import analysis_lib as al
from analysis_lib.app.validation.further import CURVED
from analysis_lib.errors import quietly
from analysis_lib.patients.terms import SplineTerm
from analysis_lib.synthetic.registry import failure_times, observe
from tests.cohorts import LUNG_STUDY, cohort_of, lung_cohort, random_frame, seeds, write_study
from tests.r_results_further import LUNG

METRICS = [al.smr, al.excess_survival, al.srr, al.funnel, al.excess_lifetime]


def test_a_bend_by_hand():
    """With knots 0, 1 and 2 it is (x^3 - 2 (x - 1)^3 + (x - 2)^3) / 4, and straight past 2."""
    bend = SplineTerm(al.Variable("x"), (0, 1, 2), 1)
    values = bend.values(pd.DataFrame({"x": [-1.0, 1, 2, 3, 4]}))
    assert values.tolist() == pytest.approx([0, 1 / 4, 6 / 4, 12 / 4, 18 / 4])


@pytest.mark.parametrize(
    ("line", "column"),
    [
        ("variables: {age: {spline: 4}}", "expected_spline"),
        ("variables: {age: {spline: 4, per: 10}}", "expected_spline"),
        ("interactions: [[sex, age]]", "expected_interaction"),
    ],
)
def test_against_r(tmp_path, line, column):
    study = al.load_study(write_study(tmp_path, LUNG_STUDY + line))
    assert al.smr(study.cohort)["expected"].tolist() == pytest.approx(LUNG[column], rel=1e-6)


@given(seed=seeds)
def test_listed_knots_are_in_the_covariates_own_unit_and_a_shift_changes_nothing(seed):
    frame = random_frame(seed)
    knots = frame["x"].quantile([0.1, 0.5, 0.9]) + 2000
    with quietly():
        placed = cohort_of(
            frame, [al.Variable("x", spline=3), "group"], interactions=[("x", "group")]
        )
        shifted = [al.Variable("x", per=5, spline=list(knots)), "group"]
        listed = cohort_of(frame.eval("x = x + 2000"), shifted, interactions=[("group", "x")])
    assert len(placed.design.terms) == 2 + 2 + 4
    assert al.smr(listed)["expected"].tolist() == pytest.approx(
        al.smr(placed)["expected"].tolist(), rel=1e-5
    )


@pytest.mark.parametrize("neutral", [True, False])
def test_every_metric_takes_splines_with_imputation(neutral):
    frame = random_frame(1, n=600)
    frame.loc[::9, "x"] = np.nan
    settings = {"imputation": al.Imputation(2, neutral=neutral), "interactions": [("x", "group")]}
    with quietly():
        cohort = cohort_of(frame, [al.Variable("x", spline=3), "group"], **settings)
    tables = [metric(cohort) for metric in METRICS] + [
        al.risk_standardized_rate(cohort, bootstrap=0)
    ]
    assert all(np.isfinite(table["estimate"]).all() for table in tables)
    tests = al.checks.covariate_tests(cohort)
    assert tests["df"].to_dict() == {"x": 2, "group": 2, "x by group": 4}
    curve = al.checks.spline_curves(cohort)["x"]
    assert np.interp(frame["x"].median(), curve.index, curve["hazard_ratio"]) == pytest.approx(
        1, abs=0.01
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("variables: {age: {spline: 2}}", "3, 4 or 5"),
        ("variables: {age: {spline: [70, 60, 50]}}", "rising values"),
        ("variables: {sex: {spline: 4}}", "too few distinct values"),
        ("variables: {sex: {spline: 4, type: category}}", "is for numbers"),
        ("interactions: [[age, sx]]", "Did you mean 'sex'"),
        ("interactions: [[age, age]]", "two different covariates"),
        ("interactions: [[age, sex], [sex, age]]", "listed twice"),
    ],
)
def test_bad_declarations(tmp_path, line, message):
    with pytest.raises(al.InputError, match=message):
        al.load_study(write_study(tmp_path, LUNG_STUDY + line))


def test_a_curve_that_changes_flags_gives_the_line_that_mends_it():
    cohort = CURVED.draw(np.random.default_rng(0))[0]
    assert "`variables: {x0: {spline: 4}}`" in cohort.cautions[0]
    straight, mended = al.smr(cohort), cohort.with_variables([al.Variable("x0", spline=5)])
    flagged = straight[straight["flag"] != "as expected"]
    assert len(flagged) > 10
    assert flagged["note"].str.contains("misses a curve").mean() > 0.9
    assert (al.smr(mended)["flag"] != "as expected").sum() < 6
    assert not any("a curve" in caution for caution in mended.cautions)
    assert cohort.with_covariate("square", cohort.patients["x0"] ** 2).cautions == ()


def test_the_curvature_test_is_near_the_likelihood_ratio(kidney):
    cohort = kidney.cohort
    curved = cohort.with_variables([al.Variable("waitlist_years", spline=4)])
    gain = 2 * (curved.stratified_fit.log_likelihood - cohort.stratified_fit.log_likelihood)
    assert al.checks.curvature(cohort)["chi_square"]["waitlist_years"] == pytest.approx(
        gain, rel=0.05
    )
    assert cohort.cautions == ()  # real, but too slight to move any center


def test_the_tenths_add_up():
    table = al.checks.by_risk(cohort := lung_cohort())
    assert len(table) == 10
    assert table.sum()[:3].tolist() == pytest.approx([len(cohort), *[cohort.event.sum()] * 2])


def test_effect_modification_is_found_only_where_it_is():
    def p_value(seed, slope):
        rng, center = np.random.default_rng(seed), np.repeat(np.arange(40), 150)
        x, effect = rng.normal(size=6000), rng.normal(0, 0.3, 40)[center]
        hazard = 0.08 * np.exp(effect + (0.6 + slope * (-1) ** center) * x)
        cohort = observe(center, failure_times(hazard, rng), np.full(6000, 2.0), 1, x=x)
        return al.checks.effect_modification(cohort)[0]["p_value"]

    assert 0.03 < np.mean([p_value(seed, 0) < 0.1 for seed in range(100)]) < 0.18
    assert p_value(0, 0.5) < 0.001

import numpy as np
from analysis_lib.display.privacy import Suppression
from numpy.testing import assert_allclose

import analysis_lib as al
from analysis_lib.app.page.tables import cox_table, summary_table
from analysis_lib.app.resources import EXAMPLES
from analysis_lib.errors import quietly
from analysis_lib.metrics import description
from tests.cohorts import cohort_of, further_lung, lung_cohort, random_frame


def test_the_summary_counts_missing_values_apart():
    cohort = lung_cohort(describe=["wt.loss"])
    summary = description.summarize(cohort, cohort.covariates + cohort.described)
    patients, dead = cohort.patients, cohort.full_event
    assert summary.loc[("wt.loss", ""), "all"] == patients["wt.loss"].isna().sum() > 0
    assert summary.loc[("wt.loss", "median"), "with"] == patients["wt.loss"][dead].median()
    assert summary.loc[("age", "q75"), "all"] == patients["age"].quantile(0.75)
    assert summary.loc[("sex", "2"), "without"] == (patients["sex"][~dead] == 2).sum()


def test_univariate_models_give_one_likelihood_ratio_test_each():
    frame = random_frame(5)
    whole = cohort_of(frame, ["group"], horizon=frame["time"].max())
    null = cohort_of(frame, [], horizon=frame["time"].max()).pooled_fit.log_likelihood
    cut = cohort_of(frame)
    fits = description.univariate_cox(cut, cut.covariates).loc["group"]
    assert fits["note"].tolist() == ["reference", "", ""]
    assert_allclose(fits["hazard_ratio"].iloc[1:], np.exp(whole.pooled_fit.coef), rtol=1e-6)
    assert_allclose(fits["p_value"], np.exp(null - whole.pooled_fit.log_likelihood), rtol=1e-6)


def test_a_variable_without_a_finite_estimate_says_so():
    cohort = cohort_of(random_frame(5, whole_times=False).eval("leak = -time"), describe=["leak"])
    table = cox_table(description.univariate_cox(cohort, cohort.described), cohort.described)
    assert table["Hazard ratio"].tolist() == ["no finite estimate"]


def test_tables_carry_units_and_reference_rows():
    study = al.load_study(EXAMPLES / "lung.yml")
    table = cox_table(description.univariate_cox(study.cohort, study.variables), study.variables)
    assert table.loc[("Sex", "Male"), "Hazard ratio"] == "reference"
    assert "Age, per 10 years" in table.index
    summary = description.summarize(study.cohort, study.variables)
    assert summary_table(summary, study.variables, study, Suppression()).iloc[0, 0] == "216"


def test_those_who_enter_late_are_not_at_risk_at_time_zero():
    frame = further_lung()
    with quietly():
        cohort = lung_cohort(frame[frame["entry"] < frame["time"]], entry="entry")
    assert al.describe.kaplan_meier(cohort)["at_risk"].iloc[0] == (cohort.entry == 0).sum() < 100


def test_the_concordance_counts_pairs_with_ties_in_time_and_in_score():
    cohort = cohort_of(random_frame(5))
    score = cohort.stratified_fit.score.round(1)
    time, event = cohort.time, cohort.event
    outlasts = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    credit = (np.sign(score[:, None] - score) + 1) / 2
    assert_allclose(
        description.concordance(cohort, score), credit[event[:, None] & outlasts].mean()
    )

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import analysis_lib as al
from analysis_lib.metrics import weighting
from analysis_lib.metrics.flags import mid_p_test
from analysis_lib.metrics.smr import expected_events, extra_variance
from analysis_lib.metrics.weighted_count import weighted_count_test
from tests.cohorts import cohort_of, random_frame, seeds, worked_cohort
from tests.r_results import LUNG

BY_HAND = {
    "huffer": [0.136, 55 / 256],
    "martingale": [0.13, 13 / 64],
    "estimating_equation": [0.0998, 171 / 2048],
}


@pytest.mark.parametrize("variance", BY_HAND)
def test_worked_example(variance):
    table = al.excess_survival(worked_cohort(), classes=2, variance=variance)
    survival = np.exp([-1 / 2, -5 / 8])
    assert_allclose(table["survival"], survival)
    assert_allclose(table["estimate"], survival - survival.mean())
    assert_allclose(table["se"], np.sqrt(survival**2 @ BY_HAND[variance]) / 2)


def test_worked_example_against_patients():
    table = al.excess_survival(worked_cohort(), classes=2, reference="patients")
    survival = np.exp([-1 / 2, -5 / 8])
    assert_allclose(table["estimate"], survival - survival @ [0.6, 0.4])
    assert_allclose(table["se"], np.sqrt(survival**2 @ BY_HAND["huffer"]) * np.array([0.4, 0.6]))


def test_worked_curves():
    curves = al.weighted_survival(worked_cohort(), classes=2, times=[0.5, 1, 2, 4])
    assert_allclose(-np.log(curves), [[0, 0], [0.2, 0], [0.2, 0.625], [0.5, 0.625]], atol=1e-12)
    with pytest.raises(al.InputError, match="between 0 and the horizon"):
        al.weighted_survival(worked_cohort(), times=[5])


@pytest.mark.parametrize("variance", BY_HAND)
def test_agrees_with_r(lung, variance):
    table = al.excess_survival(lung, variance=variance)
    assert_allclose(table["survival"], LUNG["survival"], rtol=1e-6)
    assert_allclose(table["estimate"], LUNG["tau"], rtol=1e-6)
    assert_allclose(table["se"], LUNG[f"tau_se_{variance}"], rtol=1e-6)
    assert list(table["empty_classes"]) == LUNG["empty_classes"]
    assert (table.loc[table["empty_classes"] > 0, "flag"] == "not evaluable").all()


@given(seeds)
def test_calibrated_p_value_matches_the_formula_written_out(seed):
    cohort = cohort_of(random_frame(seed, n=600), ["x"])
    table, risk = al.excess_survival(cohort, classes=2), cohort.stratified_fit.risk
    classes = weighting.risk_classes(cohort.stratified_fit.score, 2)
    weights = weighting.class_weights(cohort.center, classes)
    times = np.unique(cohort.time[cohort.event])[:, None]
    at_risk, fails = cohort.time >= times, (cohort.time == times) & cohort.event
    member = np.eye(2)[classes]
    hazard = (fails @ member) / (at_risk * risk @ member)
    means, variances = [], []
    for own in weights * (cohort.center == np.arange(6)[:, None]):
        share = at_risk * own / np.maximum(at_risk @ own, 1e-300)[:, None]
        means.append((share * risk @ member * hazard).sum(axis=0))
        variances.append((share**2 * risk @ member * hazard).sum(axis=0))
    mean, variance, survival = np.transpose(means), np.transpose(variances), table["survival"]
    seen = mean.sum(axis=0) - variance.sum(axis=0) / 2
    scale = optimize.brentq(lambda c: np.exp(-c * seen).mean() - survival.mean(), 0, 9)
    literal = weighted_count_test(
        -np.log(survival.to_numpy()), scale * mean**2 / variance, variance / mean
    )
    plain = (table["flag"] != "not evaluable") & (
        extra_variance(cohort, [expected_events(cohort)])[0] == 1
    )
    assert_allclose(table["p_value"][plain], literal.p_value[plain], rtol=1e-6)
    assert_allclose(table["corrected"], survival - np.exp(-scale * mean.sum(axis=0)), atol=1e-9)
    assert table["corrected"].between(table["lower"], table["upper"])[plain].all()


def test_with_equal_jumps_the_weighted_test_is_near_the_poisson_mid_p():
    count, mean = np.array([0.0, 1, 2, 8, 15, 70, 100]), np.array([4, 6, 7, 3.3, 15, 90, 80])
    ours = weighted_count_test(count / 10, np.array([mean / 4, 3 * mean / 4]), np.full((2, 7), 0.1))
    exact, alpha = mid_p_test(count, mean), np.full(7, 0.05)
    assert_allclose(ours.p_value, exact.p_value, rtol=0.3)
    assert_allclose(ours.p_value[3:], exact.p_value[3:], rtol=0.1)
    assert_allclose(
        (np.array(ours.interval(alpha)) * mean)[:, 3:],
        np.array(exact.interval(alpha))[:, 3:],
        rtol=0.02,
    )


def test_with_unequal_jumps_it_has_the_simulated_tails():
    events, jump = np.array([[6.0], [3.0], [1.0]]), np.array([[0.5], [1.13], [3.7]])
    totals = jump[:, 0] @ np.random.default_rng(0).poisson(events, (3, 200_000))
    tails = weighted_count_test(
        np.quantile(totals, [0.025, 0.975]), events.repeat(2, 1), jump.repeat(2, 1)
    )
    assert_allclose(tails.p_value, 0.05, rtol=0.1)
    assert tails.worse.tolist() == [False, True]


@given(seeds, st.integers(1, 12))
def test_classes_are_cut_at_the_quantiles(seed, classes):
    score = np.random.default_rng(seed).integers(0, 15, 53).astype(float)
    cuts = np.quantile(score, np.arange(1, classes) / classes).round(9)
    literal = np.unique((score[:, None] > cuts).sum(axis=1), return_inverse=True)[1]
    assert (weighting.risk_classes(score, classes) == literal).all()


@given(seeds)
def test_weights_give_each_center_the_cohorts_mix(seed):
    center, classes = np.random.default_rng(seed).integers(0, 3, (2, 400))
    weights = weighting.class_weights(center, classes)
    mix = np.bincount(center * 3 + classes, weights).reshape(3, 3)
    assert_allclose(mix, np.outer(np.bincount(center), np.bincount(classes)) / 400)


def test_fewer_distinct_scores_than_classes_are_no_empty_classes():
    cohort = cohort_of(random_frame(0), ["group"])
    assert weighting.class_table(cohort, 10).shape[1] == 3
    assert (al.excess_survival(cohort, 10)["empty_classes"] == 0).all()


def test_follow_up_that_ends_early_keeps_its_estimate_without_a_verdict():
    frame = random_frame(0)
    late = (frame["center"] == 0) & (frame["time"] > 6)
    frame.loc[late, ["time", "event"]] = 6, False
    row = al.excess_survival(cohort_of(frame), classes=2).loc["0"]
    assert row["flag"] == "not evaluable"
    assert "censored before the horizon" in row["note"]
    assert np.isfinite(row["estimate"])


def test_only_the_calibrated_rule_needs_expected_events():
    frame = random_frame(2, whole_times=False)
    frame.loc[frame["center"] == 0, ["time", "event"]] = 0.0, False
    for rule in ("calibrated", "published"):
        note = al.excess_survival(cohort_of(frame), rule=rule).loc["0", "note"]
        assert ("no events expected" in note) == (rule == "calibrated")

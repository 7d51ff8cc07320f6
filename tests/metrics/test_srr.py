import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import analysis_lib as al
from analysis_lib.metrics.flags import lower_mid_p
from analysis_lib.metrics.smr import expected_events, extra_variance
from analysis_lib.synthetic.registry import Registry
from analysis_lib.synthetic.twins import twin_centers
from tests.cohorts import cohort_of, lung_cohort, random_frame, seeds, worked_cohort
from tests.r_results import LUNG


def test_worked_example():
    assert_allclose(al.srr(worked_cohort())["estimate"], [3 / 4, 9 / 8], rtol=1e-8)
    over_time = al.srr_over_time(worked_cohort(), [0, 1, 2, 4])
    assert_allclose(
        over_time, [[np.nan, np.nan], [14 / 8, 0], [14 / 24, 1.5], [3 / 4, 9 / 8]], rtol=1e-8
    )


@pytest.mark.parametrize("variance", ["full", "fast"])
def test_agrees_with_r(variance):
    table = al.srr(lung_cohort(ties="breslow"), variance)
    assert_allclose(table["estimate"], LUNG["srr_breslow"], rtol=1e-6)
    assert_allclose(table["se"], LUNG[f"srr_se_{variance}"], rtol=1e-6)


@given(seeds)
def test_calibrated_p_value_matches_the_formula_written_out(seed):
    cohort = cohort_of(random_frame(seed, whole_times=False))
    table, risk = al.srr(cohort), cohort.stratified_fit.risk
    wider = extra_variance(cohort, [expected_events(cohort)])[0]
    times, events = np.unique(cohort.time[cohort.event], return_counts=True)
    at_risk = (cohort.time >= times[:, None]) * risk
    for j in np.flatnonzero(table["flag"] != "not evaluable"):
        own = at_risk @ (cohort.center == j)
        covered = events[own > 0].sum()
        unit = (at_risk.sum(axis=1) * events)[own > 0] @ (1 / own[own > 0]) / covered
        unit *= wider[j]
        low = lower_mid_p(table["estimate"].iloc[j] * events.sum() / unit, covered / unit)
        assert table["p_value"].iloc[j] == pytest.approx(2 * min(low, 1 - low), rel=1e-6)


@given(seeds)
def test_score_residuals_add_up_to_zero_under_efrons_ties(seed):
    cohort = cohort_of(random_frame(seed))
    fit = cohort.stratified_fit
    assert_allclose(
        fit.likelihood.score_residuals(cohort.design.matrix, fit.risk).sum(axis=0), 0, atol=1e-6
    )


def test_another_horizon(lung):
    assert al.srr(lung.with_horizon(180)).equals(al.srr(lung_cohort(horizon=180)))


def test_equal_hazards_get_equal_srrs_and_different_smrs():
    twins = twin_centers()
    assert np.ptp(al.srr(twins)["estimate"].filter(like="Twin")) < 0.05
    assert np.ptp(al.smr(twins)["estimate"].filter(like="Twin")) > 0.4


def test_rank_intervals(lung):
    ranks = al.rank_intervals(lung, 30, seed=1)
    assert ranks["srr_rank"].tolist() == al.srr(lung)["estimate"].rank().tolist()
    assert ranks["smr_rank"].between(ranks["smr_lower"], ranks["smr_upper"]).all()
    assert ranks.equals(al.rank_intervals(lung, 30, seed=1))
    resampled = al.rank_intervals(lung, 30, seed=1, rule="published")
    assert resampled["smr_rank"].between(resampled["smr_lower"], resampled["smr_upper"]).all()


@pytest.mark.parametrize("spread", [0.05, 0.3])
def test_rank_intervals_cover_the_true_ranks(spread):
    rng, covered = np.random.default_rng(0), []
    for _ in range(12):
        effect = rng.lognormal(0, spread, 30)
        ranks = al.rank_intervals(Registry(0.1, patients=9000, centers=30).cohort(effect, rng)[0])
        true = effect.argsort().argsort() + 1
        covered += [
            (ranks[f"{m}_lower"] <= true) & (true <= ranks[f"{m}_upper"]) for m in ("smr", "srr")
        ]
    assert 0.93 <= np.mean(covered) < 0.995

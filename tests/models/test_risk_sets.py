import numpy as np
from hypothesis import given
from numpy.testing import assert_allclose

from analysis_lib.models.risk_sets import RiskSets
from tests.cohorts import random_frame, seeds


@given(seeds)
def test_sums_match_their_definitions(seed):
    frame = random_frame(seed, n=60)
    time, event, center, x = (frame[name].to_numpy() for name in ("time", "event", "center", "x"))
    sets = RiskSets(time, event, center)
    inside = (center == sets.stratum[:, None]) & (time >= sets.time[:, None])
    assert_allclose(sets.at_risk(x), inside @ x, atol=1e-12)
    assert_allclose(
        sets.failing(x), (inside & event & (time == sets.time[:, None])) @ x, atol=1e-12
    )
    assert_allclose(sets.integral(sets.time), sets.time @ inside)


def test_a_small_stratum_keeps_its_digits_beside_a_huge_one():
    sets = RiskSets(np.array([1.0, 2, 1, 2]), np.ones(4, bool), np.array([0, 0, 1, 1]))
    assert_allclose(sets.at_risk(np.array([1e-20, 1e-20, 1e20, 1e20])), [2e-20, 1e-20, 2e20, 1e20])


def test_kaplan_meier_restarts_after_a_stratum_that_reaches_zero():
    sets = RiskSets(np.array([1.0, 2, 1, 2]), np.array([1, 1, 1, 0], bool), np.array([0, 0, 1, 1]))
    assert_allclose(sets.kaplan_meier(), [0.5, 0, 0.5])

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import stats

import analysis_lib as al
from analysis_lib.metrics.multiplicity import levels, overdispersion
from analysis_lib.synthetic.registry import Registry
from tests.cohorts import seeds


def test_levels_by_hand():
    p_value, sizes = np.array([0.01, 0.03, np.nan, 0.02, 0.9]), np.ones(5)
    assert levels(p_value, sizes, 0.05, "bonferroni") == pytest.approx(0.05 / 4)
    assert levels(p_value, sizes, 0.05, "benjamini-hochberg") == pytest.approx(0.05 * 3 / 4)


@given(seeds)
def test_benjamini_hochberg_agrees_with_scipy(seed):
    p_value = np.random.default_rng(seed).random(40) ** 4
    flagged = p_value < levels(p_value, np.ones(40), 0.05, "benjamini-hochberg")
    assert (flagged == (stats.false_discovery_control(p_value) < 0.05)).all()


def test_the_empirical_null_absorbs_ordinary_variation_and_not_outliers():
    rng = np.random.default_rng(0)
    sizes = rng.integers(25, 1000, 20_000)
    z = rng.normal(0, np.sqrt(1 + 0.004 * sizes))
    p_value = 2 * stats.norm.sf(np.abs(z))
    assert overdispersion(p_value, sizes) == pytest.approx(0.004, rel=0.05)
    flagged = p_value < levels(p_value, sizes, 0.05, "empirical-null")
    assert [flagged[sizes < 300].mean(), flagged[sizes > 700].mean()] == pytest.approx(
        [0.05] * 2, abs=0.007
    )
    p_value[:200] = 1e-80
    assert overdispersion(p_value, sizes) < 0.0046


def test_between_center_variation_by_hand():
    table = pd.DataFrame({"n": 10, "estimate": [0.0, 2, 4], "se": 1.0, "flag": "as expected"})
    assert al.between_center_variation(table).tolist() == pytest.approx([3**0.5, 0.75, 10])
    assert al.reliability(table).tolist() == pytest.approx([0.75] * 3)


def test_a_known_spread_is_recovered():
    rng = np.random.default_rng(0)
    cohort, truth = Registry(0.25).cohort(rng.lognormal(0, 0.25, 201), rng)
    for metric in (al.smr, al.excess_survival, al.srr, al.funnel):
        found = al.between_center_variation(metric(cohort))["between_sd"]
        assert found == pytest.approx(truth[metric.__name__].std(), rel=0.15)


@pytest.mark.parametrize("spread", [0, 0.2])
def test_the_interval_for_reliability_covers_the_truth_with_eight_centers(spread):
    rng, sizes, covered = np.random.default_rng(0), np.arange(1, 9) * 60, []
    for _ in range(300):
        se = 3 / np.sqrt(sizes)
        table = pd.DataFrame(
            {"n": sizes, "estimate": rng.normal(1, np.hypot(spread, se)), "se": se}
        )
        found = al.between_center_variation(table.assign(flag="as expected"), alpha=0.05)
        true = spread**2 / (spread**2 + 9 / found["typical_size"])
        covered.append(found["reliability_lower"] <= true <= found["reliability_upper"])
    assert 0.92 < np.mean(covered) < 0.99

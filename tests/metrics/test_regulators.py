import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import stats

import analysis_lib as al
from tests.cohorts import lung_cohort, lung_frame, seeds, worked_cohort

# Hazard ratios, intervals and tiers that SRTR published, with O and E solved back from them.
PUBLISHED = pd.DataFrame(
    [
        (36, 24.50, 1.434, 1.015, 1.924, 1),
        (30, 24.60, 1.203, 0.823, 1.654, 2),
        (4, 4.49, 0.924, 0.339, 1.797, 3),
        (30, 32.26, 0.934, 0.639, 1.284, 4),
        (4, 9.15, 0.538, 0.197, 1.046, 5),
    ],
    columns=["observed", "expected", "hazard_ratio", "lower", "upper", "tier"],
)


def counts(*pairs):
    return pd.DataFrame(pairs, columns=["observed", "expected"])


def test_srtrs_published_values():
    ours = al.srtr_hazard_ratio(PUBLISHED)
    assert_allclose(ours[PUBLISHED.columns[2:]], PUBLISHED.iloc[:, 2:], atol=0.003)


@given(seeds)
def test_the_tier_score_is_the_posterior_mean(seed):
    observed, expected = np.random.default_rng(seed).integers(0, 60, 2)
    literal = stats.gamma(observed + 2, scale=1 / (expected + 2)).expect(
        lambda ratio: 1 / (1 + ratio**10)
    )
    assert al.srtr_hazard_ratio(counts((observed, expected)))["score"][0] == pytest.approx(
        literal, abs=1e-4
    )


def test_each_criterion_of_2014_is_enough():
    table = counts((36, 24.5), (2, 0.6), (30, 24.6), (0, 0))
    assert al.optn_2014(table).tolist() == [True, True, False, False]
    assert al.optn_2014(table, [(1.2, 0.75)]).tolist() == [True, False, False, False]


def test_cms_needs_all_three_conditions():
    table = counts((12, 5), (140, 100), (3, 0.2), (10, 6.5), (0, 1))
    assert al.cms_2007(table).tolist() == [True, False, False, False, False]
    assert al.cms_2007(table, ratio=1.3, excess=2, alpha=0.2).tolist() == [True] * 4 + [False]


def test_the_two_windows_of_2022(lung):
    table = al.optn_2022(lung)
    assert (table["early_observed"] + table["conditional_observed"]).tolist() == al.smr(lung)[
        "observed"
    ].tolist()
    frame = lung_frame()[lambda f: f["inst"].isin(lung.centers.astype(float)) & (f["time"] > 90)]
    later = lung_cohort(frame.eval("time = time - 90"), horizon=275, min_center_size=1)
    assert_allclose(table["conditional_expected"], al.smr(later)["expected"])
    assert al.optn_2022(lung, threshold=1)["flagged"].sum() > table["flagged"].sum()


def test_a_window_without_events_is_an_error():
    with pytest.raises(al.InputError, match="no events"):
        al.optn_2022(worked_cohort(), early=3, late=4)

"""Identities that hold for each cohort metric, under each rule."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import analysis_lib as al
from analysis_lib.metrics.multiplicity import ADJUSTMENTS
from tests.cohorts import cohort_of, random_frame, seeds

NULLS = {al.smr: 1, al.excess_survival: 0, al.srr: 1, al.funnel: 1}
SHARED = ["n", "observed", "estimate", "se", "lower", "upper", "p_value", "flag", "note"]
pytestmark = [
    pytest.mark.parametrize("metric", NULLS),
    pytest.mark.parametrize("rule", ["calibrated", "published"]),
]


@given(seed=seeds)
def test_row_order_and_center_labels_change_nothing(metric, rule, seed):
    frame = random_frame(seed)
    other = frame.sample(frac=1, random_state=seed).assign(center=lambda f: 5 - f["center"])
    table = metric(cohort_of(frame), rule=rule)
    mirrored = metric(cohort_of(other), rule=rule).iloc[::-1].set_axis(table.index)
    pd.testing.assert_frame_equal(table, mirrored, rtol=1e-7, atol=1e-10)


@given(seed=seeds, adjust=st.sampled_from(ADJUSTMENTS))
def test_a_flag_and_its_interval_agree(metric, rule, seed, adjust):
    table = metric(cohort_of(random_frame(seed)), rule=rule, alpha=0.3, adjust=adjust)
    table = table.dropna(subset="p_value")
    outside = (table["lower"] > NULLS[metric]) | (table["upper"] < NULLS[metric])
    assert (outside == (table["flag"] != "as expected")).all()
    assert (outside == (table["p_value"] < table.get("alpha", 0.3))).all()


def test_clear_differences_are_flagged_on_the_right_side(metric, rule):
    frame = random_frame(1, n=1800)
    frame.loc[frame["center"] == 0, "time"] //= 4
    frame.loc[frame["center"] == 1, "time"] *= 4
    frame.loc[0, ["center", "time"]] = 0, 10
    table = metric(cohort_of(frame), rule=rule)
    assert list(table["flag"].iloc[:2]) == ["worse", "better"]


def test_a_center_without_events_gets_a_stated_result(metric, rule):
    frame = random_frame(2)
    frame.loc[frame["center"] == 0, ["time", "event"]] = 10, False
    table = metric(cohort_of(frame), rule=rule)
    assert list(table.columns[:9]) == SHARED
    assert table.index.name == "center"
    row = table.loc["0"]
    assert np.isfinite(row["estimate"])
    assert row["flag"] == "better" or row["note"]


@pytest.mark.parametrize(
    "bad", [{"alpha": 5}, {"alpha": "0.05"}, {"rule": "exact"}, {"adjust": "holm"}]
)
def test_bad_options_are_refused(metric, rule, bad, lung):
    with pytest.raises(al.InputError, match=f"{next(iter(bad))} must be"):
        metric(lung, **{"rule": rule} | bad)

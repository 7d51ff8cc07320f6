import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app.validation.further import CURVED
from analysis_lib.app.validation.studies import stored
from analysis_lib.errors import quietly
from analysis_lib.stress.stress_test import TESTABLE
from tests.cohorts import cohort_of, random_frame


def test_the_margins_by_hand():
    """20 deaths at time 1 among 200 patients, so a center of 40 expects 4. It has 12.

    Against a mean of 4 the upper mid-p is 0.015 at 9 events and 0.036 at 8, so four must go.
    """
    frame = pd.DataFrame({"center": np.repeat(list("ABCDE"), 40), "place": np.tile(range(40), 5)})
    frame["event"] = frame["place"] < np.where(frame["center"] == "A", 12, 2)
    frame["time"] = np.where(frame["event"], 1, 10)
    table = al.stress_test(cohort_of(frame, [], ties="breslow", repeated_rows="real"))
    row = table.loc["A"]
    assert (row["expected"], row["outcomes_to_change"]) == pytest.approx((4, 4))
    assert row["e_value"] == pytest.approx(
        row["lower"] + np.sqrt(row["lower"] * (row["lower"] - 1))
    )
    assert table["verdict"].tolist() == ["firm", "", "", "", ""]
    assert "does not prove" in row["reason"]


def test_splines_undo_the_flags_of_a_curved_risk():
    table = al.stress_test(CURVED.draw(np.random.default_rng(1))[0])
    assert (table["verdict"] == "firm").sum() <= 1
    assert table["reason"].str.contains("takes in what it missed").sum() > 15


def test_a_flag_that_rests_on_dropped_deaths_is_fragile():
    frame = random_frame(2, n=3000, centers=10, whole_times=False)
    died = frame.index[(frame["center"] == 4) & frame["event"] & (frame["time"] < 10)]
    before = al.smr(cohort_of(frame))["flag"]["4"]
    frame.loc[died[::3].union(died[1::3]), "x"] = np.nan
    with quietly():
        row = al.stress_test(cohort_of(frame)).loc["4"]
    assert (row["flag"], row["verdict"], row["missing_values"]) == ("better", "fragile", before)
    assert before != "better"
    assert "missing values are handled the other way" in row["reason"]


@pytest.mark.parametrize("metric", TESTABLE)
def test_each_metric_keeps_its_table_and_gains_a_verdict_on_each_flag(kidney, metric):
    own, table = TESTABLE[metric](kidney.cohort), al.stress_test(kidney.cohort, metric)
    pd.testing.assert_frame_equal(table[own.columns], own)
    flagged = own["flag"].isin(["better", "worse"])
    assert (table["verdict"] != "").equals(flagged)
    assert set(table["verdict"]) == {"", "firm", "fragile"}
    assert (table.loc[flagged, ["outcomes_to_change", "e_value"]] >= 1).all(axis=None)
    assert (table.query("verdict == 'firm'")["note"] == "").all()


def test_the_stored_run_meets_the_targets():
    """This checks a committed table, and no code. nbval ties the two by a few live replicates."""
    curved, true = stored("firm_flags")["firm"]
    assert curved <= 0.04
    assert true >= 0.8

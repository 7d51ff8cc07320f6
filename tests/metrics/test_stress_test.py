import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app.validation.further import CURVED
from analysis_lib.app.validation.studies import stored
from analysis_lib.errors import quietly
from tests.cohorts import cohort_of, random_frame

TESTABLE = ["smr", "excess_survival", "srr", "funnel", "excess_incidence", "excess_lifetime"]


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


def with_deaths(deaths, size=400):
    """Centers of one size, whose deaths all come at time 1."""
    place = np.tile(range(size), len(deaths))
    frame = pd.DataFrame({"center": np.repeat(range(len(deaths)), size)})
    frame["event"] = place < np.repeat(deaths, size)
    frame["time"] = np.where(frame["event"], 1, 10)
    return al.stress_test(cohort_of(frame, [], ties="breslow", repeated_rows="real"))


@pytest.mark.parametrize(("usual", "is_common"), [(48, False), (50, True)])
def test_the_e_value_takes_an_event_as_common_above_15_percent(usual, is_common):
    row = with_deaths([102, usual, usual, usual, usual]).loc["0"]  # 14.7% and 15.1%
    ratio = row["lower"]
    if is_common:
        ratio = (1 - 0.5 ** np.sqrt(ratio)) / (1 - 0.5 ** np.sqrt(1 / ratio))
    assert row["e_value"] == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))


def test_false_discoveries_are_controlled_by_benjamini_and_hochberg():
    """Each of four p-values is over 0.05 / 20, but under 4 x 0.05 / 20. A fifth is over 5 x."""
    table = with_deaths([42] * 4 + [38] + [21] * 15)
    assert table["p_value"][:4].between(0.05 / 20, 0.2 / 20).all()
    assert 0.25 / 20 < table["p_value"].iloc[4] < 0.05
    assert table["false_discoveries"][:5].tolist() == ["worse"] * 4 + ["as expected"]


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
    own, table = getattr(al, metric)(kidney.cohort), al.stress_test(kidney.cohort, metric)
    pd.testing.assert_frame_equal(table[own.columns], own)
    flagged = own["flag"].isin(["better", "worse"])
    assert (table["verdict"] != "").equals(flagged)
    assert set(table["verdict"]) == {"", "firm", "fragile"}
    assert (table.loc[flagged, ["outcomes_to_change", "e_value"]] >= 1).all(axis=None)
    assert not table.query("verdict == 'firm'")["note"].str.contains("depends on that").any()


def test_the_stored_run_meets_the_targets():
    """This checks a committed table, and no code. nbval ties the two by a few live replicates."""
    curved, true = stored("firm_flags")["firm"]
    assert curved <= 0.04
    assert true >= 0.8

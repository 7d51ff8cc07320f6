import dataclasses
import gc
import weakref

import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app.readers.table import RawTable
from analysis_lib.errors import quietly
from tests.cohorts import (
    cohort_of,
    lung_cohort,
    lung_frame,
    random_frame,
    worked_cohort,
    write_study,
)


def test_rows_leave_before_small_centers_and_are_counted(lung):
    assert lung.exclusions.table().to_numpy().tolist() == [[0, 228], [2, 226], [10, 216]]
    assert lung.exclusions.missing_by_variable[["inst", "ph_ecog", "age"]].tolist() == [1, 1, 0]
    assert "2 with a missing value" in repr(lung)


def test_follow_up_is_cut_at_the_horizon():
    frame = pd.DataFrame({"center": list("aabb"), "time": [0, 5, 5.5, 3], "event": [1, 1, 1, 0]})
    cohort = cohort_of(frame, [], horizon=5)
    assert cohort.time.tolist() == [0, 5, 5, 3]
    assert cohort.event.tolist() == [True, True, False, False]
    assert cohort.lost.tolist() == [False, False, False, True]


def test_ids_are_text_in_natural_order():
    ids = ["010001", 3.0, "3", 10, " C10", "C2", "NA"]
    frame = pd.DataFrame({"center": ids, "time": 1, "event": 1})
    assert list(cohort_of(frame, [], horizon=1).centers) == ["3", "10", "010001", "C2", "C10", "NA"]


def test_text_becomes_indicators_against_the_reference():
    assert cohort_of(random_frame(0)).design.names == ["x", "group[b]", "group[c]"]
    chosen = cohort_of(random_frame(0), [al.Variable("group", reference="c")])
    assert chosen.design.names == ["group[a]", "group[b]"]


def test_a_cohort_is_immutable_and_fits_once():
    frame = random_frame(0)
    cohort = cohort_of(frame)
    frame.loc[:, ["x", "time"]] = 0.0
    assert cohort.patients["x"].std() > 0
    assert cohort.stratified_fit is cohort.stratified_fit
    with pytest.raises(dataclasses.FrozenInstanceError):
        cohort.horizon = 3
    with pytest.raises(ValueError, match="read-only"):
        cohort.time[0] = 3


def test_heavy_losses_are_a_caution():
    assert "over 10% of their rows" in worked_cohort().cautions[0]
    frame = lung_frame()
    frame.loc[frame.index[frame["inst"] == 1][:5], "age"] = np.nan
    with pytest.warns(al.DataWarning, match=r"over 10%.*: 1\."):
        lung_cohort(frame)


@pytest.mark.parametrize(
    ("column", "rows", "value", "message"),
    [
        ("time", [3, 8], -1, r"'time' has negative times: '-1' in rows 3, 8"),
        ("time", [3], np.inf, r"'time' has infinite values: 'inf' in row 3"),
        ("status", [4], 2, r"'status' has more than two event codes \(0, 1, 2\).*row 4"),
        ("status", slice(None), 0, r"'status' has no events"),
        ("inst", slice(None), 1, r"At least two centers"),
        ("age", [7], "old", r"'age' has text that is not a number: 'old' in row 7"),
        ("sex", slice(None), 1, r"'sex' is constant"),
    ],
)
def test_bad_values_are_named(column, rows, value, message):
    frame = lung_frame().astype({column: object if isinstance(value, str) else float})
    frame.loc[rows, column] = value
    with pytest.raises(al.InputError, match=message):
        lung_cohort(frame)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariates": ["agee"]}, "no column 'agee'. Did you mean 'age'"),
        ({"covariates": ["age", "time"]}, "'time' is used twice"),
        ({"horizon": 5000}, "beyond everyone's follow-up"),
        ({"horizon": -1}, "horizon must be a number above 0"),
        ({"ties": "exact"}, "ties must be one of 'efron', 'breslow'"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(al.InputError, match=message):
        lung_cohort(**change)


def test_events_coded_one_and_two_must_be_declared(lung):
    frame = lung_frame().eval("status = status + 1")
    with pytest.raises(al.InputError, match=r"ambiguous event codes \(1, 2\).*event_values"):
        lung_cohort(frame)
    assert (lung_cohort(frame, event_values=[2]).event == lung.event).all()


def test_numbers_held_as_objects_are_numbers(lung):
    assert lung_cohort(lung_frame().astype(object)).design.names == lung.design.names


def test_a_cohort_and_its_file_are_freed_as_soon_as_they_are_dropped(tmp_path):
    """Simulations make thousands, and the command collects garbage seldom."""
    gc.collect()
    gc.disable()
    try:
        before = sum(type(thing) is RawTable for thing in gc.get_objects())
        al.load_study(write_study(tmp_path))
        assert sum(type(thing) is RawTable for thing in gc.get_objects()) == before
        cohort = cohort_of(random_frame(0))
        for metric in (al.smr, al.excess_survival, al.srr, al.funnel, al.follow_up_funnel):
            metric(cohort)
        still_there = weakref.ref(cohort)
        del cohort
        assert still_there() is None
    finally:
        gc.enable()


def test_using_a_cohort_never_changes_what_it_says():
    frame = random_frame(0, n=900)
    frame.loc[0, "x"], frame.loc[1:40, "group"] = 999, None
    with quietly():
        used, fresh = cohort_of(frame), cohort_of(frame)
    al.stress_test(used), al.optn_2022(used, early=3, late=10), al.shuffled_flag_rates(used, 1)
    al.expected_events(used)[:] = 0
    assert used.cautions == fresh.cautions != ()
    pd.testing.assert_frame_equal(al.smr(used), al.smr(fresh))
    with pytest.raises(AttributeError):
        used.horizon = 5

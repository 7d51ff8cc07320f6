"""Competing events, delayed entry and excess lifetime."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import analysis_lib as al
from analysis_lib.app.validation.studies import stored
from tests.cohorts import (
    LUNG_STUDY,
    cohort_of,
    five_patients,
    further_lung,
    lung_cohort,
    random_frame,
    seeds,
    write_study,
)
from tests.r_results_further import COMPETING, DELAYED, LUNG

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")
DATED = "{data: lung.csv, center: center, horizon: 30, min_center_size: 1, covariates: [], %s}"


def close(column, expected):
    return column.tolist() == pytest.approx(list(expected), rel=1e-6, abs=1e-9)


def competing(frame):
    return cohort_of(frame, [], 4, competing_values=[2])


def test_lifetime_by_hand():
    """A's hazard steps by 1/2 at time 1 and by 1 at time 3. B's only step is at the horizon."""
    table, area = al.excess_lifetime(five_patients()), 1 + 2 * np.exp(-0.5) + np.exp(-1.5)
    assert close(table["lifetime"], [area, 4])
    assert close(table["estimate"], [(area - 4) / 2, (4 - area) / 2])
    assert close(table["se"], [(area - 1) * np.sqrt(2) / 4 / 2] * 2)


def test_lifetime_against_r(lung):
    table = al.excess_lifetime(lung, rule="published")
    assert close(table["lifetime"], LUNG["lifetime"])
    assert close(table["estimate"], LUNG["excess_lifetime"])
    assert close(table["se"], LUNG["excess_lifetime_se"])
    assert close(table["upper"], table["estimate"] + 1.959963984540054 * table["se"])


def test_incidence_by_hand():
    """In A, 3/4 outlast a competing event, one of them is censored, and one of two then fails."""
    frame = pd.DataFrame({"center": list("AAAABB"), "time": [1, 2, 3, 4, 1, 4]})
    cohort = competing(frame.assign(event=[2, 0, 1, 0, 1, 0]))
    assert close(al.excess_incidence(cohort)["incidence"], [3 / 8, 1 / 2])
    assert close(al.weighted_incidence(cohort, times=[2, 4])["A"], [0, 3 / 8])
    assert al.follow_up_funnel(cohort)["observed"].tolist() == [1, 0]
    assert close(al.describe.incidence(cohort).iloc[-1], [1 / 6 + 4 / 6 / 3, 1 / 6])


def test_competing_events_against_r(tmp_path):
    text = LUNG_STUDY.replace("status", "kind") + "competing_values: 2"
    cohort = al.load_study(write_study(tmp_path, text, further_lung())).cohort
    table = al.excess_incidence(cohort, 2, rule="published")
    assert close(table["incidence"], COMPETING["incidence"])
    assert close(table["se"], COMPETING["se"])
    assert close(al.smr(cohort)["expected"], COMPETING["smr_expected"])
    assert close(al.funnel(cohort, rule="published")["expected"], COMPETING["funnel_expected"])


@given(seed=seeds)
def test_the_ratios_are_cause_specific_and_the_intervals_agree_with_the_flags(seed):
    frame = random_frame(seed, n=400)
    rival = frame["event"] & (frame.index % 3 == 0)
    cohort = cohort_of(frame.assign(event=frame["event"] + rival * 1), competing_values=[2])
    censored = cohort_of(frame.assign(event=frame["event"] & ~rival))
    for metric in (al.smr, al.srr):
        assert close(metric(cohort)["estimate"], metric(censored)["estimate"])
    for table in (al.excess_incidence(cohort, alpha=0.3), al.excess_lifetime(censored, alpha=0.3)):
        table = table.query("flag != 'not evaluable'")
        assert ((table["lower"] > 0) | (table["upper"] < 0)).equals(table["flag"] != "as expected")
        assert table["corrected"].between(table["lower"], table["upper"]).all()


def test_unequal_competing_rates_flag_neither_follow_up_nor_the_smr():
    rng, center = np.random.default_rng(0), np.repeat(np.arange(60), 400)
    times = rng.exponential([10, 10, 1], (len(center), 3))
    times[:, 2] *= rng.lognormal(1.5, 0.7, 60)[center]
    frame = pd.DataFrame(
        {"center": center, "time": times.min(axis=1), "event": times.argmin(axis=1)}
    )
    cohort = cohort_of(frame, [], 1, competing_values=[2])
    for metric in (al.follow_up_funnel, al.smr):
        assert (metric(cohort)["flag"] != "as expected").sum() <= 7
    as_censored = cohort_of(frame.eval("event = event == 1"), [], 1)
    assert (al.follow_up_funnel(as_censored)["flag"] != "as expected").sum() > 25


def test_competing_dates(tmp_path):
    frame = pd.DataFrame({"center": list("AABB"), "start": "2020-01-01", "seen": "2020-03-01"})
    frame["failed"] = ["2020-01-11", "2020-01-21", None, "2020-01-05"]
    frame["died"] = ["2020-01-06", "2020-01-21", None, None]
    dates = "dates: {start: start, events: failed, competing: %s, last_follow_up: seen}"
    study = al.load_study(write_study(tmp_path, DATED % (dates % "died"), frame))
    assert study.cohort.time.tolist() == [5, 20, 30, 4]
    assert (study.cohort.event + 2 * study.cohort.competing).tolist() == [2, 1, 0, 1]
    assert "share a date, the event counts" in study.notices[0]
    with pytest.raises(al.InputError, match="'failed' is both the event and a competing event"):
        al.load_study(write_study(tmp_path, DATED % (dates % "failed"), frame))


def test_delayed_entry_by_hand():
    """At time 2 three are at risk, since entry at 2 is too late for it. At time 3 three again."""
    rows = [("A", 0, 2, 1), ("A", 2, 3, 1), ("B", 0, 4, 0), ("B", 1, 4, 0), ("B", 4, 9, 1)]
    frame = pd.DataFrame(rows, columns=["center", "entry", "time", "event"])
    cohort = cohort_of(frame, [], 4, entry="entry")
    assert close(al.smr(cohort)["expected"], [2 / 3, 4 / 3])
    assert "1 with no follow-up between their entry and the horizon" in str(cohort.exclusions)


def test_delayed_entry_against_r(tmp_path):
    study = al.load_study(write_study(tmp_path, LUNG_STUDY + "entry: entry", further_lung()))
    table = al.smr(study.cohort)
    assert all(close(table[name], DELAYED[name]) for name in ("n", "observed", "expected"))
    assert (
        "an entry after the exit in 'time', and such rows are left out: lines" in study.cautions[0]
    )


@given(seed=seeds)
def test_splitting_follow_up_in_two_changes_nothing(seed):
    frame = random_frame(seed).assign(entry=0)
    long = frame["time"] > 3
    parts = [frame[~long], frame[long].assign(time=3, event=False), frame[long].assign(entry=3)]
    split = cohort_of(pd.concat(parts, ignore_index=True), entry="entry")
    for benchmark in ("stratified", "pooled"):
        assert close(
            al.smr(split, benchmark)["expected"], al.smr(cohort_of(frame), benchmark)["expected"]
        )


def test_periods_that_adjoin_share_out_every_event(lung):
    def events(period):
        return lung_cohort(
            further_lung(), start="start", period=period, min_center_size=1
        ).event.sum()

    day = further_lung().eval("died = status == 1").query("died and time < 300").iloc[9]
    last = day["start"] + pd.Timedelta(days=day["time"])
    for split in (last, last - pd.Timedelta(days=1)):
        parts = events({"to": split}), events({"from": split + pd.Timedelta(days=1)})
        assert sum(parts) == events(None)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("entry: late", "'late' has an entry after the exit in 'time'.* in lines 2, 3"),
        ("start: start\nperiod: {from: 2021-01-01, to: 2020-01-01}", "`period` is empty"),
        ("start: start\nperiod: {from: 2010-01-01, to: 2011-01-01}", "`period` is empty"),
        ("period: {from: 2020-01-01}", "needs the key `start`"),
        ("event_values: [1]\ncompeting_values: [1]", "both the event and a competing event"),
    ],
)
def test_bad_input(tmp_path, lines, message):
    with pytest.raises(al.InputError, match=message):
        al.load_study(
            write_study(tmp_path, LUNG_STUDY + lines, further_lung().eval("late = time + 1"))
        )


@pytest.mark.parametrize(
    "method",
    [
        *(
            al.excess_survival,
            al.excess_lifetime,
            al.excess_incidence,
            al.weighted_survival,
            al.srr,
        ),
        *(al.funnel, al.follow_up_funnel, al.pseudo_observations, al.risk_standardized_rate),
        *(al.rank_intervals, al.calibrate),
    ],
)
def test_what_cannot_allow_for_delayed_entry_says_so(method):
    with pytest.raises(al.InputError, match="followed from time 0"):
        method(lung_cohort(further_lung(), entry="entry"))


@pytest.mark.parametrize(
    "method", [al.excess_survival, al.expected_survival, al.pseudo_observations]
)
def test_survival_is_refused_when_an_event_competes(method):
    frame = further_lung().eval("status = kind")
    with pytest.raises(al.InputError, match="Use `excess_incidence`"):
        method(lung_cohort(frame, competing_values=[2]))


def test_the_stored_run_meets_the_targets():
    """This checks a committed table, and no code. nbval ties the two by a few live replicates."""
    friendly = stored("other_outcomes").query("registry == 'Friendly'")[["better", "worse"]]
    assert friendly.shape == (4, 2)
    assert friendly.stack().between(0.02, 0.03).all()

"""Appeals: each fault of recording undoes its false flags, and leaves a true one firm."""

import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app.validation import recording
from analysis_lib.app.validation.studies import stored
from analysis_lib.metrics import appeals
from tests.cohorts import cohort_of

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")


def registry(seed=0, centers=20, size=500, worse=1.0):
    """Center 0 has the hazard ratio `worse`. The horizon is 10, and a fifth have the event."""
    rng = np.random.default_rng(seed)
    center = np.repeat(range(centers), size)
    x, group = rng.normal(size=len(center)), rng.choice(list("abc"), len(center))
    risk = np.exp(0.6 * x + 0.8 * (group == "b")) * np.where(center == 0, worse, 1)
    failure = rng.exponential(65 / risk)
    columns = {"center": center, "time": failure.clip(max=12), "event": failure < 12}
    return pd.DataFrame(columns | {"x": 10 + x, "group": group})


def first(frame, metric="smr", **settings):
    return al.stress_test(cohort_of(frame, **settings), metric).loc["0"]


@pytest.mark.parametrize(
    ("scenario", "ground", "finding"),
    [
        (recording.contextual, "trend", "average 'x0'"),
        (recording.registered_late, "silent_spell", "first event comes much too late"),
        (recording.early_deaths_only, "silent_spell", "last event comes much too early"),
        (recording.not_done, "recording", "the value 1 of 'x1'"),
        (recording.other_unit, "recording", "low values of 'x1'"),
        (recording.bad_months, "calendar", "started at the same time"),
        (recording.last_visit, "follow_up", "loses unusually many"),
        (recording.children, "overlap", "values of 'x1' that few other centers see"),
    ],
)
def test_each_ground_undoes_its_false_flags_and_says_what_to_look_into(scenario, ground, finding):
    cohort, watched = scenario(np.random.default_rng(1))
    flagged = al.stress_test(cohort)[watched].query("verdict != ''")
    assert len(flagged) > watched.sum() / 2
    undone = flagged[flagged[ground].ne(flagged["flag"]) & flagged[ground].ne("")]
    assert len(undone) >= 0.8 * len(flagged)
    assert (undone["verdict"] == "fragile").all()
    assert undone["reason"].str.contains(finding, regex=False).all()
    if ground != "calendar":
        assert al.smr(cohort)["note"][undone.index].str.contains(finding, regex=False).all()


@pytest.mark.parametrize("scenario", ["typo", "healthy_dropouts", "gaps", "sicker"])
def test_a_doubt_that_cannot_explain_a_flag_leaves_it_firm(scenario):
    cohort, watched = getattr(recording, scenario)(np.random.default_rng(1))
    assert al.stress_test(cohort)["verdict"][watched].tolist() == ["firm"] * 3


@pytest.mark.parametrize("metric", ["smr", "srr", "funnel", "excess_lifetime", "binary", "saved"])
def test_another_unit_at_one_center_is_found_for_every_kind_of_result(metric):
    frame = registry()
    model = al.saved_model(cohort_of(frame))
    frame.loc[frame["center"] == 0, "x"] *= 0.82
    if metric == "binary":
        cohort = al.Cohort.from_frame(frame, "center", None, "event", ["x", "group"])
    else:
        cohort = cohort_of(frame, benchmark_model=model if metric == "saved" else None)
    row = al.stress_test(cohort, "smr" if metric in ("binary", "saved") else metric).loc["0"]
    assert (row["flag"], row["verdict"]) == ("worse", "fragile")
    assert row["recording"] != "worse"


def test_the_bounds_for_lost_patients_by_hand():
    """Each of ten centers has 40 deaths among 400. One records some of its deaths as losses."""
    place = np.tile(range(400), 10)
    frame = pd.DataFrame({"center": np.repeat(range(10), 400), "event": place < 40})
    frame["time"] = np.where(frame["event"], 1 + place / 5, 10)
    settings = {"covariates": [], "repeated_rows": "real"}
    own = frame["center"] == 0
    hidden = own & (place < 40) & (place % 4 > 0)
    row = first(frame.assign(event=frame["event"] & ~hidden), **settings)
    assert (row["flag"], row["follow_up"]) == ("better", "as expected")
    # The same, if their outcome is left blank.
    row = first(frame.assign(event=frame["event"].mask(hidden)), **settings)
    assert (row["flag"], row["follow_up"]) == ("better", "as expected")
    assert "no known outcome" in row["note"]
    # Eight lost patients cannot make up for 30 deaths too few.
    spared = frame.assign(event=frame["event"] & ~hidden, time=frame["time"].mask(hidden, 10))
    spared.loc[own & (place >= 392), "time"] = 5
    assert first(spared, **settings)[["follow_up", "verdict"]].tolist() == ["better", "firm"]


@pytest.mark.parametrize(("worse", "verdict"), [(1, "fragile"), (2.5, "firm")])
def test_repeated_rows_are_left_out(worse, verdict):
    frame = registry(worse=worse)
    deaths = frame[(frame["center"] == 0) & frame["event"]]
    row = first(pd.concat([frame, deaths[:60]], ignore_index=True))
    assert "rows repeat" in row["note"]
    assert row["flag"] == "worse"
    assert (row["doubtful_rows"] == "worse") == (row["verdict"] == "firm") == (verdict == "firm")


def test_a_note_that_no_appeal_settles_still_bars_a_firm_flag():
    frame = registry(worse=3)
    assert first(frame)["verdict"] == "firm"
    row = first(frame.assign(center=frame["center"].astype(str).replace("1", "00")))
    assert row["verdict"] == "fragile"
    assert "looks like another center's" in row["reason"]


def test_no_appeal_depends_on_the_order_of_the_rows():
    frame = registry(worse=1.5).eval("x = x - 2 * (center == 1)")
    columns = ["verdict", "reason", "note", *appeals.GROUNDS]
    one, two = (
        al.stress_test(cohort_of(each)) for each in (frame, frame.sample(frac=1, random_state=0))
    )
    assert one[columns].equals(two[columns])


def test_one_function_adds_an_appeal(monkeypatch):
    monkeypatch.setitem(appeals.GROUNDS, "tripled", None)  # so that it is removed afterwards

    @appeals.appeal(lost="if thrice as much is expected", name="Tripled", meaning="A toy.")
    def tripled(case):
        yield case.times(np.full(20, 3))

    row = first(registry(worse=3))
    assert row[["tripled", "verdict"]].tolist() == ["as expected", "fragile"]
    assert row["reason"] == "The flag is lost if thrice as much is expected."


def test_the_stored_run_meets_the_targets():
    """This checks a committed table, and no code. nbval ties the two by a few live replicates."""
    table = stored("unplanned_registries").set_index("number")
    assert table.filter(like="F", axis=0)["firm"].max() <= 0.05
    assert table.query("metric == 'smr'")["firm"][["B1", "B2", "B3", "B4"]].min() >= 0.9

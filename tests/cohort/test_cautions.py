"""What cannot be meant is named, can be declared real, and ordinary data raise nothing."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import analysis_lib as al
from analysis_lib.app.resources import EXAMPLES, SYNTHETIC
from analysis_lib.patients.events import says_event, suggests_reverse
from tests.cohorts import cohort_of, random_frame, seeds
from tests.studies import DATES, cohort_from, registry, study_of, write


def only(cautions):
    assert len(cautions) == 1, cautions
    return cautions[0]


class TestWhichValueIsTheEvent:
    @pytest.mark.parametrize("labels", [{1: "Censored"}, {0: "Died"}, {0: "tot", 1: "lebend"}])
    def test_labels_that_say_the_reverse_are_an_error_until_settled(self, tmp_path, labels):
        frame = registry().eval("status = 1 - status")
        data = write(frame, tmp_path / "d.sav", variable_value_labels={"status": labels})
        with pytest.raises(al.InputError, match=r"labels say the reverse.*event_values"):
            study_of(data)
        assert (
            study_of(data, "event_values: [0]").cohort.full_event.sum()
            == (frame["status"] == 0).sum()
        )
        assert study_of(data, "event_values: [1]").cautions == ()

    @pytest.mark.parametrize("label", ["Not alive", "Death with functioning graft", "Non-survivor"])
    def test_labels_that_only_look_like_alive(self, label):
        assert says_event(label) is True

    @pytest.mark.parametrize(
        "name", ["CNSR", "PUF_VITAL_STATUS", "isAlive", "censored", "event_free"]
    )
    def test_a_name_that_suggests_the_reverse_is_a_caution(self, tmp_path, name):
        frame = registry().rename(columns={"status": name})
        with pytest.warns(al.DataWarning, match=f"'{name}' was read with 1 as the event"):
            al.Cohort.from_frame(frame, "center", "days", name)
        data, renamed = (
            write(frame, tmp_path / "d.csv"),
            f"variables: {{status: {{column: {name}}}}}\n",
        )
        assert "event_values: [0]" in only(study_of(data, renamed).cautions)
        assert study_of(data, renamed + "event_values: [1]").cautions == ()

    @pytest.mark.parametrize("name", ["death_censored_graft_failure", "GSTATUS_KI", "surv_status"])
    def test_ordinary_names_are_none(self, name):
        assert not suggests_reverse(name)

    def test_check_says_it_with_the_label_and_the_count(self, tmp_path, cli):
        frame, labels = registry(), {"status": {0: "Alive", 1: "Dead"}}
        study = study_of(write(frame, tmp_path / "d.sav", variable_value_labels=labels))
        sentence = f"{frame['status'].sum()} events. The column 'status' marks them with 1 (Dead)"
        assert sentence in cli("check", study.path).stdout


@pytest.mark.parametrize(
    ("column", "value", "rows", "words"),
    [
        ("age", 999, 1, "missing code"),
        ("age", -9, 30, "missing code"),
        ("age", 99, 12, "missing code"),
        ("urea", 99.9, 2, "missing code"),
        ("days", 9999, 3, "missing code"),
        ("urea", 412, 2, "sway the risk model"),
        ("age", 230, 1, "one patient dominates"),
    ],
)
def test_a_number_that_cannot_be_meant(tmp_path, column, value, rows, words):
    frame = registry(1)
    frame.loc[10 : 9 + rows, column] = value
    caution = only(cohort_from(frame).cautions)
    assert all(part in caution for part in (f"'{column}'", words, "`real", " 10"))
    # If an age of 230 is real, the risk is no straight line in age, and the search says so.
    left = cohort_from(frame, real={column: [value]}).cautions
    assert ["misses a curve in 'age'" in each for each in left] == [True] * (value == 230)
    data = write(frame, tmp_path / "d.csv")
    assert " 12" in only(study_of(data).cautions)
    assert study_of(data, f"variables: {{{column}: {{real: [{value}]}}}}").cautions == left


def test_a_code_is_seen_before_it_is_derived_from(tmp_path):
    frame = registry().eval("height = 150 + age / 2").eval("weight = 50 + 5 * urea")
    frame.loc[5, "height"] = 999
    more = "variables: {bmi: {derive: {bmi: {height: height, weight: weight}}}}"
    assert (
        "'height' has 999"
        in study_of(write(frame, tmp_path / "d.csv"), more, covariates="bmi").cautions[0]
    )


@pytest.mark.parametrize("ending", [".csv", ".parquet"])
@pytest.mark.parametrize(
    ("column", "date", "words"),
    [
        ("start", "1899-12-30", "placeholders"),
        ("start", "1970-01-01", "placeholders"),
        ("start", "1916-04-05", "decades from"),
        ("seen", "9999-12-31", "in the future"),
    ],
)
def test_a_date_that_cannot_be_meant(tmp_path, ending, column, date, words):
    frame = registry().astype({column: "datetime64[s]"})
    frame.loc[frame.index[frame["status"] == 0][:2], column] = np.datetime64(date)
    data = write(frame, tmp_path / f"d{ending}")
    assert words in only(study_of(data, outcome=DATES).cautions)
    assert study_of(data, f"variables: {{{column}: {{real: {date}}}}}", DATES).cautions == ()
    gone = study_of(data, f"variables: {{{column}: {{missing: {date}}}}}", DATES)
    assert (len(gone.cohort), gone.cautions) == (358, ())


@pytest.mark.parametrize("copies", [slice(0, 3), slice(0, 360, 6), slice(None)])
def test_repeated_rows(copies):
    frame = pd.concat([registry(), registry().iloc[copies]], ignore_index=True)
    assert "rows 360, 361" in only(cohort_from(frame).cautions)
    assert cohort_from(frame, repeated_rows="real").cautions == ()


@settings(max_examples=60)
@given(
    seed=seeds,
    unit=st.sampled_from([1, 30, 365]),
    n=st.sampled_from([120, 3000]),
    closed=st.booleans(),
)
def test_coarse_or_skewed_data_raise_nothing(seed, unit, n, closed):
    frame, rng = registry(seed, n), np.random.default_rng(seed)
    frame["year"] = frame["start"].dt.year
    if closed:  # everyone of one year is censored on the same day
        frame["days"] = frame["days"].where(frame["status"] == 1, (2020 - frame["year"]) * 365)
    frame["days"] = np.ceil(frame["days"] / unit) * unit
    frame["old"] = rng.random(n) < np.where(frame["center"] == "Nord", 0.9, 0.3)
    frame["waited"] = rng.exponential(400, n).round()
    for covariates in (["old"], ["old", "year", "donor"], ["age", "waited"]):
        cautions = cohort_from(frame, covariates).cautions
        # The search is a significance test, whose rate of false alarms test_firm.py measures.
        assert not [each for each in cautions if not each.startswith("The risk model misses")]


@pytest.mark.parametrize("other", ["Sud", "S\u200büd", "Süd.", "S-üd"])
def test_lookalike_centers(tmp_path, other):
    frame = registry()
    frame.loc[[1, 7], "center"] = other  # too few to be analysed
    assert "rows 1, 7" in only(cohort_from(frame).cautions)
    data = write(frame, tmp_path / "d.csv")
    united = study_of(data, f'variables: {{center: {{same: {{Süd: "{other}"}}}}}}')
    assert (len(united.cohort), united.cautions) == (360, ())
    assert study_of(data, "variables: {center: {real: Süd}}").cautions == ()


def test_leading_zeros_look_alike_and_other_numbers_do_not():
    def cautions(*ids):
        return cohort_from(registry().assign(center=np.resize(ids, 360))).cautions

    assert "'007' / '7'" in only(cautions("007", "7", "70"))
    assert cautions("1-12", "11-2", "10", "100", "C1", "C10") == ()


@pytest.mark.parametrize(
    ("more", "key"),
    [
        ("include: {center: {is_not: [Nrd]}}", "include.center"),
        ("include: {center: {is: [East, West, Nrd]}}", "include.center"),
        ("variables: {age: {missing: [999]}}", "variables.age.missing"),
        (
            "variables: {center: {recode: {N: Nrd, E: East}, other: Rest}}",
            "variables.center.recode",
        ),
        ("event_values: [1, 11]", "event_values"),
    ],
)
def test_a_code_that_matches_no_row(tmp_path, more, key):
    caution = only(study_of(write(registry(), tmp_path / "d.csv"), more).cautions)
    assert f"Key `{key}` has a code that matches no row" in caution


def test_a_code_among_excluded_rows_or_declared_real_is_no_caution(tmp_path):
    frame = registry()
    frame.loc[0, "age"] = 999
    more = "include: {center: {is_not: [Nord, Cape]}}\n"
    more += "variables: {age: {missing: 999}, center: {real: Cape}}"
    assert study_of(write(frame, tmp_path / "d.csv"), more).cautions == ()


def test_costly_gaps_name_the_variables_and_the_remedies():
    frame = registry()
    frame.loc[:23, "urea"], frame.loc[30, "age"] = np.nan, np.nan
    caution = only(cohort_from(frame).cautions)
    assert "over 5% of the rows, most of them in 'urea'. " in caution
    assert "missing_covariates" in caution


def test_the_shipped_studies_raise_none_of_these(kidney):
    assert kidney.cautions == al.load_study(EXAMPLES / "lung.yml").cautions == ()
    assert al.load_rates_study().cautions == ()
    with pytest.warns(al.DataWarning):
        assert "Sør" in only(al.load_study(SYNTHETIC / "liver.yml").cautions)


def test_a_level_with_a_stray_stop_is_a_caution():
    frame = random_frame(0)
    frame.loc[frame.index[frame["event"] & (frame["time"] < 5)][:2], "group"] = "b."
    with pytest.warns(al.DataWarning, match="a final stop.*'b' / 'b.'"):
        cohort_of(frame)

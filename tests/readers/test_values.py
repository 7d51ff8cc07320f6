"""A value means the same whatever the file's format."""

import tempfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import analysis_lib as al
from analysis_lib.app.readers.dates import MONTHS, DateReader, date_parts
from analysis_lib.app.readers.options import ReadOptions
from tests.cohorts import seeds
from tests.studies import DATES, assert_same, cohort_from, registry, study_of, write

DONORS = {1: "Brain death", 2: "Living", 3: "Circulatory"}
STATUS = {0: "Alive", 1: "Dead"}


def labelled(frame, path, **labels):
    """With the format's own labels, or as SRTR writes them in text."""
    if path.suffix in (".dta", ".sav"):
        whole = {name: frame[name].astype("Int32").astype(object) for name in labels}
        frame = frame.assign(**whole) if path.suffix == ".dta" else frame
        return write(
            frame.drop(columns=["start", "seen", "died"]), path, variable_value_labels=labels
        )
    inline = {
        n: frame[n].map({k: f"{k}: {v}" for k, v in book.items()}) for n, book in labels.items()
    }
    return write(frame.assign(**inline), path)


@settings(max_examples=40)
@given(
    seed=seeds,
    ending=st.sampled_from([".dta", ".sav", ".csv", ".parquet"]),
    by_label=st.booleans(),
    gap=st.booleans(),
    key=st.sampled_from(["is", "is_not", "missing", "recode", "reference", "none"]),
    declared=st.booleans(),
)
def test_codes_and_labels_work_in_every_key(seed, ending, by_label, gap, key, declared):
    frame = registry(seed)
    if gap:
        frame.loc[3, "donor"] = np.nan
    one, two, three = DONORS.values() if by_label else DONORS
    kind = "type: category" if declared else "label: Donor"
    more = {
        "is": f"include: {{donor: {{is: [{one}, {three}]}}}}\nvariables: {{donor: {{{kind}}}}}",
        "is_not": f"include: {{donor: {{is_not: {two}}}}}\nvariables: {{donor: {{{kind}}}}}",
        "missing": f"variables: {{donor: {{missing: {two}, {kind}}}}}",
        "recode": f"variables: {{donor: {{recode: {{A: {one}, B: {two}, C: {three}}}}}}}",
        "reference": f"variables: {{donor: {{reference: {two}}}}}",
        "none": "",
    }[key] + f"\nevent_values: [{'Dead' if by_label else 1}]"
    with tempfile.TemporaryDirectory() as folder:
        data = labelled(frame, Path(folder) / f"d{ending}", donor=DONORS, status=STATUS)
        study = study_of(data, more, covariates="age, donor")
    if key in ("is", "is_not"):
        frame = frame[frame["donor"].isin([1, 3])]
    elif key == "missing":
        frame["donor"] = frame["donor"].replace(2, np.nan)
    assert_same(study, frame.assign(donor=frame["donor"].map(DONORS)), ["age", "donor"])
    assert study.notices == ()
    if key == "reference":
        assert "Living" in study.cohort.design.references["donor"]


def test_a_rule_sees_the_levels_of_a_recode_and_the_codes_behind_them(tmp_path):
    frame = registry()
    data = labelled(frame, tmp_path / "d.dta", donor=DONORS)
    recode = "variables: {donor: {recode: {Deceased: [1, 3], Alive: 2}}}\n"
    for name in ("Alive", "Living", 2):
        study = study_of(data, recode + f"include: {{donor: {{is_not: {name}}}}}")
        assert (len(study.cohort), study.notices) == ((frame["donor"] != 2).sum(), ())


def test_a_name_that_is_both_a_code_and_a_label_is_a_caution(tmp_path):
    data = labelled(registry(), tmp_path / "d.dta", donor={1: "0", 2: "1", 3: "2"})
    assert "taken as the code" in study_of(data, "include: {donor: {is: 1}}").notices[0]


def test_labels_for_only_some_codes_are_a_caution(tmp_path):
    data = labelled(registry(), tmp_path / "d.sav", donor={1: "a", 2: "b"}, age={80: "Unknown"})
    notices = study_of(data, covariates="age, donor").notices
    assert "'donor' has labels for only some" in notices[0]
    assert "'age' has the code 80 (Unknown)" in notices[1]


@pytest.mark.parametrize(("ending", "code"), [(".sav", "9"), (".dta", ".a"), (".dta", "Refused")])
def test_declared_missing_codes_reach_the_study(tmp_path, ending, code):
    frame = registry().drop(columns=["start", "seen", "died"]).astype({"urea": object})
    stored = 9 if ending == ".sav" else "a"
    frame["donor"] = frame["donor"].astype(object).mask(frame.index % 4 == 0, stored)
    frame.loc[:4, "urea"] = 99.0 if ending == ".sav" else "b"
    if ending == ".sav":
        frame = frame.infer_objects()
        declared = {"missing_ranges": {"donor": [9], "urea": [{"lo": 90, "hi": 100}]}}
    else:
        declared = {"missing_user_values": {"donor": ["a"], "urea": ["b"]}}
    labels = {"donor": DONORS | {stored: "Refused"}}
    data = write(frame, tmp_path / f"d{ending}", variable_value_labels=labels, **declared)
    plain = study_of(data, covariates="urea, donor").cohort
    assert plain.exclusions.missing_by_variable[["urea", "donor"]].tolist() == [5, 90]
    assert plain.design.names == ["urea", "donor[Living]", "donor[Circulatory]"]
    recode = f"variables: {{donor: {{recode: {{Known: [1, 2, 3], Unknown: {code}}}}}}}"
    assert len(study_of(data, recode, covariates="age, donor").cohort) == 360
    assert (
        len(study_of(data, f"include: {{donor: {{is_not: {code}}}}}", covariates="age").cohort)
        == 270
    )


SECONDS = 86_400
FORMATS = [
    *[
        (".dta", f, "1960-01-01", 1)
        for f in ("%td", "%tdDD/NN/CCYY", "%-tdMon_dd,_CCYY", "%dD_m_Y")
    ],
    *[(".dta", f, "1960-01-01", 1000 * SECONDS) for f in ("%tc", "%tCCCYY.NN.DD_HH:MM")],
    *[
        (".sav", f, "1582-10-14", SECONDS)
        for f in ("ADATE10", "MOYR8", "QYR8", "WKYR10", "YMDHMS20")
    ],
    *[(".xpt", f, "1960-01-01", 1) for f in ("WORDDATX18.", "MONYY7.", "YYMMDDN8.", "NLDATE20.")],
    *[
        (".xpt", f, "1960-01-01", SECONDS)
        for f in ("DTDATE9.", "E8601DN10.", "DATETIME22.3", "NLDATM30.")
    ],
]


@pytest.mark.parametrize(("ending", "display", "origin", "per_day"), FORMATS)
@settings(max_examples=2)
@given(seed=seeds)
def test_a_stored_date_format_is_obeyed(ending, display, origin, per_day, seed):
    frame, names = registry(seed), ["start", "seen", "died"]
    counts = {
        name: (frame[name].to_numpy("M8[D]") - np.datetime64(origin)) / np.timedelta64(1, "D")
        for name in names
    }
    stored = frame.assign(**{name: (days + 0.5) * per_day for name, days in counts.items()})
    with tempfile.TemporaryDirectory() as folder:
        data = write(
            stored, Path(folder) / f"d{ending}", variable_format=dict.fromkeys(names, display)
        )
        study = study_of(data, "include: {start: {min: 2015-06-01}}", DATES)
    assert_same(study, frame[frame["start"] >= "2015-06-01"])
    assert study.notices == ()


@pytest.mark.parametrize(("period", "first_day"), [("tw", "W"), ("tm", "M"), ("tq", "Q")])
def test_statas_coarse_dates_are_converted_with_a_notice(tmp_path, period, first_day):
    frame = registry()
    periods = dict.fromkeys(["start", "seen", "died"], period)
    frame.to_stata(data := tmp_path / "d.dta", convert_dates=periods, version=118)
    study, theirs = study_of(data, outcome=DATES), pd.read_stata(data)
    assert study.cohort.full_time.tolist() == (theirs["seen"] - theirs["start"]).dt.days.tolist()
    assert f"(%{period})" in study.notices[0]


def test_a_stored_duration_is_not_taken_for_days(tmp_path):
    frame = registry().eval("days = days * 86400")
    with pytest.raises(al.InputError, match="'days' holds dates or durations"):
        study_of(write(frame, tmp_path / "d.sav", variable_format={"days": "DTIME12"}))


@pytest.mark.parametrize(
    ("text", "month"),
    [
        ("3. März 2020", 3),
        ("3-Mrz-2020", 3),
        ("1er août 2020", 8),
        ("14 juil. 2020", 7),
        ("martes, 3 de diciembre de 2020", 12),
        ("1° maggio 2020", 5),
        ("03OKT2020", 10),
        ("3 mei 2020", 5),
        ("3 de outubro de 2020", 10),
        ("3 października 2020", 10),
    ],
)
def test_european_month_names(text, month):
    assert (MONTHS[date_parts(text)["month"]], date_parts(text)["year"]) == (month, "2020")


def test_words_before_a_date_are_not_passed_over():
    assert date_parts("before 2020-01-03") == date_parts("mar 5") == {}


def test_date_columns_settle_their_order_together():
    columns = [pd.Series(["01/02/2020", f"{day}/02/2020"], dtype="string") for day in (13, 14)]
    dates = DateReader(ReadOptions(), lambda: columns, []).read(columns[0])
    assert dates.dt.month.tolist() == [2, 2]


def test_long_ids_and_decimals_keep_their_digits(tmp_path):
    frame = registry()
    ids = pd.array(2**53 + pd.factorize(frame["center"])[0], dtype="Int64")
    stored = frame.assign(
        center=pd.Series(ids).mask(frame.index == 0),
        status=[Decimal(s).quantize(Decimal("1e-10")) for s in frame["status"]],
        urea=[Decimal(f"{u:.3f}") + Decimal("0.001") for u in frame["urea"]],
    )
    data = write(stored, tmp_path / "d.parquet")
    study = study_of(data, f"variables: {{center: {{missing: {2**53 + 1}}}}}")
    assert list(study.cohort.centers) == [str(2**53 + k) for k in (0, 2, 3, 4, 5)]
    kept = frame[(frame.index > 0) & (frame["center"] != "Süd")]
    assert np.allclose(study.cohort.patients["urea"], kept["urea"] + 0.001)
    assert study.cohort.full_event.sum() == kept["status"].sum()


@pytest.mark.parametrize("ending", [".parquet", ".dta"])
def test_single_precision_numbers_are_the_decimals_that_were_typed(tmp_path, ending):
    frame, data = registry(), tmp_path / f"d{ending}"
    single = frame.astype({"urea": np.float32})
    single.to_stata(data, version=118) if ending == ".dta" else single.to_parquet(data)
    assert study_of(data).cohort.patients["urea"].tolist() == frame["urea"].tolist()


class TestDecimalMarks:
    def load(self, folder, cells, more="", sep="\t"):
        frame = registry().assign(x=np.resize(cells, 360))
        study = study_of(write(frame, folder / "d.csv", sep=sep), more, covariates="x")
        return study.cohort.patients["x"].tolist()[: len(cells)], study.notices

    @pytest.mark.parametrize(
        ("cells", "numbers"),
        [
            (["1.420", "0.800"], [1.42, 0.8]),
            (["1.420", "800,5"], [1420, 800.5]),
            (["1,420", "0,8"], [1.42, 0.8]),
            (["1.420", "2.300.000"], [1420, 2_300_000]),
        ],
    )
    def test_the_columns_own_evidence_decides(self, tmp_path, cells, numbers):
        assert self.load(tmp_path, cells) == (numbers, ())

    def test_a_point_beside_hundreds_is_ambiguous_until_declared(self, tmp_path):
        with pytest.raises(al.InputError, match=r"'x' has ambiguous numbers.*decimal"):
            self.load(tmp_path, ["2.750", "950"], sep=",")
        declared = 'variables: {x: {decimal: ","}}'
        assert self.load(tmp_path, ["2.750", "950"], declared) == ([2750, 950], ())

    def test_the_rest_of_the_file_is_followed_only_with_a_notice(self, tmp_path):
        numbers, notices = self.load(tmp_path, ["2,750", "950"])
        assert numbers == [2750, 950]
        assert "do not show which decimal mark" in notices[0]


def test_one_unit_in_every_cell(tmp_path):
    frame = registry()
    worded = frame.assign(age=frame["age"].map("{} years".format).replace("80 years", "80+ years"))
    study = study_of(write(worded, tmp_path / "d.csv"))
    assert_same(study, frame)
    assert "the unit 'year'" in study.notices[0] and "lower bound" in study.notices[1]
    with pytest.raises(al.InputError, match="'age' holds numbers with the unit 'years'"):
        cohort_from(worded)
    worded.loc[7, "age"] = "300 months"
    with pytest.raises(al.InputError, match=r"without the unit 'year'.*'300 months' in line 9"):
        study_of(write(worded, tmp_path / "d.csv"))


@given(seed=seeds)
def test_times_within_rounding_error_are_tied(seed):
    frame = registry(seed)
    frame["days"] = np.ceil(frame["days"] / 36.5) * 36.5
    noisy = frame.assign(days=(frame["days"] + frame["urea"] * 1000) - frame["urea"] * 1000)
    assert noisy["days"].nunique() > frame["days"].nunique()
    pd.testing.assert_frame_equal(al.srr(cohort_from(noisy)), al.srr(cohort_from(frame)), rtol=1e-9)

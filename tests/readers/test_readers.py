"""A cohort written in any supported form reads back as the same table."""

import gzip
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import analysis_lib as al
from analysis_lib.app.readers import read_table
from analysis_lib.app.readers.options import ReadOptions
from tests.cohorts import LUNG_STUDY, cohort_of, random_frame, seeds, write_study

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")
IDS = np.array(["007", "010001", "NA", "Zürich", "St. Mary's, East", "7"])
COMMON = "center: center\nhorizon: 10\nmin_center_size: 1\ncovariates: [x, kind]\n"
TIMES = "time: time\nevent: event\n"
DATES = "dates: {start: start, events: [died], last_follow_up: seen}\n"


def source(seed):
    frame = random_frame(seed).rename(columns={"group": "kind"})
    frame["center"], frame["x"], frame["event"] = (
        IDS[frame["center"]],
        frame["x"].round(4),
        frame["event"] * 1,
    )
    frame.loc[::50, "x"] = np.nan
    frame["start"] = pd.Timestamp("2018-01-01") + pd.to_timedelta(frame.index * 3, "D")
    frame["seen"] = frame["start"] + pd.to_timedelta(frame["time"], "D")
    frame["died"] = frame["seen"].where(frame["event"] == 1)
    return frame


def read_back(name, write, outcome, more=""):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder) / name)
        (study := Path(folder) / "study.yml").write_text(f"data: {name}\n{COMMON}{outcome}{more}")
        return al.smr(al.load_study(study).cohort)


def assert_same(table, seed):
    pd.testing.assert_frame_equal(table, al.smr(cohort_of(source(seed), ["x", "kind"])), rtol=1e-7)


@settings(max_examples=60)
@given(
    seed=seeds,
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    missing=st.sampled_from(["", ".", "NA", "#N/A"]),
    events=st.sampled_from([(0, 1), ("No", "Yes"), ("FALSE", "TRUE"), (0.0, 1.0)]),
    dates=st.sampled_from(
        [
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%d%b%Y",
            "%B %d, %Y",
            "%Y%m%d",
            "%Y-%m-%dT13:45:00Z",
            "%Y-%m-%d 23:30:00.250+01",
            "%Y-%m-%dT00:15:00-05:00[America/New_York]",
            "%Y-%m-%d+02:00",
            "%a, %d %b %Y 09:00:00 GMT",
            "%d.%m.%Y 08:15 CEST",
        ]
    ),
    outcome=st.sampled_from([TIMES, DATES]),
    untidy=st.booleans(),
    zipped=st.booleans(),
)
def test_text(seed, marks, encoding, newline, missing, events, dates, outcome, untidy, zipped):
    frame = source(seed).assign(event=lambda f: np.array(events)[f["event"]])
    if untidy:
        frame.loc[::7, "kind"] = " " + frame["kind"].str.upper()
        frame.columns = " " + frame.columns.str.upper() + " "
    lines = frame.to_csv(
        sep=marks[0], decimal=marks[1], na_rep=missing, date_format=dates, index=False
    ).splitlines()
    if untidy:
        lines = ["Registry export, 2020", "", *lines[:9], "", "  ", marks[0] * 7, *lines[9:], ""]
    content = newline.join(lines).encode(encoding)
    content = gzip.compress(content) if zipped else content
    assert_same(
        read_back("d.csv" + ".gz" * zipped, lambda p: p.write_bytes(content), outcome), seed
    )


WRITERS = {
    "d.xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "d.parquet": lambda frame, path: frame.to_parquet(path),
    "d.dta": lambda frame, path: frame.to_stata(path, version=118, convert_dates={"start": "td"}),
    "d.sav": pyreadstat.write_sav,
    "d.xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("outcome", [TIMES, DATES])
@settings(max_examples=3)
@given(seed=seeds)
def test_typed_formats(name, outcome, seed):
    assert_same(read_back(name, lambda path: WRITERS[name](source(seed), path), outcome), seed)


@pytest.mark.parametrize("outcome", [TIMES, DATES])
def test_sas7bdat(outcome):
    """No Python library writes this format. The file is `source(0)`, from R's haven::write_sas."""
    content = gzip.decompress((Path(__file__).parent / "source.sas7bdat.gz").read_bytes())
    assert_same(read_back("d.sas7bdat", lambda path: path.write_bytes(content), outcome), 0)
    with pytest.raises(al.InputError, match="truncated"):
        read_back("d.sas7bdat", lambda path: path.write_bytes(content[:-5000]), outcome)


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_typed_file(name):
    def write(path):
        WRITERS[name](source(0), path)
        path.write_bytes(path.read_bytes()[:-1001])

    with pytest.raises(al.InputError, match="truncated"):
        read_back(name, write, TIMES)


@pytest.mark.parametrize("origin", ["1960-01-01", "1899-12-30"])
def test_dates_as_day_counts(origin):
    frame = source(0)
    for name in ("start", "seen", "died"):
        frame[name] = (frame[name] - pd.Timestamp(origin)).dt.days
    rule = "include: {start: {min: 2018-01-01, max: 2020-01-01}}"
    assert_same(read_back("d.csv", frame.to_csv, DATES, rule), 0)


def test_value_labels_make_a_category():
    frame = source(0).assign(kind=lambda f: f["kind"].map({"a": 1, "b": 2, "c": 3}))
    labels = {"kind": {1: "a", 2: "b", 3: "c"}, "event": {0: "alive", 1: "dead"}}
    assert_same(
        read_back(
            "d.sav", lambda p: pyreadstat.write_sav(frame, p, variable_value_labels=labels), TIMES
        ),
        0,
    )


def test_ambiguous_dates_name_the_setting():
    frame = source(0).assign(start="01/02/2018", seen="03/04/2018", died=["03/04/2018", ""] * 120)
    with pytest.raises(al.InputError, match=r"'start' has ambiguous dates.*date_order"):
        read_back("d.csv", frame.to_csv, DATES)
    frame = frame.assign(died=["05/02/2018", ""] * 120)
    table = read_back("d.csv", frame.dropna().to_csv, DATES, "read: {date_order: day-first}")
    assert table["observed"].sum() == (frame.dropna()["died"] != "").sum()


def test_ambiguous_numbers_name_the_setting():
    frame = source(0).assign(
        x=lambda f: [f"{k % 9 + 1},{k + 100}" for k in f.index],
        time=lambda f: f["time"].astype(int),
    )
    with pytest.raises(al.InputError, match=r"'x' has ambiguous numbers.*decimal"):
        read_back("d.csv", lambda path: frame.to_csv(path, sep=";"), TIMES)


def test_two_sheets_that_both_fit_name_the_setting():
    def write(path):
        with pd.ExcelWriter(path) as book:
            source(0).to_excel(book, sheet_name="2019")
            source(1).to_excel(book, sheet_name="2020")

    with pytest.raises(al.InputError, match=r"'2019', '2020'.*sheet"):
        read_back("d.xlsx", write, TIMES)
    assert_same(read_back("d.xlsx", write, TIMES, "read: {sheet: 2020}"), 1)


def test_another_code_page_must_be_named():
    frame = source(0).replace("Zürich", "Москва")

    def write(path):
        frame.to_csv(path, encoding="cp1251")

    with pytest.raises(al.InputError, match="encoding"):
        read_back("d.csv", write, TIMES)
    assert "Москва" in read_back("d.csv", write, TIMES, "read: {encoding: cp1251}").index


def with_last_field(text, changes):
    lines = text.splitlines()
    for number, value in changes.items():
        lines[number] = lines[number].rsplit(",", 1)[0] + "," + value
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "", "is empty"),
        (lambda text: text.splitlines()[0] + "\n", "no rows"),
        (lambda text: text[:-25], "line 229 has .*truncated"),
        (lambda text: text.replace("ph.karno", "AGE ").replace("age", "Age"), "more than once"),
        (lambda text: with_last_field(text, {5: '"tall'}), "quotation mark.*line 6"),
        (lambda text: with_last_field(text, {5: '"a', 9: 'b"'}), "quotation mark.*line 6"),
        (lambda text: "x," * 30_000 + "\n1", "the limit is"),
        (lambda text: "\x03\x04\0\0" + text, "not text"),
    ],
)
def test_damaged_text(tmp_path, damage, message):
    study, data = write_study(tmp_path, LUNG_STUDY), tmp_path / "lung.csv"
    data.write_text(damage(data.read_text()))
    with pytest.raises(al.InputError, match=message):
        al.load_study(study)


def test_a_note_may_span_lines(tmp_path, lung):
    study, data = write_study(tmp_path), tmp_path / "lung.csv"
    data.write_text(with_last_field(data.read_text(), {5: '"two\nlines"'}))
    assert len(al.load_study(study).cohort) == len(lung)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_line_that_does_not_fit_is_numbered_as_in_an_editor(tmp_path, encoding, end):
    lines = [
        "A title",
        "a,b,c",
        '1,2,"three',
        "short",
        'lines"',
        "4,5,6",
        "7,8,9,10",
        *["1,2,3"] * 9,
    ]
    (data := tmp_path / "d.csv").write_bytes(end.join(lines).encode(encoding))
    with pytest.raises(al.InputError, match="but line 7 has 4"):
        read_table(data, ["a", "b"], ReadOptions())


def test_a_truncated_gzip(tmp_path):
    study, data = write_study(tmp_path), tmp_path / "lung.csv"
    data.write_bytes(gzip.compress(data.read_bytes())[:-200])
    with pytest.raises(al.InputError, match="truncated"):
        al.load_study(study)

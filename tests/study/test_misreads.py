"""Bounds, odd cells, joins and copies: each is read rightly, or named."""

import gzip
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app import readers
from analysis_lib.app.readers import files
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.study.drafting.columns import read_columns
from analysis_lib.app.study.outcome import read_entry
from analysis_lib.app.study.source import Source
from analysis_lib.app.study.spec import SourceSpec, StudySpec
from analysis_lib.diagnostics.implausible import repeated_rows
from analysis_lib.errors import quietly
from tests.studies import DATES, assert_same, cohort_from, registry, study_of, write


def saying(words, cautions):
    return [caution for caution in cautions if words in caution]


def with_cells(frame, name, rows, text):
    return frame.assign(**{name: frame[name].astype(object).mask(rows, text)})


class TestBounds:
    @pytest.mark.parametrize("text", ["> 75", "75+", ">=75", "≥ 75", "=>75", "75 +", "≥75,0"])
    def test_a_top_class_is_its_bound(self, tmp_path, text):
        frame = registry()
        coded = with_cells(frame, "age", old := frame["age"] >= 75, text)
        right = frame.assign(age=frame["age"].clip(upper=75))
        study, cohort = study_of(write(coded, tmp_path / "d.csv")), cohort_from(coded)
        assert_same(study, right)
        assert cohort.patients["age"].tolist() == right["age"].tolist()
        for (notice,) in (study.notices, saying("bound", cohort.cautions)):
            assert notice.count_of_rows == old.sum() and "75" not in notice.shared(rows=False)

    @pytest.mark.parametrize("ending", [".csv", ".xlsx"])
    def test_a_limit_of_detection_with_a_decimal_comma(self, tmp_path, ending):
        frame = registry()
        coded = with_cells(frame, "urea", frame["urea"] <= 3.5, "≤3,5")
        if ending == ".csv":
            coded["urea"] = coded["urea"].astype(str).str.replace(".", ",")
        study = study_of(write(coded, tmp_path / f"d{ending}"))
        assert study.cohort.patients["urea"].tolist() == frame["urea"].clip(lower=3.5).tolist()

    def test_a_bound_with_a_unit_is_no_missing_code(self, tmp_path):
        frame = registry()
        frame["age"] = frame["age"].map("{} years".format).replace("80 years", ">99 years")
        study = study_of(write(frame, tmp_path / "d.csv"), "variables: {age: {missing: 99}}")
        assert (len(study.cohort), study.cohort.patients["age"].max()) == (360, 99)

    def test_a_draft_sees_numbers_and_classes_stay_classes(self, tmp_path):
        frame = registry().assign(band=lambda f: np.where(f["age"] < 65, "<65", "65+"))
        coded = with_cells(frame, "age", frame["age"] > 60, "> 60")
        data = write(coded, tmp_path / "d.csv")
        columns = {column.name: column for column in read_columns(data)[0]}
        assert (columns["age"].kind, columns["band"].kind) == ("number", "category")
        assert columns["age"].numbers.tolist() == frame["age"].clip(upper=60).tolist()
        for cohort in (study_of(data, covariates="band").cohort, cohort_from(coded, ["band"])):
            assert set(cohort.patients["band"]) == {"<65", "65+"}

    def test_a_word_beside_bounds_is_still_named(self, tmp_path):
        frame = registry()
        coded = with_cells(frame, "age", frame["age"] > 75, "> 75")
        coded.loc[4, "age"] = "?"
        with pytest.raises(al.InputError, match=r": '\?' in row 4\."):
            cohort_from(coded)
        with pytest.raises(al.InputError, match=r": '\?' in line 6\."):
            study_of(write(coded, tmp_path / "d.csv"))

    def test_a_bound_listed_as_missing_stays_missing_with_a_caution(self, tmp_path):
        frame = registry()
        data = write(with_cells(frame, "age", frame["age"] > 77, "78+"), tmp_path / "d.csv")
        study = study_of(data, "variables: {age: {missing: 78+}}")
        assert len(study.cohort) == (frame["age"] <= 77).sum()
        (caution,) = saying("lists a bound", study.cautions)
        assert set(caution.centers) == set(frame["center"][frame["age"] > 77])
        assert study_of(data, "variables: {age: {missing: 78+, if_missing: 79}}").notices == ()

    @pytest.mark.parametrize(
        ("rule", "doubted"), [("min: 30", 0), ("max: 70", 0), ("max: 75", 1), ("min: 76", 1)]
    )
    def test_a_rule_that_a_bound_leaves_open(self, tmp_path, rule, doubted):
        frame = registry(n=3000)
        coded = with_cells(frame, "age", frame["age"].between(76, 77), "> 75")
        study = study_of(write(coded, tmp_path / "d.csv"), f"include: {{age: {{{rule}}}}}")
        assert len(saying("took some bounds as exact", study.notices)) == doubted

    @pytest.mark.parametrize(
        ("name", "status", "text"),
        [("days", 0, "400+"), ("days", 1, ">400"), ("days", 0, "<400"), ("entry", 0, ">0")],
    )
    def test_only_a_censored_time_may_be_a_lower_bound(self, tmp_path, name, status, text):
        frame = registry().assign(entry=0)
        row = frame.index[frame["status"] == status][0]
        coded = with_cells(frame, name, frame.index == row, text)
        data = write(coded, tmp_path / "d.csv")
        for load in (
            lambda: study_of(data, "entry: entry").cohort,
            lambda: cohort_from(coded, entry="entry"),
        ):
            if text == "400+":
                assert load().full_time[row] == 400
            else:
                with pytest.raises(al.InputError, match=f"'{name}' has bounds where exact times"):
                    load()


@pytest.mark.parametrize(
    ("dead", "alive"),
    [
        ("Dead", "Alive"),
        ("1 - Yes", "0 - No"),
        ("1=Yes", "2=No"),
        ("2 (Yes)", "1 (No)"),
        ("2. Died", "1. Survived"),
        ("1¹", "0"),
        ("Dead†", "Alive"),
    ],
)
def test_outcomes_in_words_or_with_marks(tmp_path, dead, alive):
    frame = registry()
    worded = frame.assign(status=np.where(frame["status"], dead, alive))
    with quietly():
        cohorts = [cohort_from(worded), study_of(write(worded, tmp_path / "d.csv")).cohort]
    for cohort in cohorts:
        assert cohort.full_event.tolist() == frame["status"].astype(bool).tolist()


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        (["0 - Dead", "1 - Alive"], "labels say the reverse"),
        (["Dead", "Alive", "Relapsed"], "more than two event codes"),
        (["Dead", "Unknown"], "ambiguous event codes"),
        (["¹", "0"], "ambiguous event codes"),
    ],
)
def test_words_that_do_not_settle_the_outcome(codes, message):
    with pytest.raises(al.InputError, match=message):
        cohort_from(registry().assign(status=np.resize(codes, 360)))


def test_a_declared_code_keeps_its_mark():
    frame = registry()
    marked = frame.assign(status=np.where(frame["status"], "D*", "D"))
    assert cohort_from(marked, event_values=["D*"]).full_event.sum() == frame["status"].sum()


@pytest.mark.parametrize("mark", ["¹", " ²³", "*", "†‡", " [a]", " (7.3%)", "①"])
def test_a_footnote_mark_is_never_a_digit(tmp_path, mark):
    frame = registry()
    marked = with_cells(frame, "age", frame.index == 3, f"{frame['age'][3]}{mark}")
    study = study_of(write(marked, tmp_path / "d.csv"))
    assert_same(study, frame)
    assert saying("footnote", study.notices)[0].rows == "line 5"
    cohort = cohort_from(marked)
    assert cohort.patients["age"].tolist() == frame["age"].tolist()
    assert saying("footnote", cohort.cautions)[0].rows == "row 3"


def test_nor_is_it_in_a_date_a_name_or_a_power_of_ten(tmp_path):
    frame = registry()
    for name, cell in {"start": "2015-01-1¹", "age": "10²"}.items():
        data = write(with_cells(frame, name, frame.index == 3, cell), tmp_path / "d.csv")
        with pytest.raises(al.InputError, match=f"'{cell}' in line 5"):
            study_of(data, "start: start")
    data = write(frame.assign(center=np.resize(["1¹", "11"], 360)), tmp_path / "d.csv")
    assert len(study_of(data).cohort.centers) == 2


def columns_to_spoil(rng, n):
    """For each way of writing a column: its role, its cells, and the file's other cells."""
    whole, days = rng.integers(100, 3000, n), rng.integers(19_000, 22_000, n)
    dates = pd.Series(pd.Timestamp("1960-01-01") + pd.to_timedelta(days, "D"))
    return {
        "thousands": ("number", [f"{k:,}" for k in whole], "0.5"),
        "german thousands": ("number", [f"{k:,}".replace(",", ".") for k in whole], "0,5"),
        "three decimals": ("number", [f"{1 + k / 1000:.3f}" for k in whole], "0.5"),
        "three after a comma": ("number", [f"{1 + k // 1000},{k % 1000:03}" for k in whole], "0,5"),
        "decimals": ("number", whole / 10, "x"),
        "iso": ("date", dates.dt.strftime("%Y-%m-%d"), "x"),
        "day first": ("date", dates.dt.strftime("%d/%m/%Y"), "x"),
        "first of the month": ("date", dates.dt.strftime("01/%m/%Y"), "25/12/2010"),
        "sas": ("date", days, "x"),
        "excel": ("date", days + 21_916, "x"),
        "entry times": ("entry", whole, "x"),
        "entry dates": ("entry", dates.dt.strftime("%Y-%m-%d"), "x"),
    }


ODD_CELLS = "45,5 45.5 1,234 1.234 800 -2 0 ? >90 99999 43000 2015 12/25/2015 25/12/2015 2015-03-04"


@pytest.mark.parametrize("style", columns_to_spoil(np.random.default_rng(0), 1))
def test_one_odd_cell_leaves_the_other_rows_alone_or_is_named(tmp_path, style):
    rng = np.random.default_rng(23)
    role, cells, beside = columns_to_spoil(rng, 40)[style]
    frame = pd.DataFrame({"x": list(map(str, cells)), "beside": beside, "start": "2010-01-01"})
    roles = {"center": "c", "time": "t", "event": "e", "start": "start", "entry": "x"}
    spec = StudySpec.model_validate({"data": "d.csv", "horizon": 1, "covariates": []} | roles)
    needed = {"x": None if role == "entry" else role, "start": "date"}
    needed |= {"beside": "date"} if "/" in beside else {}

    def read(table):
        write(table, tmp_path / "d.csv", sep=";")
        source = Source(spec, tmp_path, needed)
        return (read_entry(spec, source) if role == "entry" else source.get("x")).to_numpy()

    clean = read(frame)
    for odd in ODD_CELLS.split():
        others = frame.index != (row := rng.integers(len(frame)))
        try:
            values = read(with_cells(frame, "x", ~others, odd))
        except al.InputError as error:
            assert re.search(rf"'x'.* in line {row + 2}\.", str(error)), odd
        else:
            assert (values[others] == clean[others]).all(), odd


@pytest.mark.parametrize(
    ("others", "odd", "first"),
    [
        (["1,375", "2,125"], "0,625", 1.375),
        (["1.375", "2.125"], "1.25", 1.375),
        (["1,375", "2,125"], "45,5", None),
        (["01/03/2015", "01/04/2015"], "20/05/2015", pd.Timestamp("2015-03-01")),
        (["03/01/2015", "04/01/2015"], "05/20/2015", pd.Timestamp("2015-03-01")),
        (["01/03/2015", "01/04/2015"], "05/20/2015", None),
    ],
)
def test_a_few_cells_settle_a_column_unless_they_look_like_slips(tmp_path, others, odd, first):
    write(pd.DataFrame({"x": [*others * 20, odd], "y": 1}), tmp_path / "d.csv", sep=";")
    source = Source(SourceSpec(data="d.csv"), tmp_path, {"x": "date" if "/" in odd else "number"})
    if first is None:
        with pytest.raises(al.InputError, match=f"too few .*'{odd}' in line 42"):
            source.get("x")
    else:
        assert source.get("x").iloc[0] == first
        assert f"'{odd}' in line 42" in saying("only a few", source.notices)[0]


def test_one_unlabelled_code_is_named(tmp_path):
    frame = registry()
    frame.loc[7, "donor"] = 4
    labels = {"donor": {1: "a", 2: "b", 3: "c"}}
    data = write(frame, tmp_path / "d.sav", variable_value_labels=labels)
    assert study_of(data, covariates="donor").notices[0].rows == "row 8"


def test_one_code_among_years_does_not_make_day_counts_of_them(tmp_path):
    frame = registry().assign(start=[9999, *[2015] * 359])
    with pytest.raises(al.InputError, match="'start' has years where dates are needed"):
        study_of(write(frame, tmp_path / "d.csv"), "start: start")


class TestJoins:
    def load(self, folder, first, second, more="", ending=".csv", **settings):
        write(second, folder / f"e{ending}")
        more += f"\njoin: {{data: e{ending}, key: id}}"
        return study_of(write(first, folder / "d.csv"), more, **settings)

    def test_a_column_with_other_values_in_the_second_file(self, tmp_path):
        frame = registry().assign(id=range(360))
        stale = frame.assign(died=frame["died"].mask(frame["center"] == "Bay"))
        study = self.load(tmp_path, stale.drop(columns="age"), frame[::-1], outcome=DATES)
        (caution,) = saying("both joined files", study.notices)
        assert "'died'" in caution and caution.centers == ("Bay",)
        assert "disagree" in al.smr(study.cohort).loc["Bay", "note"]

    def test_rows_that_the_first_files_value_left_out_are_named(self, tmp_path):
        frame = registry().assign(id=range(360))
        first = with_cells(frame, "donor", frame.index == 3, 9).drop(columns="age")
        study = self.load(tmp_path, first, frame, "include: {donor: {max: 3}}")
        assert saying("both joined files", study.notices)[0].rows == "line 5"

    @pytest.mark.parametrize("ending", [".parquet", ".xlsx"])
    def test_other_spellings_and_gaps_in_the_second_file_are_no_clash(self, tmp_path, ending):
        frame = registry().assign(id=range(360))
        first = frame.drop(columns="age").assign(
            center=frame["center"].str.upper(),
            start=frame["start"].dt.strftime("%d.%m.%Y"),
            urea=frame["urea"].map("{:.4f}".format).str.replace(".", ","),
            status=frame["status"].map({0: "no", 1: "yes"}),
        )
        second = frame.assign(days=frame["days"].mask(frame.index < 9))
        assert self.load(tmp_path, first, second, "start: start", ending).notices == ()

    @pytest.mark.parametrize(
        ("ours", "theirs"),
        [("0042", "42"), ("P-042", "p42"), ("12-034", "12034"), ("1234", "12 34"), ("9", "9,0")],
    )
    def test_keys_that_differ_only_in_spelling(self, tmp_path, ours, theirs):
        frame = registry().assign(id=[f"k{k}" for k in range(360)])
        first = with_cells(frame, "id", frame.index == 5, ours).drop(columns="age")
        second = with_cells(frame, "id", frame.index == 5, theirs)[["id", "age"]]
        with pytest.raises(al.InputError, match=f"'id' has keys that would.*'{ours}' in line 7"):
            self.load(tmp_path, first, second)
        meant = f'variables: {{id: {{real: "{ours}"}}}}'
        assert len(self.load(tmp_path, first, second, meant).cohort) == 359

    def test_keys_that_are_split_elsewhere_or_have_their_own_row_differ(self, tmp_path):
        frame = registry().assign(id=["1-12", "07", "7", *(f"k{k}" for k in range(357))])
        second = frame[["id", "age"]].replace("1-12", "11-2").drop(index=1)
        assert len(self.load(tmp_path, frame.drop(columns="age"), second).cohort) == 358


def coarse(seed, n=400):
    rng = np.random.default_rng(seed)
    died = rng.random(n) < 0.25
    months = np.where(died, rng.integers(1, 13, n), 12)
    columns = {"months": months * 1.0, "sex": rng.integers(0, 2, n) * 1.0, "died": died}
    return pd.DataFrame({"center": rng.choice(list("ABCD"), n)} | columns)


def copies_in(frame, names):
    frame = frame.reset_index(drop=True)
    columns = [frame[name] for name in names]
    return list(repeated_rows(frame["center"].astype("category"), frame["died"].values, columns))


class TestCopies:
    @pytest.mark.parametrize("names", [[], ["months"], ["months", "sex"]])
    @pytest.mark.parametrize("at", [0, 200, 310, 400])
    def test_a_block_is_found_wherever_it_was_pasted(self, names, at):
        frame = coarse(at)
        (found,) = copies_in(pd.concat([frame[:at], frame[120:200], frame[at:]]), names)
        first = int(re.findall(r"\d+", found.rows)[0])
        assert abs(first - max(at, 200)) <= 2  # the row before it may match by chance

    def test_a_center_that_was_pasted_under_another_name(self):
        frame = coarse(1).sort_values("center", kind="stable")
        copy = frame[frame["center"] == "B"].assign(center="E")
        (found,) = copies_in(pd.concat([frame, copy]), ["months"])
        assert {"B", "E"} <= set(found.centers) and "C" not in found.centers

    @pytest.mark.parametrize("times", [2, 3])
    def test_a_file_that_was_repeated_and_then_sorted(self, times):
        frame = pd.concat([coarse(2)] * times).sort_values(["center", "months", "sex", "died"])
        assert len(copies_in(frame, ["months"])[0].centers) == 4

    def test_a_copy_may_have_lost_the_sign_of_a_zero(self):
        frame = coarse(3).assign(change=-0.0)
        assert copies_in(pd.concat([frame, frame[:80].assign(change=0.0)]), ["months", "change"])

    def test_rows_with_two_values_swapped_are_no_copies(self):
        frame = coarse(4).assign(a=np.arange(400.0), b=np.arange(400.0) + 0.5, c=0.0)
        swapped = frame.assign(a=frame["b"], b=frame["a"])
        assert copies_in(pd.concat([frame, swapped]), ["a", "b", "c"]) == []

    @pytest.mark.parametrize("order", [[], ["center"], ["died"], ["center", "sex", "months"]])
    @pytest.mark.parametrize("cycles", [False, True])
    def test_honest_rows_with_few_values_raise_nothing(self, order, cycles):
        for seed, n in enumerate([200, 2000, 20_000]):
            frame = coarse(seed, n)
            if cycles:
                frame = frame.assign(center=np.arange(n) % 15, sex=np.arange(n) % 2 * 1.0)
                frame["died"] &= frame["months"] < 3
            frame = frame.sort_values(order, kind="stable")
            for names in ([], ["sex"], ["months"], ["months", "sex"]):
                assert copies_in(frame, names) == []


def test_a_horizon_beyond_every_death_or_discharge(tmp_path):
    frame = registry().assign(days=lambda f: f["days"] % 40 + 1, status=lambda f: 2 - f["status"])
    codes = "event_values: [1]\ncompeting_values: [2]\ncensored_values: [0]"
    cohort = study_of(write(frame, tmp_path / "d.csv"), codes).cohort
    for metric in (al.smr, al.excess_incidence):
        far, near = metric(cohort), metric(cohort.with_horizon(40))
        assert np.allclose(far["estimate"], near["estimate"])
    frame.loc[0, "status"] = 0
    with pytest.raises(al.InputError, match="beyond everyone's follow-up"):
        study_of(write(frame, tmp_path / "d.csv"), codes)
    with pytest.raises(al.InputError, match="beyond everyone's follow-up"):
        cohort_from(frame, event_values=[1], competing_values=[2])


def test_a_packed_file_past_the_limit_is_refused_without_being_held(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_UNPACKED", 150 << 20)
    packed = gzip.compress(b"PAR1\0") + gzip.compress(bytes(1 << 20)) * 160
    (data := tmp_path / "d.parquet.gz").write_bytes(packed)
    tracemalloc.start()
    try:
        with pytest.raises(al.InputError, match="unpacks to over"):
            readers.read_table(data, ["a"], ReadOptions())
        assert tracemalloc.get_traced_memory()[1] < 75 << 20
    finally:
        tracemalloc.stop()


def test_a_file_that_does_not_fit_in_memory_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(readers.READERS, "text", lambda *_: bytes(1 << 60))
    with pytest.raises(al.InputError, match=r"d\.csv: The file does not fit in memory"):
        study_of(write(registry(), tmp_path / "d.csv"))


def test_a_study_that_was_pasted_from_a_web_page(tmp_path):
    data = write(registry(), tmp_path / "d.csv")
    pasted = "title:\xa0A\xa0B\ninclude:\n\xa0\xa0age:\xa0{min: 30}"
    study = study_of(data, pasted)
    assert (study.title, study.cohort.patients["age"].min()) == ("A\xa0B", 30)
    with pytest.raises(al.InputError, match="remove the lines of ```"):
        study_of(data, "```")
